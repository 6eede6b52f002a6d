"""What is known of the network: switches and the roles of their ports, links, and hosts."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Any, Literal

from controller.discovery.hosts import Hosts
from controller.discovery.links import Direction, Links
from controller.values.network import End, Host, Port

log = logging.getLogger(__name__)

# A switch forwards without its controller, so it gets time to come back before chains move.
RECONNECT_SECONDS = 3.0
RESTART_SECONDS = 10.0  # Open vSwitch backs off for up to 8 s
READ_BACK_SECONDS = 60.0
FORGET_SECONDS = 600.0
_GROWING_SECONDS = 1.2  # switches retry their controller once a second


@dataclass(slots=True)
class KnownSwitch:
    """A port that is neither in `edge_ports` nor on a link is still being probed."""

    name: str
    has_meters: bool
    ports: dict[int, Port] = field(default_factory=dict)
    edge_ports: set[int] = field(default_factory=set)
    presence: Literal["connected", "away", "dead"] = "connected"
    deadline: float = 0.0


class Topology:
    def __init__(self) -> None:
        self.switches: dict[int, KnownSwitch] = {}
        self.links = Links()
        self.hosts = Hosts()
        self._changes = 0
        self._replaced: set[int] = set()
        self._growing_until: float | None = None

    @property
    def version(self) -> int:
        """Grows whenever placement or rules may have to change."""
        return self._changes + self.hosts.version

    @property
    def awaiting_switches(self) -> bool:
        return any(switch.presence == "away" for switch in self.switches.values())

    @property
    def growing(self) -> bool:
        """Whether a new switch came so lately that more of the network may follow."""
        return self._growing_until is not None

    def note(self, changed: bool = True) -> None:
        self._changes += changed

    def edge_ends(self) -> Iterator[End]:
        for dpid, switch in self.switches.items():
            if switch.presence == "connected":
                yield from (End(dpid, port) for port in switch.edge_ports)

    def expect(self, dpid: int, now: float) -> None:
        """Wait for a switch that is away until its rules have been read back."""
        if (switch := self.switches.get(dpid)) and switch.presence == "away":
            switch.deadline = now + READ_BACK_SECONDS

    def connect(
        self, dpid: int, name: str, ports: Iterable[Port], has_meters: bool, now: float
    ) -> None:
        present = {port.number: port for port in ports}
        known = self.switches.get(dpid)
        if known and known.ports and not _macs(known.ports) & _macs(present):
            self._replace(dpid)
        if dpid not in self.switches:
            self._growing_until = now + _GROWING_SECONDS
        switch = self.switches.setdefault(dpid, KnownSwitch(name, has_meters))
        switch.name, switch.has_meters, switch.presence = name, has_meters, "connected"
        for number in switch.ports.keys() - present.keys():
            self.remove_port(End(dpid, number), now)
        for port in present.values():
            self.update_port(dpid, port, now)
        self.note()

    def disconnect(self, dpid: int, now: float) -> None:
        if (switch := self.switches.get(dpid)) and switch.presence != "dead":
            switch.presence, switch.deadline = "away", now + RECONNECT_SECONDS

    def update_port(self, dpid: int, port: Port, now: float) -> None:
        ports, end = self.switches[dpid].ports, End(dpid, port.number)
        old = ports.get(port.number)
        if old is None or old.mac != port.mac:  # another cable, whatever was here before
            self.remove_port(end, now)
            self.note(self.links.forget(end))
        ports[port.number] = port
        if not port.up:
            self._vacate(end, now)
        self.note(old != port)

    def remove_port(self, end: End, now: float) -> None:
        self._vacate(end, now)
        self.note(self.switches[end.dpid].ports.pop(end.port, None) is not None)

    def unset_edge(self, end: End) -> None:
        edge_ports = self.switches[end.dpid].edge_ports
        self.note(end.port in edge_ports)
        edge_ports.discard(end.port)
        self.hosts.forget_at(end)

    def expire(self, now: float) -> None:
        if not self.awaiting_switches:
            self._replaced.clear()
        if self._growing_until is not None and now >= self._growing_until:
            self._growing_until = None
            self.note()
        for dpid, switch in list(self.switches.items()):
            if switch.presence == "away" and (now >= switch.deadline or self._cut_off(dpid)):
                log.warning("switch %s is lost", switch.name)
                switch.presence, switch.deadline = "dead", now + FORGET_SECONDS
                for port in switch.ports:
                    self.links.fail(End(dpid, port), now)
                self.note()
            elif switch.presence == "dead" and now >= switch.deadline:
                self._forget(dpid)
        for direction in list(self.links.leaving.values()):
            if not direction.up and now - direction.changed_at > FORGET_SECONDS:
                self.note(self.links.forget(direction.source))

    def dump(self) -> dict[str, Any]:
        """As JSON values, so that a restart begins where this process ended."""
        return {
            "switches": [
                [
                    dpid,
                    s.name,
                    s.has_meters,
                    list(s.ports.values()),
                    sorted(s.edge_ports),
                    s.presence,
                ]
                for dpid, s in self.switches.items()
            ],
            "links": [
                [d.source, d.target, d.latency_ns, d.up] for d in self.links.leaving.values()
            ],
            "hosts": [[*h[:3], list(map(str, h.addresses))] for h in self.hosts.by_mac.values()],
        }

    def restore(self, dumped: dict[str, Any], now: float) -> None:
        for dpid, name, has_meters, ports, edge_ports, presence in dumped["switches"]:
            numbered = {port[0]: Port(*port) for port in ports}
            switch = self.switches[dpid] = KnownSwitch(name, has_meters, numbered, set(edge_ports))
            dead = presence == "dead"
            switch.presence = "dead" if dead else "away"
            switch.deadline = now + (FORGET_SECONDS if dead else RESTART_SECONDS)
        for source, target, latency_ns, up in dumped["links"]:
            self.links.add(Direction(End(*source), End(*target), latency_ns, up, changed_at=now))
        for mac, dpid, port, addresses in dumped["hosts"]:
            self.hosts.add(Host(mac, dpid, port, tuple(map(ip_address, addresses))))

    def _replace(self, dpid: int) -> None:
        """The same id on other hardware. A second means a new network, as in each Mininet run."""
        if self.switches[dpid].presence == "away":
            self._replaced.add(dpid)
        for other, switch in list(self.switches.items()):
            if switch.presence != "connected" and (other == dpid or len(self._replaced) > 1):
                self._forget(other)

    def _cut_off(self, dpid: int) -> bool:
        """Whether its neighbours have lost every link to it, so that waiting is pointless."""
        own = [d for d in self.links.leaving.values() if d.source.dpid == dpid]
        return bool(own) and not any(map(self.links.works, own))

    def _vacate(self, end: End, now: float) -> None:
        self.note(self.links.fail(end, now))
        self.unset_edge(end)

    def _forget(self, dpid: int) -> None:
        for end in [*self.links.leaving, *(d.target for d in self.links.leaving.values())]:
            if end.dpid == dpid:
                self.links.forget(end)
        for port in self.switches.pop(dpid).ports:
            self.hosts.forget_at(End(dpid, port))
        self.note()


def _macs(ports: dict[int, Port]) -> set[str]:
    return {port.mac for port in ports.values()}

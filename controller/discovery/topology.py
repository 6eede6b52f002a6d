"""What is known of the network: switches and the roles of their ports, links, and hosts."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from ipaddress import ip_address
from typing import Any

from controller.discovery.hosts import Hosts
from controller.discovery.link_latency import LinkLatency
from controller.discovery.links import Direction, Links
from controller.discovery.switches import FORGET_SECONDS, READ_BACK_SECONDS, KnownSwitch
from controller.discovery.view import SeenLink, SeenSwitch, TopologySnapshot
from controller.values.instances import Loan, Loans
from controller.values.network import MAX_METER, NO_MAC, End, Host, Port

log = logging.getLogger(__name__)

RESTART_SECONDS = 10.0  # Open vSwitch backs off for up to 8 s
_GROWING_SECONDS = 1.2  # switches retry their controller once a second
_NO_READ_BACK = f"it connected, but listed none of its rules for {READ_BACK_SECONDS:g} s"


class Topology:
    """The switches, links and hosts, and the addresses that NATs have borrowed among them."""

    def __init__(self) -> None:
        self.switches: dict[int, KnownSwitch] = {}
        self.links = Links()
        self.hosts = Hosts()
        self.loans = Loans()
        self._nanocores: Mapping[int, int] | None = None
        self._changes = 0
        self._replaced: set[int] = set()
        self._growing_until: float | None = None
        self._reading_until: dict[int, float] = {}
        self._mute_strangers: set[int] = set()
        self._snapshot = self.version, TopologySnapshot({}, (), (), growing=False)

    @property
    def version(self) -> int:
        """Grows whenever placement or rules may have to change."""
        return self._changes + self.hosts.version

    @property
    def awaiting_switches(self) -> bool:
        """Whether some switch is away, and may yet come back before its chains move."""
        return any(switch.presence == "away" for switch in self.switches.values())

    @property
    def growing(self) -> bool:
        """Whether a new switch came so lately that more of the network may follow.

        It also lasts until the new links have been measured.
        """
        return self._growing_until is not None

    def is_usable(self, dpid: int) -> bool:
        """Whether chains may cross a switch."""
        return dpid in self.switches and self.switches[dpid].usable

    def is_up(self, end: End) -> bool:
        """Whether a port is there and up, on a switch that is in use."""
        port = self.switches[end.dpid].ports.get(end.port) if self.is_usable(end.dpid) else None
        return port is not None and port.up

    def note(self, changed: bool = True) -> None:
        """Say that something changed which placement or rules may use."""
        self._changes += changed

    def set_cores(self, nanocores: Mapping[int, int] | None) -> None:
        """Take the cores that agents have for each switch. None: one machine serves them all."""
        self.note(nanocores != self._nanocores)
        self._nanocores = nanocores

    def snapshot(self) -> TopologySnapshot:
        """What planning needs of all this. It stays the same object until that changes."""
        version, snapshot = self._snapshot
        if version != self.version:
            switches = {
                dpid: SeenSwitch(s.name, s.max_meter, tuple(sorted(s.edge_ports)), s.usable)
                for dpid, s in sorted(self.switches.items())
            }
            working = list(self.links.working())
            links = sorted(SeenLink(d.source, d.target, d.latency.planned_ns) for d in working)
            bridged = frozenset(d.source for d in working if d.bridged)
            hosts = sorted(self.hosts.by_mac.values(), key=lambda host: host.mac)
            fresh = TopologySnapshot(
                switches, tuple(links), tuple(hosts), self.growing, bridged, self._nanocores
            )
            self._snapshot = self.version, snapshot if fresh == snapshot else fresh
        return self._snapshot[1]

    def complaints(self) -> dict[int, str]:
        """Why each switch that is set aside is so."""
        known = {dpid: s.complaint for dpid, s in self.switches.items() if s.complaint}
        return known | dict.fromkeys(self._mute_strangers, _NO_READ_BACK)

    def edge_ends(self) -> Iterator[End]:
        """The ports where hosts may be."""
        for dpid, switch in self.switches.items():
            if switch.presence == "connected":
                yield from (End(dpid, port) for port in switch.edge_ports)

    def expect(self, dpid: int, now: float) -> None:
        """Wait for a switch that has connected, for as long as it goes on listing its rules."""
        self._reading_until[dpid] = now + READ_BACK_SECONDS

    def end_wait(self, dpid: int, now: float) -> None:
        """Wait no longer for a switch that is away, unless it is listing its rules."""
        if (switch := self.switches.get(dpid)) and switch.presence == "away":
            switch.deadline = min(switch.deadline, now)

    def stop_expecting(self, dpid: int) -> None:
        """Wait no longer for a switch to list its rules."""
        self._reading_until.pop(dpid, None)
        self._mute_strangers.discard(dpid)

    def is_another(self, dpid: int, name: str, ports: Iterable[Port]) -> bool:
        """Whether this describes another switch than the one known by the datapath id."""
        known = self.switches[dpid]
        ours, theirs = _macs(known.ports.values()), _macs(ports)
        return ours.isdisjoint(theirs) if ours and theirs else name != known.name

    def connect(
        self, dpid: int, name: str, ports: Iterable[Port], max_meter: int, now: float
    ) -> None:
        """Take a switch's description of itself."""
        self.stop_expecting(dpid)
        present = {port.number: port for port in ports}
        known = self.switches.get(dpid)
        macs = _macs([*known.ports.values(), *known.removed_ports]) if known else None
        if macs and macs.isdisjoint(_macs(present.values())):
            self._replace(dpid)
        if dpid not in self.switches:
            self._growing_until = now + _GROWING_SECONDS
        switch = self.switches.setdefault(dpid, KnownSwitch(name, max_meter))
        switch.name, switch.max_meter = name, max_meter
        switch.connect(now)
        for number in switch.ports.keys() - present.keys():
            self.remove_port(End(dpid, number), now)
        for port in present.values():
            self.update_port(dpid, port, now)
        self.note()

    def disconnect(self, dpid: int, now: float) -> None:
        """Note the end of a switch's connection, whether or not it was read back."""
        self.stop_expecting(dpid)
        if (switch := self.switches.get(dpid)) and (complaint := switch.disconnect(now)):
            self.set_aside(dpid, complaint, now)

    def set_aside(self, dpid: int, complaint: str, now: float) -> None:
        """Do without a switch that does not keep up, until it has stayed connected for a while."""
        self.switches[dpid].distrust(complaint, now)
        self._lose(dpid, now)

    def update_port(self, dpid: int, port: Port, now: float) -> None:
        """Take a port that is new, or has changed."""
        ports, end = self.switches[dpid].ports, End(dpid, port.number)
        old = ports.get(port.number)
        if old is None or old.mac != port.mac:  # another cable, whatever was here before
            self.remove_port(end, now)
            self.note(self.links.forget(end))
        ports[port.number] = port
        if not port.up:
            self._vacate(end, now)
        # Before its switch connected, the port's own kernel may have passed for a neighbour's host.
        if (host := self.hosts.by_mac.get(port.mac)) and self.is_stray(host.mac, host.end):
            self.hosts.forget(host.mac)
        self.note(old != port)

    def is_stray(self, mac: str, end: End) -> bool:
        """Whether a MAC heard at `end` is that of a switch's port elsewhere, and so no host's.

        A machine's kernel talks on its switches' interfaces. Only from an internal port do such
        frames enter by the port itself, and there the machine is a host like any other.
        """
        if (own := self.switches[end.dpid].ports.get(end.port)) and own.mac == mac:
            return False
        return any(port.mac == mac for s in self.switches.values() for port in s.ports.values())

    def remove_port(self, end: End, now: float) -> None:
        """Forget a port and its hosts, and take its link down."""
        self._vacate(end, now)
        switch = self.switches[end.dpid]
        if port := switch.ports.pop(end.port, None):
            switch.removed_ports.append(port)
            self.note()

    def unset_edge(self, end: End) -> None:
        """Stop taking a port for one where hosts may be."""
        edge_ports = self.switches[end.dpid].edge_ports
        self.note(end.port in edge_ports)
        edge_ports.discard(end.port)
        self.hosts.forget_at(end)

    def expire(self, now: float) -> None:
        """Act on every deadline that has passed."""
        if not self.awaiting_switches:
            self._replaced.clear()
        has_grown = self._growing_until is not None and now >= self._growing_until
        if has_grown and not self.links.any_new(now):
            self._growing_until = None
            self.note()
        for dpid in [dpid for dpid, until in self._reading_until.items() if now >= until]:
            del self._reading_until[dpid]
            if dpid not in self.switches:
                self._mute_strangers.add(dpid)
            elif self.switches[dpid].presence != "connected":
                self.set_aside(dpid, _NO_READ_BACK, now)
        for dpid, switch in list(self.switches.items()):
            overdue = now >= switch.deadline and dpid not in self._reading_until
            if switch.presence == "away" and (overdue or self._cut_off(dpid)):
                log.warning("switch %s is lost", switch.name)
                self._lose(dpid, now)
            elif switch.presence == "probation" and overdue:
                switch.trust()
                self.note()
            elif switch.presence == "dead" and overdue:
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
                    s.max_meter > 0,
                    list(s.ports.values()),
                    sorted(s.edge_ports),
                    s.presence if s.usable else "dead",
                ]
                for dpid, s in self.switches.items()
            ],
            "max_meters": [
                [dpid, s.max_meter]
                for dpid, s in self.switches.items()
                if 0 < s.max_meter < MAX_METER
            ],
            "links": [
                [d.source, d.target, d.latency.planned_ns, d.up]
                for d in self.links.leaving.values()
            ],
            "hosts": [[*h[:3], list(map(str, h.addresses))] for h in self.hosts.by_mac.values()],
            "bridged": [d.source for d in self.links.leaving.values() if d.bridged],
            "routing": [
                [h.mac, h.gateways, sorted(map(str, h.routed)), h.forwards, h.leads_beyond]
                for h in self.hosts.by_mac.values()
                if h.gateways or h.routed or h.forwards is not None or h.leads_beyond
            ],
            "loans": {name: [list(map(str, x)) for x in held] for name, held in self.loans.items()},
            "nanocores": None if self._nanocores is None else list(self._nanocores.items()),
        }

    def restore(self, dumped: dict[str, Any], now: float) -> None:
        """Take what `dump` gave. Switches that were in use are awaited."""
        max_meters = dict(dumped.get("max_meters", ()))
        for dpid, name, metered, ports, edge_ports, presence in dumped["switches"]:
            max_meter = max_meters.get(dpid, MAX_METER if metered else 0)
            numbered = {port[0]: Port(*port) for port in ports}
            switch = self.switches[dpid] = KnownSwitch(name, max_meter, numbered, set(edge_ports))
            dead = presence == "dead"
            switch.presence = "dead" if dead else "away"
            switch.deadline = now + (FORGET_SECONDS if dead else RESTART_SECONDS)
        for source, target, latency_ns, up in dumped["links"]:
            latency = LinkLatency(latency_ns)
            self.links.add(Direction(End(*source), End(*target), latency, up, changed_at=now))
        for mac, dpid, port, addresses in dumped["hosts"]:
            self.hosts.add(Host(mac, dpid, port, tuple(map(ip_address, addresses))))
        for source in dumped.get("bridged", ()):
            self.links.leaving[End(*source)].bridged = True
        for mac, gateways, routed, forwards, beyond in dumped.get("routing", ()):
            routed = frozenset(map(ip_address, routed))
            self.hosts.amend(mac, gateways=tuple(gateways), routed=routed)
            self.hosts.amend(mac, forwards=forwards, leads_beyond=beyond)
        self.loans = Loans(
            (name, tuple(Loan.read(*loan) for loan in held))
            for name, held in dumped.get("loans", {}).items()
        )
        if (nanocores := dumped.get("nanocores")) is not None:
            self._nanocores = dict(nanocores)

    def _lose(self, dpid: int, now: float) -> None:
        switch = self.switches[dpid]
        switch.presence, switch.deadline = "dead", now + FORGET_SECONDS
        for port in switch.ports:
            self.links.fail(End(dpid, port), now)
        self.note()

    def _replace(self, dpid: int) -> None:
        """The same id on other hardware. A second means a new network, as in each Mininet run."""
        if self.switches[dpid].presence == "away":
            self._replaced.add(dpid)
        for other, switch in list(self.switches.items()):
            if switch.presence in ("away", "dead") and (other == dpid or len(self._replaced) > 1):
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


def _macs(ports: Iterable[Port]) -> set[str]:
    return {port.mac for port in ports} - {NO_MAC}

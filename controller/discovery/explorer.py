"""Finds links and hosts: takes frames and the time, updates the topology, and gives frames."""

from collections import deque
from collections.abc import Callable, Container, Hashable, Iterable
from ipaddress import IPv6Address

from controller.discovery import frames
from controller.discovery.links import Sample
from controller.discovery.round_trips import RoundTrips
from controller.discovery.seeking import Seeker
from controller.discovery.topology import Topology
from controller.rules.flows import LLDP
from controller.rules.tags import GATEWAY_MAC, NatPool, is_reserved
from controller.values.network import Address, End, FrameReceived, Port

Outgoing = list[tuple[End, bytes]]

_PROBE_SECONDS = 0.5
_PROBES_PER_SECOND = 300  # in all; a large network is probed less often
# A new port floods nothing until LLDP has had this long to show that it is no link.
_NEW_PORT_PROBES = 3
_NEW_PORT_SECONDS = 0.15
_ROLL_CALL_PROBES = 12  # more of them, while the hosts at the far end are asked
_OLDEST_LLDP_SECONDS = 5.0
_SOUGHT_PER_PORT = 64


class Explorer:
    """Probes ports with LLDP, and learns hosts from their frames. It sends nothing itself."""

    def __init__(
        self, topology: Topology, pool: NatPool, is_instance_port: Callable[[int, Port], bool]
    ) -> None:
        self.ignored = 0
        self._topology = topology
        self._pool = pool
        self._is_instance_port = is_instance_port
        self._signer = frames.Signer()
        self._due: dict[End, float] = {}
        self._new_ports: dict[End, int] = {}
        self._seeker = Seeker()
        self._outgoing: Outgoing = []
        self._held: deque[tuple[End, str, bytes]] = deque(maxlen=1000)

    @property
    def probing_new_ports(self) -> bool:
        """Whether some port is not yet known to be a link or an edge."""
        return bool(self._new_ports)

    def tick(self, now: float, responsive: Container[int]) -> list[End]:
        """The ports to send LLDP from. `responsive` switches hold our rules and answer echoes."""
        topology = self._topology
        topology.expire(now)
        ends = self._probed_ends()
        self._due = {end: self._due.get(end, now) for end in ends}
        self._new_ports = {
            end: self._new_ports.get(end, 0)
            for end in ends
            if end not in topology.links and end.port not in topology.switches[end.dpid].edge_ports
        }
        interval = max(_PROBE_SECONDS, len(ends) / _PROBES_PER_SECOND)
        due = [end for end in ends if self._due[end] <= now and end.dpid in responsive]
        for end in due:
            # Ports take turns: frames sent together queue, and would read as latency.
            turn = interval - (now - hash(end) % 997 / 997 * interval) % interval
            self._due[end] = now + (_NEW_PORT_SECONDS if end in self._new_ports else turn)
            self._count_probe(end, now, responsive)
        for end, address in topology.hosts.tick(now):
            self._outgoing.append((end, frames.question(address)))
        for host, address in topology.hosts.call_roll(responsive, now):
            self._outgoing.append((host.end, frames.question(address, host.mac)))
        return due

    def take_questions(self, now: float) -> Outgoing:
        """The ARP and neighbour solicitations to send."""
        known = self._topology.hosts.by_address
        for question in map(frames.question, self._seeker.take(known, now)):
            self._outgoing += [(end, question) for end in self._topology.edge_ends()]
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def lldp(self, end: End, now: float) -> bytes:
        """The signed frame to send from a port at this moment."""
        return self._signer.lldp(*end, now)

    def receive(self, event: FrameReceived, round_trips: RoundTrips) -> None:
        """Learn what a frame shows."""
        end = End(event.dpid, event.port)
        if frames.eth_type(event.data) == LLDP:
            understood = self._receive_lldp(end, event, round_trips)
        else:
            frame = frames.read(event.data)
            understood = frame is not None and self._receive_from_host(end, frame, event)
        self.ignored += not understood

    def seek(self, asker: Hashable, addresses: Iterable[Address]) -> None:
        """Ask every edge port for hosts that have not spoken yet. Askers take turns."""
        known = self._topology.hosts.by_address
        unknown = (each for each in addresses if each not in known and self._is_host(each))
        self._seeker.want(asker, unknown, _SOUGHT_PER_PORT if isinstance(asker, End) else None)

    @property
    def holding(self) -> bool:
        """Whether `release` has anything to give."""
        return bool(self._held)

    def release(self) -> Outgoing:
        """ARP and neighbour discovery that was held back until the sender's rules were in."""
        outgoing = []
        while self._held:
            origin, mac, data = self._held.popleft()
            if frames.is_group(mac):
                outgoing += [(end, data) for end in self._topology.edge_ends() if end != origin]
            elif host := self._topology.hosts.by_mac.get(mac):
                outgoing.append((End(host.dpid, host.port), data))
        return outgoing

    def _probed_ends(self) -> list[End]:
        """Hosts get no LLDP, so that they have none to relay."""
        topology, ends = self._topology, []
        for dpid, switch in topology.switches.items():
            for port in switch.ports.values():
                end = End(dpid, port.number)
                if self._is_instance_port(dpid, port):
                    topology.unset_edge(end)
                    topology.note(topology.links.forget(end))
                elif port.up and switch.presence == "connected" and not topology.hosts.any_at(end):
                    ends.append(end)
        return ends

    def _count_probe(self, end: End, now: float, responsive: Container[int]) -> None:
        topology = self._topology
        if self._new_ports.get(end) == _NEW_PORT_PROBES:
            del self._new_ports[end]
            topology.switches[end.dpid].edge_ports.add(end.port)
            topology.note()
        elif end in self._new_ports:
            self._new_ports[end] += 1
        elif (link := topology.links.leaving.get(end)) and link.target.dpid in responsive:
            topology.note(topology.links.expect(end, now))

    def _receive_lldp(self, end: End, event: FrameReceived, trips: RoundTrips) -> bool:
        stamp = self._signer.read_lldp(event.data)
        if stamp is None or event.time - stamp.sent > _OLDEST_LLDP_SECONDS:
            return False
        origin, topology = End(stamp.subject, stamp.detail), self._topology
        if origin == end or not self._may_be_link(origin):
            return False
        if not self._may_be_link(end):
            # A switch that forwarded before it connected has left its hosts at its neighbour's
            # port. They no longer answer there, whereas a host that relays LLDP does.
            doubted = origin not in topology.links and topology.hosts.doubt(end, event.time)
            if doubted and origin in self._new_ports:
                self._new_ports[origin] = -_ROLL_CALL_PROBES
            return False
        if end not in topology.links.leaving:
            self._due[end] = 0.0  # look for the way back at once
        seconds = event.time - stamp.sent - trips.overhead(origin.dpid, end.dpid)
        noise = trips.noise(origin.dpid, end.dpid)
        sample = Sample(round(seconds * 1e9), round(noise * 1e9), stamp.sent <= trips.busy_at)
        topology.note(topology.links.hear(origin, end, sample, event.time))
        topology.unset_edge(origin)
        topology.unset_edge(end)
        return True

    def _may_be_link(self, end: End) -> bool:
        switch = self._topology.switches.get(end.dpid)
        port = switch.ports.get(end.port) if switch and switch.usable else None
        return port is not None and port.up and not self._topology.hosts.any_at(end)

    def _receive_from_host(self, end: End, frame: frames.Frame, event: FrameReceived) -> bool:
        topology, mac = self._topology, frame.source_mac
        at_edge = end.port in topology.switches[end.dpid].edge_ports
        if frames.is_group(mac) or is_reserved(mac) or topology.is_stray(mac, end):
            if mac == GATEWAY_MAC and frame.destination and not at_edge and not frame.resolves:
                self.seek(end, [frame.destination])  # out of a chain, with nowhere to go
            return not at_edge
        if not at_edge:
            if frame.resolves and topology.links.is_dark(end):  # a host has taken a link's port
                topology.note(topology.links.forget(end))
            return True
        stranger = mac not in topology.hosts.by_mac
        # Only ARP and neighbour discovery teach addresses: a router forwards other people's.
        claimed = frame.source if frame.resolves and self._is_host(frame.source) else None
        if not topology.hosts.learn(mac, end, claimed):
            if stranger and topology.hosts.is_full(end):
                topology.hosts.doubt(end, event.time)
            return False
        if not frame.resolves:
            if stranger and frame.source:
                self.seek(end, [frame.source])
            if frame.destination and not frames.is_group(frame.destination_mac):
                self.seek(end, [frame.destination])
        elif isinstance(frame.destination, IPv6Address) and frame.destination in self._pool.ipv6:
            if frame.asks and isinstance(claimed, IPv6Address):
                self._held.append((end, mac, frames.advertisement(mac, claimed, frame.destination)))
        elif frame.destination_mac != GATEWAY_MAC:
            self._held.append((end, frame.destination_mac, event.data))
        return True

    def _is_host(self, address: Address | None) -> bool:
        if address is None or address.is_unspecified or address.is_multicast:
            return False
        return address not in (self._pool.ipv4 if address.version == 4 else self._pool.ipv6)

"""Explores the network: takes frames and the time, updates the topology, and gives frames."""

from collections import deque
from collections.abc import Callable, Container, Hashable, Iterable
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address

from controller.discovery import frames
from controller.discovery.drops import Cause, Drops
from controller.discovery.lans import Lans
from controller.discovery.loans import Lender
from controller.discovery.multihoming import InterfaceFinder
from controller.discovery.probing import LinkProber
from controller.discovery.round_trips import RoundTrips
from controller.discovery.routers import Packet, RouterFinder
from controller.discovery.seeking import Seeker
from controller.discovery.topology import Topology
from controller.rules.flows import LLDP
from controller.rules.tags import GATEWAY_MAC, NatPool, is_reserved
from controller.values.network import Address, End, FrameReceived, Port, is_routable

Outgoing = list[tuple[End, bytes]]

_MOST_HELD = 1_000
_BROADCAST_SECONDS = 2.0
_LIMITED_BROADCAST = IPv4Address("255.255.255.255")


class Explorer:
    """Learns hosts from their frames, and hands each other frame to the part that reads it.

    It sends nothing itself. NATs `may_borrow` addresses unless the pool was chosen for them.
    """

    def __init__(
        self,
        topology: Topology,
        pool: NatPool,
        is_slot_in_use: Callable[[int], bool],
        is_instance_port: Callable[[int, Port], bool],
        *,
        may_borrow: bool,
    ) -> None:
        self.ignored = 0
        self.declared: Container[Address] = ()  # by VNFs, and answered for as a NAT's address is
        self._topology, self._pool, self._is_slot_in_use = topology, pool, is_slot_in_use
        self._test_sources = pool.ipv4[0], pool.ipv6[0]
        self._lans = Lans(topology)
        self._interfaces = InterfaceFinder(topology.hosts, self._lans, self._send)
        self._seeker = Seeker(self._lans, self._is_claimed)
        self._outgoing: Outgoing = []
        self._held: deque[tuple[End, str, bytes]] = deque(maxlen=_MOST_HELD)
        self._broadcasts: deque[tuple[End, Address, FrameReceived]] = deque(maxlen=_MOST_HELD)
        self.links = LinkProber(topology, is_instance_port)
        self.routers = RouterFinder(topology.hosts, self._seeker, self._send)
        self.lender = Lender(
            topology, self._seeker, pool, self._is_nat_address, self._send, allowed=may_borrow
        )
        self.drops = Drops()

    @property
    def busy(self) -> bool:
        """Whether it is waiting to find out what a port, a host or an address is."""
        return self.links.busy or self.routers.busy or self.lender.busy

    @property
    def holding(self) -> bool:
        """Whether `release` has anything to give."""
        return bool(self._held)

    def tick(self, now: float, responsive: Container[int]) -> list[End]:
        """The ports to send LLDP from. `responsive` switches hold our rules and answer echoes."""
        topology = self._topology
        topology.expire(now)
        due = self.links.tick(now, responsive)
        questions, announcements = topology.hosts.tick(now)
        for end, address in questions:
            self._send(end, frames.question(address))
        self._interfaces.tick(now)
        for host, address in topology.hosts.call_roll(responsive, now):
            self._send(host.end, frames.question(address, host.mac))
        self.routers.tick(now)  # first, so that a gateway whose MAC has moved is learned anew
        for event in announcements:
            self._accept_announcement(replace(event, time=now))
        self.lender.surveyor.tick(now, responsive)
        self._flood_broadcasts(now)
        return due

    def take_frames(self, now: float) -> Outgoing:
        """The questions and other frames to send now."""
        self.lender.advance(now)
        heard_by_all = not self._topology.awaiting_switches
        for address, lan in self._seeker.take(now, heard_by_all=heard_by_all):
            question = frames.question(address)
            self._outgoing += [(end, question) for end in self._lans.edge_ends(lan)]
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def receive(self, event: FrameReceived, round_trips: RoundTrips) -> None:
        """Learn what a frame shows."""
        end = End(event.dpid, event.port)
        if frames.eth_type(event.data) == LLDP:
            understood = self.links.receive(end, event, round_trips)
        elif (frame := frames.read(event.data)) is None:
            understood = False
        elif end.port in self._topology.switches[end.dpid].edge_ports:
            understood = self._receive_at_edge(end, frame, event)
        else:
            understood = True
            self._receive_inside(end, frame, event.time)
        self.ignored += not understood

    def seek(self, asker: Hashable, addresses: Iterable[Address]) -> None:
        """Ask for hosts that have not spoken yet: on its own LAN, if the asker is a port."""
        known = self._topology.hosts.by_address
        self._seeker.want(asker, (a for a in addresses if a not in known and self._is_host(a)))

    def is_slot_barred(self, slot: int) -> bool:
        """Whether a host has one of the pool's addresses with this index, or it is lent."""
        addresses = self._pool.ipv4[slot], self._pool.ipv6[slot]
        return any(
            a in self._topology.hosts.by_address or self.lender.has_lent(a) for a in addresses
        )

    def release(self) -> Outgoing:
        """ARP, neighbour discovery and broadcasts that waited for their sender's rules."""
        outgoing = []
        while self._held:
            origin, mac, data = self._held.popleft()
            host = self._topology.hosts.by_mac.get(mac)
            if frames.is_group(mac):
                outgoing += self._flooded(origin, data)
            elif host and self._lans.are_linked(origin.dpid, host.dpid):
                outgoing.append((host.end, data))
        return outgoing

    def _receive_inside(self, end: End, frame: frames.Frame, now: float) -> None:
        """Take a frame from a link, an instance or a port that is still being probed."""
        topology, mac = self._topology, frame.source_mac
        if mac == GATEWAY_MAC and frame.destination and not frame.resolves:
            self.seek(end, [frame.destination])  # out of a chain, with nowhere to go
        elif frame.resolves and self._is_a_hosts(mac, end):
            link, source = topology.links.leaving.get(end), frame.source
            if topology.links.is_dark(end):  # a host has taken a link's port
                topology.note(topology.links.forget(end))
            elif link and link.bridged and source and self._is_host(source) and is_routable(source):
                self.drops.count(end, "link", mac, source, now)

    def _receive_at_edge(self, end: End, frame: frames.Frame, event: FrameReceived) -> bool:
        hosts, mac = self._topology.hosts, frame.source_mac
        host = hosts.by_mac.get(mac)
        if is_reserved(mac) or (host and host.end != end):
            self.links.suspect(end, event.time)
        if not self._is_a_hosts(mac, end):
            return False
        if frame.vlan is not None:
            self.drops.count(end, "vlan", mac, frame.vlan, event.time)
            return False
        checks_on_us = frame.asks and frame.destination_mac == GATEWAY_MAC
        if frame.resolves and (checks_on_us or frame.destination in self._test_sources):
            if isinstance(frame.destination, IPv6Address):  # the switches answer ARP
                self._resolve(end, frame, frame.source, event.data)
            return True  # a frame of our own has caused it, so it teaches nothing
        claimed = frame.claim if self._is_host(frame.claim) else None
        if not self._learn(end, frame, claimed, event):
            return False
        if frame.claim and self._is_nat_address(frame.claim):
            self.drops.count(end, "pool", mac, frame.claim, event.time)
        if frame.resolves:
            self._resolve(end, frame, claimed, event.data)
        elif not self.lender.surveyor.receive(frame, event.data, event.time):
            self._take_packet(end, frame, event, ask_sender=not (host and host.routable))
        return True

    def _learn(
        self, end: End, frame: frames.Frame, claimed: Address | None, event: FrameReceived
    ) -> bool:
        """Note a frame's sender and its address. If that is refused, count the frame as dropped."""
        hosts, mac, now = self._topology.hosts, frame.source_mac, event.time
        host = hosts.by_mac.get(mac)
        is_elsewhere = host is not None and host.end != end
        if claimed and not (is_elsewhere or self._interfaces.is_senders(claimed, end, frame, now)):
            claimed = None
        if hosts.learn(mac, end, claimed, now, event if frame.announces else None):
            return True
        cause: Cause = "address"
        if is_elsewhere:
            cause = "mac"
        elif mac not in hosts.by_mac:
            cause = "full"
            hosts.doubt(end, now)
        elif claimed and not self._lans.are_linked(end.dpid, hosts.by_address[claimed].dpid):
            cause = "lan"
        self.drops.count(end, cause, mac, claimed, now)
        return False

    def _accept_announcement(self, event: FrameReceived) -> None:
        """Take a frame again, now that the owner of its address or its MAC has gone."""
        end, switch = End(event.dpid, event.port), self._topology.switches.get(event.dpid)
        frame = frames.read(event.data)
        is_still_edge = switch is not None and end.port in switch.edge_ports
        if frame and is_still_edge and self._receive_at_edge(end, frame, event):
            self.drops.forget(end, "address", "lan", "mac")

    def _resolve(self, end: End, frame: frames.Frame, asker: Address | None, data: bytes) -> None:
        target, mac = frame.destination, frame.source_mac
        if isinstance(target, IPv6Address) and (
            self._is_nat_address(target)
            or (self.lender.has_lent(target) and target not in self._topology.hosts.by_address)
        ):
            if frame.asks and isinstance(asker, IPv6Address):
                self._held.append((end, mac, frames.advertisement(mac, asker, target)))
        elif frame.destination_mac != GATEWAY_MAC:
            self._held.append((end, frame.destination_mac, data))

    def _take_packet(
        self, end: End, frame: frames.Frame, event: FrameReceived, *, ask_sender: bool
    ) -> None:
        sender, addressee, source, destination, *_ = frame
        if source is None or destination is None:
            return
        if ask_sender:
            self.seek(end, [source])
        if destination.is_unspecified or destination.is_multicast:
            return
        to_nat = self._is_nat_address(destination) or self.lender.has_lent(destination)
        if frames.is_group(addressee) and destination == _LIMITED_BROADCAST:
            self._held.append((end, addressee, event.data))  # as a new host's DHCP request is
        elif frames.is_group(addressee):
            if isinstance(destination, IPv4Address) and not to_nat and int(destination) & 3 == 3:
                self._broadcasts.append((end, destination, event))
        elif addressee in self._topology.hosts.by_mac:
            self.routers.receive(
                Packet(sender, addressee, source, destination, event.data, event.time, to_nat)
            )
        else:
            self.seek(end, [destination])

    def _flood_broadcasts(self, now: float) -> None:
        """Flood each only once its address has been asked for since it came, and nobody has it."""
        for _ in range(len(self._broadcasts)):
            end, address, event = waiting = self._broadcasts.popleft()
            if address in self._topology.hosts.by_address or now > event.time + _BROADCAST_SECONDS:
                continue
            if self._seeker.is_absent(end, address, event.time):
                self._outgoing += self._flooded(end, event.data)
            else:
                self._broadcasts.append(waiting)

    def _flooded(self, origin: End, data: bytes) -> Outgoing:
        ends = self._lans.edge_ends(self._lans.of(origin.dpid))
        return [(end, data) for end in ends if end != origin]

    def _send(self, end: End, data: bytes) -> None:
        self._outgoing.append((end, data))

    def _is_a_hosts(self, mac: str, end: End) -> bool:
        return not (frames.is_group(mac) or is_reserved(mac) or self._topology.is_stray(mac, end))

    def _is_claimed(self, address: Address) -> bool:
        return address in self._topology.hosts.by_address or self._interfaces.is_testing(address)

    def _is_host(self, address: Address | None) -> bool:
        if address is None or address.is_unspecified or address.is_multicast:
            return False
        return not self._is_nat_address(address)

    def _is_nat_address(self, address: Address) -> bool:
        """Hosts may live in the pool's subnet, at the addresses that no NAT has."""
        pool = self._pool.of(address.version)
        slot = int(address) - int(pool.network_address)
        if address in self.declared:
            return True
        return address in pool and (slot == 0 or self._is_slot_in_use(slot))

"""Learns gateways and routers from the IP packets that `rules.routers` holds back.

A packet waits here until it is clear what its addressee and its sender are. It is then put
through the tables again, so that it is neither lost nor let past a chain.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from controller.discovery import frames
from controller.discovery.hosts import MAX_ADDRESSES_PER_HOST, Hosts
from controller.discovery.seeking import Seeker
from controller.values.network import Address, End, Host, is_routable

MAX_GATEWAYS_PER_HOST = 8
_MOST_WAITING = 1_000
_PROOF_SECONDS = 0.5
_REPLAY_SECONDS = 1.0
_LONGEST_WAIT_SECONDS = 4.0
# A router keeps packets for three seconds while it asks for their address.
_QUEUED_SECONDS = 3.5

Replay = tuple[End, bytes]


class Packet(NamedTuple):
    """An IP packet of a known host, which a switch has held back. It may be `to_nat` address."""

    sender: str
    addressee: str
    source: Address
    destination: Address
    data: bytes
    time: float
    to_nat: bool


class RouterFinder:
    """Notes on the hosts who uses which gateway, who forwards, and where packets are routed to.

    A host that sends another's packet is a router only if another port's host uses it as a gateway,
    or a signed ping that is given to a gateway comes out of it. Forging sources is not enough.
    """

    def __init__(self, hosts: Hosts, seeker: Seeker, send: Callable[[End, bytes], None]) -> None:
        self._hosts, self._seeker, self._send = hosts, seeker, send
        self._signer = frames.Signer()
        self._waiting: deque[tuple[Packet, bool]] = deque(maxlen=_MOST_WAITING)
        self._ready: deque[tuple[Replay, float]] = deque(maxlen=_MOST_WAITING)
        self._pinged_at: dict[str | Address, float] = {}  # by the sender or address in question
        self._pruned_for = -1
        self._newly_routed: set[Address] = set()  # more from the router's queue may follow
        self._replayed: dict[Replay, float] = {}

    @property
    def busy(self) -> bool:
        """Whether a packet is still waiting for an answer."""
        return bool(self._waiting)

    @property
    def holding(self) -> bool:
        """Whether `release` has anything to give."""
        return bool(self._ready)

    def receive(self, packet: Packet) -> None:
        """Take a packet. It is settled at once if it can be."""
        hosts = self._hosts
        if (stamp := self._signer.read_echo(packet.data)) is not None:
            is_answer = packet.source in hosts.by_mac[packet.sender].addresses
            if not is_answer and packet.time < stamp.sent + _QUEUED_SECONDS:
                hosts.amend(packet.sender, forwards=True)
                self._route(packet.destination)
            return
        owner = hosts.by_address.get(packet.destination)
        routed = owner is not None and packet.destination in owner.routed
        classified = routed and packet.destination not in self._newly_routed
        if not self._settle(packet, classified, packet.time):
            self._waiting.append((packet, classified))

    def tick(self, now: float) -> None:
        """Settle the packets whose answers have come, or have had their time."""
        for _ in range(len(self._waiting)):
            packet, classified = self._waiting.popleft()
            if now < packet.time + _LONGEST_WAIT_SECONDS and not self._settle(
                packet, classified, now
            ):
                self._waiting.append((packet, classified))
        if not self._waiting:
            self._pinged_at.clear()
        if self._pruned_for != (hosts := self._hosts).version:  # one that returns is learned anew
            for host in [host for host in hosts.by_mac.values() if host.gateways]:
                hosts.amend(host.mac, gateways=tuple(filter(hosts.by_mac.get, host.gateways)))
            self._pruned_for = hosts.version

    def release(self, now: float) -> list[Replay]:
        """The frames to put through the tables again, now that the rules are in."""
        # One that comes back has met rules that are not what they should be, and would go round.
        recent = {r: time for r, time in self._replayed.items() if now < time + _REPLAY_SECONDS}
        fresh = (replay for replay, time in self._ready if now < time + _LONGEST_WAIT_SECONDS)
        replays = [replay for replay in fresh if replay not in recent]
        self._replayed = recent | dict.fromkeys(replays, now)
        self._ready.clear()
        self._newly_routed.clear()
        return replays

    def _settle(self, packet: Packet, classified: bool, now: float) -> bool:
        """False if it must wait. `classified`: if this is its second journey, its first was."""
        hosts = self._hosts
        sender, addressee = hosts.by_mac.get(packet.sender), hosts.by_mac.get(packet.addressee)
        if sender is None or addressee is None:
            return True
        origin = hosts.by_address.get(packet.source)
        if origin is None or origin is sender or not origin.gateways:
            origin = None
        elif sender.forwards is None and not self._judge_sender(packet, sender, origin, now):
            return False
        owner = hosts.by_address.get(packet.destination)
        indirect = owner is not addressee and is_routable(packet.destination)
        dhcp = frames.read_dhcp(packet.data)
        if dhcp and dhcp.is_reply and dhcp.is_genuine:
            indirect = False  # an offer goes to an address that its client does not have yet
        if indirect and origin is None and self._may_be_queued(packet, sender, now):
            return False
        if indirect and not self._learn_gateway(packet, sender, addressee):
            return False
        forwarded = origin and origin.end != sender.end and hosts.by_mac[sender.mac].is_router
        if forwarded and owner and packet.destination not in owner.routed:
            self._newly_routed.add(packet.destination)
        if indirect or forwarded:
            self._route(packet.destination)
        replay = sender.end, packet.data
        if origin and owner and forwarded and not classified:
            # Its destination was not known when it set out, so it was taken to end at the gateway.
            gateway = hosts.by_mac.get(origin.gateways[-1])
            if gateway and gateway.dpid != owner.dpid:
                replay = origin.end, frames.readdressed(packet.data, origin.mac, gateway.mac)
        self._ready.append((replay, now))
        return True

    def _route(self, address: Address) -> None:
        """Have packets to an address classified on their first journey from now on."""
        if (owner := self._hosts.by_address.get(address)) and address not in owner.routed:
            self._hosts.amend(owner.mac, routed=frozenset({*owner.routed, address}))

    def _may_be_queued(self, packet: Packet, sender: Host, now: float) -> bool:
        """Whether the router may hold earlier packets, which set out before their host was known.

        They must come out while second journeys are still held back, and a ping follows them.
        """
        address, owner = packet.destination, self._hosts.by_address.get(packet.destination)
        if owner is None or address in owner.routed or packet.addressee not in sender.gateways:
            return False
        if now >= self._hosts.learned_at.get(address, -math.inf) + _QUEUED_SECONDS:
            return False
        self._ping(address, packet, [packet.addressee], now)
        return True

    def _judge_sender(self, packet: Packet, sender: Host, origin: Host, now: float) -> bool:
        """Find out if the sender of another host's packet is a router. True once that is known."""
        hosts = self._hosts
        if any(sender.mac in h.gateways and h.end != sender.end for h in hosts.by_mac.values()):
            hosts.amend(sender.mac, forwards=True)
        elif (
            sender.end == origin.end
            or now > self._ping(sender.mac, packet, origin.gateways, now) + _PROOF_SECONDS
        ):
            hosts.amend(sender.mac, forwards=False)
        return hosts.by_mac[sender.mac].forwards is not None

    def _ping(
        self, question: str | Address, packet: Packet, gateways: Iterable[str], now: float
    ) -> float:
        """Send a ping the packet's way, once for a question. Gives the time when it left."""
        if question not in self._pinged_at:
            self._pinged_at[question] = now
            for gateway in filter(None, map(self._hosts.by_mac.get, gateways)):
                ends = packet.source, packet.destination
                self._send(gateway.end, self._signer.echo(gateway.mac, *ends, now))
        return self._pinged_at[question]

    def _learn_gateway(self, packet: Packet, sender: Host, addressee: Host) -> bool:
        """Take the addressee for a gateway, unless the address may yet prove to be its own."""
        hosts = self._hosts
        if addressee.mac in sender.gateways:
            return True
        unknown = packet.destination not in hosts.by_address and not packet.to_nat
        if unknown and len(addressee.addresses) < MAX_ADDRESSES_PER_HOST:
            if not self._seeker.is_absent(sender.end, packet.destination, packet.time):
                return False
            hosts.amend(addressee.mac, leads_beyond=True)
        gateways = (*sender.gateways, addressee.mac)[-MAX_GATEWAYS_PER_HOST:]
        hosts.amend(sender.mac, gateways=gateways)
        if addressee.forwards is False and addressee.end != sender.end:
            hosts.amend(addressee.mac, forwards=True)
        return True

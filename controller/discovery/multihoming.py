"""Finds which interface has an address, when a machine has interfaces on several LANs.

Linux answers ARP for any of its IPv4 addresses on every interface, and may use any of them in its
own requests. But it routes a packet for a neighbour of an address out of the interface that has the
address. So the machine is pinged from such a neighbour, and the ARP request for that neighbour
comes from the right interface.
"""

from collections.abc import Callable
from ipaddress import IPv4Address
from typing import NamedTuple

from controller.discovery import frames
from controller.discovery.hosts import Hosts
from controller.discovery.lans import Lans
from controller.values.network import Address, End, shared_bits

_ANSWER_SECONDS = 0.5
_USUAL_PREFIX = 24


class _Test(NamedTuple):
    """The MACs that have claimed an address and were pinged, each with its port."""

    deadline: float
    claimants: dict[str, End]


class InterfaceFinder:
    """Decides whether the address in an ARP or neighbour discovery frame is its sender's own.

    With one LAN, or when no ping is answered, an owner is only guessed. A guess gives way to an
    interface on another LAN that clearly has the address.
    """

    def __init__(self, hosts: Hosts, lans: Lans, send: Callable[[End, bytes], None]) -> None:
        self._hosts, self._lans, self._send = hosts, lans, send
        self._signer = frames.Signer()
        self._tests: dict[Address, _Test] = {}
        self._guessed: set[Address] = set()

    def is_testing(self, address: Address) -> bool:
        """Whether some machine has claimed this address, and is being pinged."""
        return address in self._tests

    def is_senders(self, address: Address, end: End, frame: frames.Frame, now: float) -> bool:
        """Whether to take the frame as its sender's claim to the address."""
        mac, owner = frame.source_mac, self._hosts.by_address.get(address)
        if owner and (owner.mac == mac or self._lans.are_linked(owner.dpid, end.dpid)):
            return True
        if not isinstance(address, IPv4Address):
            # Each interface answers only for itself, but every LAN may have its own fe80::1.
            return not (owner and address.is_link_local)
        if self._is_clear(address, frame):
            if owner and address in self._guessed:
                self._hosts.remove_address(address)
            self._guessed.discard(address)
            return True
        if not self._lans.several:
            self._guessed.add(address)
            return True
        test = self._tests.setdefault(address, _Test(now + _ANSWER_SECONDS, {}))
        if mac not in test.claimants:
            test.claimants[mac] = end
            self._send(end, self._signer.echo(mac, _neighbour(address), address, now))
        return False

    def tick(self, now: float) -> None:
        """Guess the owner of each address whose pings have shown nothing."""
        hosts = self._hosts
        for address in [address for address, test in self._tests.items() if now >= test.deadline]:
            claimants = self._tests.pop(address).claimants
            present = [
                host
                for mac, end in claimants.items()
                if (host := hosts.by_mac.get(mac)) and host.end == end
            ]
            if present and address not in hosts.by_address:
                _, likeliest = max((self._nearness(address, h.dpid), h) for h in present)
                hosts.learn(likeliest.mac, likeliest.end, address, now)
                self._guessed.add(address)
        if len(self._guessed) > len(hosts.by_address):
            self._guessed &= hosts.by_address.keys()

    def _is_clear(self, address: IPv4Address, frame: frames.Frame) -> bool:
        """Whether an ARP frame is between neighbours, so that the address belongs on this LAN."""
        peer = frame.destination
        assert peer is not None
        if peer == _neighbour(address):
            return True
        sender = self._hosts.by_mac.get(frame.source_mac)
        others = (shared_bits(own, peer) for own in (sender.addresses if sender else ()))
        return shared_bits(address, peer) >= max([_USUAL_PREFIX, *others])

    def _nearness(self, address: Address, dpid: int) -> int:
        """The most leading bits that an address shares with one on a switch's LAN."""
        known = self._hosts.by_address.items()
        on_lan = (other for other, host in known if self._lans.are_linked(host.dpid, dpid))
        return max((shared_bits(address, other) for other in on_lan), default=0)


def _neighbour(address: IPv4Address) -> IPv4Address:
    """Another host address of the same subnet, whatever its size from /30 up."""
    is_inner = int(address) & 3 in (1, 2)
    return IPv4Address(int(address) ^ (3 if is_inner else 1))

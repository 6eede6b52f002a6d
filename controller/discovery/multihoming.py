"""Finds which interface has an address, when a machine has interfaces on several LANs.

Linux answers ARP for any of its IPv4 addresses on every interface, and may use any of them in its
own requests. But it routes a packet for a neighbour of an address out of the interface that has the
address. So the machine is pinged from such a neighbour, and the ARP request for that neighbour
comes from the right interface.
"""

import math
from bisect import bisect
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import NamedTuple

from controller.discovery import frames
from controller.discovery.hosts import Hosts
from controller.discovery.lans import Lans
from controller.values.network import Address, End, Host, shared_bits

_ANSWER_SECONDS = 0.5
_USUAL_PREFIX = 24
_TESTS_OF_A_GUESS = 3  # a ping may be lost, or its answer late


class _Test(NamedTuple):
    """The MACs that have claimed an address and were pinged, each with its port."""

    deadline: float
    claimants: dict[str, End]


class _Guess(NamedTuple):
    """An owner that may be the wrong interface. The latest ping to it counts until `deadline`."""

    mac: str
    tests: int = 0
    deadline: float = -math.inf


class InterfaceFinder:
    """Decides whether the address in an ARP or neighbour discovery frame is its sender's own.

    With one LAN, or when no ping is answered, an owner is only guessed. An owner that answers ARP
    loses the address only if a ping to that owner makes an interface on another LAN ask for the
    ping's source, which shows that the two are one machine's.
    """

    def __init__(self, hosts: Hosts, lans: Lans, send: Callable[[End, bytes], None]) -> None:
        self._hosts, self._lans, self._send = hosts, lans, send
        self._signer = frames.Signer()
        self._tests: dict[Address, _Test] = {}
        self._guesses: dict[Address, _Guess] = {}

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
        if owner and self._is_open_guess(address, owner, now):
            return self._test_guess(address, owner, frame, now)
        self._guesses.pop(address, None)
        if self._is_clear(address, frame):
            return True  # `Hosts` asks any owner before the address moves
        if not self._lans.several:
            if owner is None:
                self._guesses[address] = _Guess(mac)
            return True
        test = self._tests.setdefault(address, _Test(now + _ANSWER_SECONDS, {}))
        if mac not in test.claimants:
            test.claimants[mac] = end
            self._send(end, self._signer.echo(mac, _neighbour(address), address, now))
        return False

    def tick(self, now: float) -> None:
        """Guess the owner of each address whose pings have shown nothing."""
        hosts = self._hosts
        due = [address for address, test in self._tests.items() if now >= test.deadline]
        by_lan = self._addresses_by_lan() if due else {}
        for address in due:
            claimants = self._tests.pop(address).claimants
            present = [
                host
                for mac, end in claimants.items()
                if (host := hosts.by_mac.get(mac)) and host.end == end
            ]
            if present and address not in hosts.by_address:
                _, likeliest = max(
                    (_nearness(address, by_lan.get(self._lans.of(host.dpid), [])), host)
                    for host in present
                )
                hosts.learn(likeliest.mac, likeliest.end, address, now)
                self._guesses[address] = _Guess(likeliest.mac)
        if len(self._guesses) > len(hosts.by_address):
            self._guesses = {a: g for a, g in self._guesses.items() if a in hosts.by_address}

    def _is_open_guess(self, address: Address, owner: Host, now: float) -> bool:
        """Whether the owner was guessed, and has not yet stood all its tests."""
        guess = self._guesses.get(address)
        if guess is None or guess.mac != owner.mac:
            return False
        return guess.tests < _TESTS_OF_A_GUESS or now < guess.deadline

    def _test_guess(
        self, address: IPv4Address, owner: Host, frame: frames.Frame, now: float
    ) -> bool:
        """Judge a claim from another LAN to an address whose owner was guessed.

        Only the owner is pinged, since a ping to the claimant would say nothing about the owner.
        """
        guess, neighbour = self._guesses[address], _neighbour(address)
        is_pinged = now < guess.deadline
        if frame.asks and frame.destination == neighbour:
            if is_pinged:
                self._hosts.remove_address(address)
                del self._guesses[address]
            return True  # if unprompted, it starts no test, which its own repetition would pass
        if not is_pinged:
            self._guesses[address] = _Guess(owner.mac, guess.tests + 1, now + _ANSWER_SECONDS)
            self._send(owner.end, self._signer.echo(owner.mac, neighbour, address, now))
        return frame.announces  # in a failover the owner has gone, which `Hosts` finds out

    def _is_clear(self, address: IPv4Address, frame: frames.Frame) -> bool:
        """Whether an ARP frame is between neighbours, so that the address belongs on this LAN."""
        peer = frame.destination
        assert peer is not None
        if peer == _neighbour(address):
            return True
        sender = self._hosts.by_mac.get(frame.source_mac)
        others = (shared_bits(own, peer) for own in (sender.addresses if sender else ()))
        return shared_bits(address, peer) >= max([_USUAL_PREFIX, *others])

    def _addresses_by_lan(self) -> dict[int, list[IPv4Address]]:
        """The known IPv4 addresses of each LAN, in order."""
        by_lan: dict[int, list[IPv4Address]] = {}
        for address, host in self._hosts.by_address.items():
            if isinstance(address, IPv4Address):
                by_lan.setdefault(self._lans.of(host.dpid), []).append(address)
        return {lan: sorted(addresses, key=int) for lan, addresses in by_lan.items()}


def _nearness(address: Address, ordered: list[IPv4Address]) -> int:
    """The most leading bits that an address shares with any of these addresses."""
    place = bisect(ordered, int(address), key=int)
    adjacent = ordered[max(place - 1, 0) : place + 1]
    return max((shared_bits(address, other) for other in adjacent), default=0)


def _neighbour(address: IPv4Address) -> IPv4Address:
    """Another host address of the same subnet, whatever its size from /30 up."""
    is_inner = int(address) & 3 in (1, 2)
    return IPv4Address(int(address) ^ (3 if is_inner else 1))

"""Hosts, learned from their own frames."""

from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

from controller.discovery.roll_call import RollCall
from controller.values.network import Address, End, FrameReceived, Host

MAX_HOSTS_PER_PORT = 64
MAX_ADDRESSES_PER_HOST = 16
_TRIES, _ANSWER_SECONDS = 3, 0.25
# In a failover the new owner may announce an address a moment before the old one gives it up.
_HANDOVER_SECONDS, _ASK_AGAIN_SECONDS = 5.0, 0.5
_DOUBT_SECONDS = 5.0
_NEW_SECONDS = 10.0


@dataclass(slots=True)
class _Challenge:
    """A check that the `owner` of an address still answers, now that another host claims it.

    An owner that answers is asked again up to the time `until`. The `announcements` are the
    claimants' latest frames, by the address that each frame announces.
    """

    owner: Host
    moved: bool  # the MAC turned up elsewhere, rather than the address on another MAC
    due: float = 0.0
    until: float = 0.0
    unanswered: int = 0
    announcements: dict[Address | None, FrameReceived] = field(default_factory=dict)


class Hosts:
    """Where each host is, and its addresses.

    Nobody takes over a MAC or an address while its owner still answers for it. `learned_at` has
    the addresses that are new.
    """

    def __init__(self) -> None:
        self.by_mac: dict[str, Host] = {}
        self.by_address: dict[Address, Host] = {}
        self.learned_at: dict[Address, float] = {}
        self.version = 0
        self._by_end: dict[End, set[str]] = {}
        self._challenges: dict[Address, _Challenge] = {}
        self._roll_call = RollCall()
        self._doubted_until: dict[End, float] = {}

    def any_at(self, end: End) -> bool:
        """Whether a host is known at this port."""
        return bool(self._by_end.get(end))

    def at(self, end: End) -> list[Host]:
        """The hosts of a port."""
        return [self.by_mac[mac] for mac in self._by_end.get(end, ())]

    def is_full(self, end: End) -> bool:
        """Whether a port has no room for another host."""
        return len(self._by_end.get(end, ())) >= MAX_HOSTS_PER_PORT

    def add(self, host: Host) -> None:
        """Take a host as known, in place of any with its MAC."""
        self.forget(host.mac)
        self.by_mac[host.mac] = host
        self.by_address.update(dict.fromkeys(host.addresses, host))
        self._by_end.setdefault(host.end, set()).add(host.mac)
        self.version += 1

    def amend(self, mac: str, **facts: Any) -> None:
        """Change what is known of a host, without taking that as a sign of life."""
        if (host := self.by_mac[mac]._replace(**facts)) != self.by_mac[mac]:
            self.by_mac[mac] = host
            self.by_address.update(dict.fromkeys(host.addresses, host))
            self.version += 1

    def learn(
        self,
        mac: str,
        end: End,
        address: Address | None,
        now: float,
        announcement: FrameReceived | None = None,
    ) -> bool:
        """Whether the sender is, from now on, who it says it is.

        If not, an `announcement` is kept, and `tick` gives it back should the owner have gone.
        """
        host = self.by_mac.get(mac)
        if host is not None and host.end != end and host.addresses:
            challenge = self._challenges.setdefault(host.addresses[0], _Challenge(host, moved=True))
            _keep(challenge, address, announcement)
            return False
        if host is None or host.end != end:
            if self.is_full(end):
                return False
            host = Host(mac, *end)
            self.add(host)
        self._roll_call.excuse(mac)
        if address is None:
            return True
        owner = self.by_address.get(address)
        if owner is host:
            self._note_answer(address, now)
        elif owner is not None:
            challenge = self._challenges.setdefault(address, _Challenge(owner, moved=False))
            _keep(challenge, address, announcement)
            return False
        else:
            addresses = (*host.addresses, address)[-MAX_ADDRESSES_PER_HOST:]
            self.add(host._replace(addresses=addresses))
            self.learned_at[address] = now
        return True

    def forget(self, mac: str) -> None:
        """Forget a host, if it is known."""
        if host := self.by_mac.pop(mac, None):
            self._roll_call.excuse(mac)
            for address in host.addresses:
                del self.by_address[address]
            self._by_end[host.end].discard(mac)
            self.version += 1

    def remove_address(self, address: Address) -> None:
        """Take an address away from the host that has it."""
        host = self.by_address[address]
        self.add(host._replace(addresses=tuple(a for a in host.addresses if a != address)))

    def forget_at(self, end: End) -> None:
        """Forget the hosts of a port."""
        for mac in list(self._by_end.get(end, ())):
            self.forget(mac)

    def doubt(self, end: End, now: float) -> bool:
        """Have the hosts of a port show that they are there. False if they did so just now."""
        if now < self._doubted_until.get(end, 0.0):
            return False
        self._doubted_until[end] = now + _DOUBT_SECONDS
        for mac in self._by_end.get(end, ()):
            self._roll_call.doubt(mac)
        return True

    def call_roll(self, reachable: Container[int], now: float) -> list[tuple[Host, Address]]:
        """Forget the hosts that have gone from these switches, and give whom to ask next."""
        questions, gone = self._roll_call.tick(self.by_mac, reachable, now)
        for mac in gone:
            self.forget(mac)
        return questions

    def tick(self, now: float) -> tuple[list[tuple[End, Address]], list[FrameReceived]]:
        """Forget who did not answer. Gives the questions to ask, and the announcements that won."""
        self.learned_at = {
            a: time for a, time in self.learned_at.items() if now < time + _NEW_SECONDS
        }
        questions, announcements = [], list[FrameReceived]()
        for address, challenge in list(self._challenges.items()):
            owner = self.by_address.get(address)
            if owner and (owner.mac, owner.end) == (challenge.owner.mac, challenge.owner.end):
                if now < challenge.due:
                    continue
                if challenge.unanswered < _TRIES:
                    challenge.due = now + _ANSWER_SECONDS
                    challenge.unanswered += 1
                    questions.append((owner.end, address))
                    continue
                if challenge.moved:
                    self.forget(owner.mac)
                else:
                    self.remove_address(address)
            del self._challenges[address]
            announcements += challenge.announcements.values()
        return questions, announcements

    def _note_answer(self, address: Address, now: float) -> None:
        challenge = self._challenges.get(address)
        if challenge and now < challenge.until:
            challenge.due, challenge.unanswered = now + _ASK_AGAIN_SECONDS, 0
        elif challenge:
            del self._challenges[address]


def _keep(challenge: _Challenge, address: Address | None, frame: FrameReceived | None) -> None:
    kept = challenge.announcements
    if frame and (address in kept or len(kept) < MAX_ADDRESSES_PER_HOST):
        kept[address] = frame
        challenge.until = frame.time + _HANDOVER_SECONDS

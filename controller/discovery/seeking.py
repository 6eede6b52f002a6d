"""Decides which unknown addresses to ask for next, so that each gets its turn."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from itertools import takewhile
from typing import NamedTuple

from controller.discovery.lans import Lans
from controller.values.network import Address, End

_AT_ONCE = 32
_ANSWER_SECONDS = 0.25
_REMEMBER_SECONDS = 2.0
_MOST_FOR_A_PORT = 64


class Question(NamedTuple):
    """An address to ask for, on one LAN or, with None, on all."""

    address: Address
    lan: int | None


class Seeker:
    """Limits the questions, since each goes to every edge port of a LAN.

    Whoever wants addresses has a queue, and the queues take turns. So neither chains whose hosts
    are off nor a host that scans its subnet keeps the others waiting. An asker that is a port
    stands for a host, and its questions stay on its LAN. Any other's go to every LAN.
    """

    def __init__(self, lans: Lans, is_claimed: Callable[[Address], bool]) -> None:
        self._lans, self._is_claimed = lans, is_claimed
        self._queues: dict[Hashable, dict[Address, None]] = {}
        self._asked: dict[Question, float] = {}  # when, oldest first
        self._unanswered: dict[Question, float] = {}  # likewise, once their time is up
        self._unheard_at = -math.inf
        self._recent: deque[float] = deque(maxlen=_AT_ONCE)

    def want(self, asker: Hashable, addresses: Iterable[Address]) -> None:
        """Queue addresses, only so many for a port. One that is queued keeps its place."""
        for address in addresses:
            queue = self._queues.setdefault(asker, {})
            if len(queue) < _MOST_FOR_A_PORT or not isinstance(asker, End):
                queue[address] = None

    def is_absent(self, asker: Hashable, address: Address, since: float) -> bool:
        """Whether an unknown address was asked for in vain after this time. If not, it is asked."""
        asked_at = self._unanswered.get(self._question(asker, address), -math.inf)
        is_unanswered = asked_at >= max(since, self._unheard_at + _ANSWER_SECONDS)
        if is_unanswered and not self._is_claimed(address):
            return True
        self.want(asker, [address])
        return False

    def take(self, now: float, *, heard_by_all: bool) -> list[Question]:
        """The questions to ask now. Silence shows nothing unless they are `heard_by_all`."""
        if not heard_by_all:
            self._unheard_at = now
        _take_before(self._unanswered, now - _REMEMBER_SECONDS)
        for question, asked_at in _take_before(self._asked, now - _ANSWER_SECONDS):
            self._unanswered.pop(question, None)
            self._unanswered[question] = asked_at
        taken = []
        while self._queues and self._has_room(now):
            queue = self._queues.pop(asker := next(iter(self._queues)))
            del queue[address := next(iter(queue))]
            if queue:
                self._queues[asker] = queue
            question = self._question(asker, address)
            if not self._is_claimed(address) and question not in self._asked:
                self._asked[question] = now
                self._recent.append(now)
                taken.append(question)
        return taken

    def _question(self, asker: Hashable, address: Address) -> Question:
        if isinstance(asker, End) and self._lans.several:
            return Question(address, self._lans.of(asker.dpid))
        return Question(address, None)

    def _has_room(self, now: float) -> bool:
        return len(self._recent) < _AT_ONCE or now >= self._recent[0] + _ANSWER_SECONDS


def _take_before(times: dict[Question, float], limit: float) -> list[tuple[Question, float]]:
    old = list(takewhile(lambda entry: entry[1] <= limit, times.items()))
    for question, _ in old:
        del times[question]
    return old

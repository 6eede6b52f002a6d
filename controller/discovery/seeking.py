"""Decides which unknown addresses to ask for next, so that each gets its turn."""

from collections import deque
from collections.abc import Container, Hashable, Iterable

from controller.values.network import Address

_AT_ONCE = 32
_ANSWER_SECONDS = 0.25


class Seeker:
    """Limits the questions, since each goes to every edge port.

    Whoever wants addresses has a queue, and the queues take turns. So neither chains whose hosts
    are off nor a host that scans its subnet keeps the others waiting.
    """

    def __init__(self) -> None:
        self._queues: dict[Hashable, dict[Address, None]] = {}
        self._asked: dict[Address, float] = {}  # when, oldest first
        self._recent: deque[float] = deque(maxlen=_AT_ONCE)

    def want(self, asker: Hashable, addresses: Iterable[Address], most: int | None = None) -> None:
        """Queue addresses, up to `most` for this asker. One that is queued keeps its place."""
        for address in addresses:
            queue = self._queues.setdefault(asker, {})
            if most is None or len(queue) < most:
                queue[address] = None

    def take(self, known: Container[Address], now: float) -> list[Address]:
        """The addresses to ask for now."""
        while self._asked and now >= next(iter(self._asked.values())) + _ANSWER_SECONDS:
            del self._asked[next(iter(self._asked))]
        taken = []
        while self._queues and self._has_room(now):
            queue = self._queues.pop(asker := next(iter(self._queues)))
            del queue[address := next(iter(queue))]
            if queue:
                self._queues[asker] = queue
            if address not in known and address not in self._asked:
                self._asked[address] = now
                self._recent.append(now)
                taken.append(address)
        return taken

    def _has_room(self, now: float) -> bool:
        return len(self._recent) < _AT_ONCE or now >= self._recent[0] + _ANSWER_SECONDS

"""How long the control channels take, which every latency measured through them includes."""

import math
from collections import deque
from collections.abc import Iterable
from itertools import islice

LATEST_ECHOES = 16
_FEW_ECHOES = 8
# A frame waits for a busy switch more often than an echo does: leaving, arriving and reporting.
_WAITS_PER_FRAME = 3


class RoundTrips:
    """The echo times of each switch, and when rules were last being installed."""

    def __init__(self) -> None:
        self.busy_at = -math.inf
        self._echoes: dict[int, deque[float]] = {}  # the newest first
        self._least: dict[int, float] = {}
        self._lateness: dict[int, float] = {}

    def count(self, dpid: int) -> int:
        """How many echoes of a switch are kept."""
        return len(self._echoes.get(dpid, ()))

    def forget(self, dpid: int) -> None:
        """Start afresh with a switch that has a new connection, perhaps from further away."""
        for known in (self._echoes, self._least, self._lateness):
            known.pop(dpid, None)

    def add(self, dpid: int, seconds: float) -> None:
        """Take one echo's round trip."""
        echoes = self._echoes.setdefault(dpid, deque(maxlen=LATEST_ECHOES))
        echoes.appendleft(seconds)
        self._least[dpid] = min(seconds, self._least.get(dpid, seconds))
        # Many echoes are seldom all quick by chance, and a few show soonest that a machine is busy.
        usual = max(_upper_quartile(islice(echoes, count)) for count in (4, 8, LATEST_ECHOES))
        # Among the first few echoes, even the quickest may have been late.
        self._lateness[dpid] = usual if len(echoes) < _FEW_ECHOES else usual - self._least[dpid]

    def overhead(self, sender: int, receiver: int) -> float:
        """The least time that a frame spends on the way to one switch and back from another."""
        return (self._least.get(sender, 0.0) + self._least.get(receiver, 0.0)) / 2

    def noise(self, sender: int, receiver: int) -> float:
        """How much longer than the overhead a busy switch or controller may now keep a frame."""
        lateness = self._lateness.get(sender, 0.0) + self._lateness.get(receiver, 0.0)
        return _WAITS_PER_FRAME * lateness / 2


def _upper_quartile(seconds: Iterable[float]) -> float:
    """The slowest quarter is left out: a few late echoes must not hide a link that is slow."""
    slowest_first = sorted(seconds, reverse=True)
    return slowest_first[len(slowest_first) // 4]

"""How long the control channels take, which every latency measured through them includes."""

import math
from collections import defaultdict, deque

_SAMPLES = 8
# A frame waits for a busy switch more often than an echo does: leaving, arriving and reporting.
_WAITS_PER_FRAME = 4


class RoundTrips:
    """The latest echo times of each switch, and when rules were last being installed."""

    def __init__(self) -> None:
        self.busy_at = -math.inf
        self._seconds: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_SAMPLES))

    def __contains__(self, dpid: int) -> bool:
        return bool(self._seconds.get(dpid))

    def add(self, dpid: int, seconds: float) -> None:
        """Take one echo's round trip."""
        self._seconds[dpid].append(seconds)

    def overhead(self, sender: int, receiver: int) -> float:
        """The least time that a frame spends on the way to one switch and back from another."""
        return sum(min(self._seconds[dpid], default=0.0) for dpid in (sender, receiver)) / 2

    def noise(self, sender: int, receiver: int) -> float:
        """How much longer it often takes. The slowest quarter of echoes is left out: a few late
        ones must not hide a link that is slow every time.
        """
        slowest_first = sorted(
            (*self._seconds[sender], *self._seconds[receiver], 0.0), reverse=True
        )
        return _WAITS_PER_FRAME * slowest_first[len(slowest_first) // 4]

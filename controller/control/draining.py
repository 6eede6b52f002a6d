"""When rules, instances and numbers that are no longer wanted may go."""

import math
from collections import deque

# Long enough for a request and its reply on the slowest chain that makes sense, and for queues.
DRAIN_SECONDS = 2.0
_RESOLUTION_SECONDS = 0.05


class Draining:
    """Once the switches are at rest, no new packet enters anything that was unwanted by then."""

    def __init__(self) -> None:
        self._rests: deque[float] = deque()
        self._drained_before = -math.inf

    def note_rest(self, now: float) -> None:
        """Say that the switches hold every change so far."""
        if not self._rests or now >= self._rests[-1] + _RESOLUTION_SECONDS:
            self._rests.append(now)

    def drained_before(self, now: float) -> float:
        """What has been unwanted since before this time carries no more packets."""
        while self._rests and self._rests[0] + DRAIN_SECONDS <= now:
            self._drained_before = self._rests.popleft()
        return self._drained_before

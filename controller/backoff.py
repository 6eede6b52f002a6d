"""How long to wait before something that keeps failing is tried again."""

import math
from dataclasses import dataclass

LONGEST_SECONDS = 30.0


@dataclass(slots=True)
class Backoff:
    """Doubles the wait with each failure, and starts again after `calm_seconds` without one.

    Links, switches, instances, chains and files all use it, so that none of them flaps.
    """

    first_seconds: float
    calm_seconds: float
    wait_seconds: float = 0.0
    retry_at: float = -math.inf

    def fail(self, now: float) -> None:
        """Note a failure, which sets `wait_seconds` and `retry_at`."""
        doubled = min(2 * self.wait_seconds, LONGEST_SECONDS)
        self.wait_seconds = self.first_seconds if self.is_calm(now) else doubled
        self.retry_at = now + self.wait_seconds

    def is_calm(self, now: float) -> bool:
        """Whether the last failure is so old that it no longer counts."""
        return now > self.retry_at + self.calm_seconds

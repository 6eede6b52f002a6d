"""When to try a failed instance again, and when to trust it."""

from dataclasses import dataclass, field

from controller.backoff import Backoff

FIRST_DELAY_SECONDS = 1.0
MIN_PROBATION_SECONDS = 2.0
STABLE_SECONDS = 30.0
MEMORY_SECONDS = 120.0


def _fresh_backoff() -> Backoff:
    return Backoff(FIRST_DELAY_SECONDS, calm_seconds=MEMORY_SECONDS)


@dataclass(slots=True)
class CrashHistory:
    """Decides from an instance's failures when it is restarted, and when it gets traffic.

    One death is an accident, and is mended at once. After more in a row the instance waits
    longer and longer to be restarted, and must run twice as long as it last did before it gets
    traffic. So one that always dies never looks alive in between.
    """

    failures: int = 0
    cause: str = ""
    retry_at: float = 0.0
    _backoff: Backoff = field(default_factory=_fresh_backoff)
    _started_at: float | None = None
    _probation_seconds: float = 0.0

    def started(self, now: float) -> None:
        """Note the start of a run."""
        self._started_at = now

    def stopped(self, now: float) -> None:
        """Note the end of a run. A long run wipes the slate."""
        if self._started_at is not None and now - self._started_at >= STABLE_SECONDS:
            self.failures, self._probation_seconds, self._backoff = 0, 0.0, _fresh_backoff()
        self._started_at = None

    def failed(self, cause: str, now: float) -> None:
        """Note a death, or a start that did not succeed."""
        ran = self._started_at is not None
        lifetime = 0.0 if self._started_at is None else now - self._started_at
        self.stopped(now)
        self.failures += 1
        self.cause = cause
        if ran and self.failures == 1:
            self.retry_at = now
            return
        self._backoff.fail(now)
        self.retry_at = self._backoff.retry_at
        if ran:
            wanted = max(2 * lifetime, MIN_PROBATION_SECONDS, self._probation_seconds)
            self._probation_seconds = min(wanted, STABLE_SECONDS)

    def worth_remembering(self, now: float) -> bool:
        """Whether the failures should still count if the instance is wanted again."""
        return self.failures > 0 and now < self.retry_at + MEMORY_SECONDS

    def on_probation(self, now: float) -> bool:
        """Whether it runs, but has not yet run long enough to be given traffic."""
        return self._started_at is not None and now < self._started_at + self._probation_seconds

    @property
    def complaint(self) -> str:
        """The last failure, as the operator is told of it."""
        return self.cause + (" (it keeps failing)" if self.failures > 1 else "")

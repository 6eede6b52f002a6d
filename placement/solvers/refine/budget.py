"""When to stop: by the clock, or by counted work so that a seed always gives the same plan."""

import time

from placement.solvers.options import SolveOptions

DEFAULT_SECONDS = 2.0
# Work is counted in microseconds of a typical core, so that a unit is about a second.
WORK_PER_UNIT = 1_000_000


class Budget:
    def __init__(self, options: SolveOptions) -> None:
        self._began = time.perf_counter()
        self._seconds = options.time_limit
        self._units = options.work_limit
        if self._seconds is None and self._units is None:
            self._seconds = DEFAULT_SECONDS
        self._share = 1.0
        self.work = 0.0

    def allow(self, share: float) -> None:
        """Let the next stage run until this share of the whole is used."""
        self._share = share

    def reserve_for_writing_out(self) -> None:
        """Called after HCA. Writing a plan out takes less than half as long as that did."""
        self._began -= (time.perf_counter() - self._began) / 2

    @property
    def spent(self) -> bool:
        if self._units is not None and self.work >= self._units * self._share * WORK_PER_UNIT:
            return True
        elapsed = time.perf_counter() - self._began
        return self._seconds is not None and elapsed >= self._seconds * self._share

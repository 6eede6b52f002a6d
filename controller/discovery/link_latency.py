"""A link's delay when it is empty, from probes that a queue or a busy machine may have delayed."""

import statistics
from collections import deque
from typing import NamedTuple

SAMPLES = 8
_RESOLUTION_NS = 100_000
_NEGLIGIBLE_NS = 800_000
_AGREEMENT_NS = 1_000_000
_SMALLEST_CHANGE_NS = 2_000_000
_SMALLEST_CHANGE_RATIO = 0.25


class Sample(NamedTuple):
    """One probe, timed from the controller across a link and back to the controller.

    The control channels take `overhead_ns` of that time at least, and perhaps `noise_ns` more.
    A probe that was `disturbed` by rules being installed shows only that the link is no slower.
    """

    elapsed_ns: int
    overhead_ns: int = 0
    noise_ns: int = 0
    disturbed: bool = False

    @property
    def delay_ns(self) -> int:
        """The time that is left for the link."""
        return self.elapsed_ns - self.overhead_ns


class LinkLatency:
    """The latency of one direction of a link.

    `planned_ns` is the figure for placement, which rarely changes. `measured_ns` follows the
    probes, and is None until they can be told from the noise. `seems_slower` says that the latest
    probes all took longer than planned, and that a queue has not been ruled out as the cause.
    """

    def __init__(self, planned_ns: int = 0) -> None:
        self.planned_ns = planned_ns
        self.measured_ns: int | None = None
        self.seems_slower = False
        self.latest = Sample(0)
        self._elapsed_ns: deque[int] = deque(maxlen=SAMPLES)
        self._quickest_ns: int | None = None

    @property
    def has_enough_samples(self) -> bool:
        """Whether the samples suffice for a figure, unless noise hides it."""
        return len(self._elapsed_ns) == SAMPLES

    def queueing_ns(self, sample: Sample) -> int:
        """How much longer a probe took than on the empty link, or 0 if that may be noise."""
        if self.planned_ns or self.measured_ns is not None:
            wait_ns = sample.delay_ns - self.planned_ns
        else:
            wait_ns = sample.elapsed_ns - (self._quickest_ns or sample.elapsed_ns)
        is_clear = not sample.disturbed and wait_ns > max(self._smallest_change_ns, sample.noise_ns)
        return wait_ns if is_clear else 0

    def measure(self, sample: Sample, *, may_have_queued: bool) -> bool:
        """Take a sample. True if `planned_ns` changed."""
        self.latest = sample
        self._quickest_ns = min(sample.elapsed_ns, self._quickest_ns or sample.elapsed_ns)
        if sample.disturbed and sample.delay_ns >= self.planned_ns:
            return False
        self._elapsed_ns.append(sample.elapsed_ns)
        if not self.has_enough_samples:
            return False

        # Queues and a busy machine only ever add, so the least sample is the best.
        least_ns = max(0, min(self._elapsed_ns) - sample.overhead_ns)
        least_ns = round(least_ns / _RESOLUTION_NS) * _RESOLUTION_NS
        planned_ns, change_ns = self.planned_ns, self._smallest_change_ns
        rise_ns = max(change_ns if planned_ns else _NEGLIGIBLE_NS, sample.noise_ns)
        is_slower = least_ns > planned_ns + rise_ns
        certain_overhead_ns = max(0, sample.overhead_ns - sample.noise_ns)
        usual_ns = statistics.median(self._elapsed_ns) - certain_overhead_ns
        is_quicker = usual_ns < planned_ns - change_ns

        self.seems_slower = is_slower and may_have_queued
        if self.seems_slower:
            return False
        if is_slower or is_quicker:
            self.planned_ns = least_ns
        if self._is_certain(least_ns):
            self.measured_ns = least_ns
        return self.planned_ns != planned_ns

    def _is_certain(self, least_ns: int) -> bool:
        """Whether the least sample shows the link's delay, and not the machine's lateness."""
        if self.latest.noise_ns <= max(least_ns, _SMALLEST_CHANGE_NS):
            return True
        # A machine that is only late at times lets some probes through at once, and they agree.
        quickest, _, third, *_ = sorted(self._elapsed_ns)
        were_prompt = least_ns <= _SMALLEST_CHANGE_NS or third - quickest <= _AGREEMENT_NS
        return were_prompt and self.latest.overhead_ns <= _SMALLEST_CHANGE_NS

    @property
    def _smallest_change_ns(self) -> float:
        return max(_SMALLEST_CHANGE_NS, self.planned_ns * _SMALLEST_CHANGE_RATIO)

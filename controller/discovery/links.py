"""Links, as LLDP shows them: which work, and how long they take."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from controller.backoff import Backoff
from controller.discovery.link_latency import LinkLatency, Sample
from controller.discovery.link_load import LinkLoad
from controller.values.network import BfdLink, End

_MOST_MISSES = 4
_FIRST_HOLD_SECONDS = 0.5
_CALM_SECONDS = 60.0
_NEW_SECONDS = 20.0  # the longest wait for its first samples, which rule changes may spoil
_FULL_SECONDS = 30.0


@dataclass(slots=True)
class Direction:
    """One direction of a link.

    `misses` counts the probes since the link last showed a sign of life. `wait_ns` is how long the
    latest probe waited, or None until it arrives. That probe `is_overdue` once the next has left.
    """

    source: End
    target: End
    latency: LinkLatency
    up: bool = True
    bridged: bool = False  # through a switch that is not ours
    load: LinkLoad = field(default_factory=LinkLoad)
    misses: int = 0
    wait_ns: int | None = 0
    is_overdue: bool = False
    hold: Backoff = field(default_factory=lambda: Backoff(_FIRST_HOLD_SECONDS, _CALM_SECONDS))
    new_until: float = 0.0
    congested_at: float = -math.inf
    changed_at: float = 0.0
    heard_again_at: float | None = None

    @property
    def is_watched(self) -> bool:
        """Whether probes are late or lost, so that the link's counter has to tell why."""
        return self.up and (self.is_overdue or self.load.is_troubled or self.latency.seems_slower)

    def is_new(self, now: float) -> bool:
        """Whether the link was found a moment ago, and is being measured for the first time."""
        return now < self.new_until and self.up and not self.latency.has_enough_samples

    def measure(self, sample: Sample, now: float) -> bool:
        """Take a probe that has arrived. True if the latency to plan with changed."""
        # A busy machine must not hide the queue of a link that is known to be full.
        timed = sample._replace(noise_ns=0, disturbed=False) if self.load.is_still_full else sample
        self.wait_ns, self.is_overdue = self.latency.queueing_ns(timed), False
        # A new link has a queue only if its later probes waited longer than its first.
        may_have_queued = self.wait_ns > 0 if self.is_new(now) else self.load.may_be_full
        return self.latency.measure(sample, may_have_queued=may_have_queued)

    def expect(self, now: float) -> bool:
        """Count a probe that is leaving. True if that takes the link down.

        Misses count, and not time, so that a busy controller loses no link.
        """
        self.load.note_probe(self.wait_ns if self.up else 0)
        if self.load.congestion:
            self.congested_at = now
        self.is_overdue = self.wait_ns is None
        self.wait_ns = None
        if not self.is_watched:
            self.load.forget_counts()
        self.misses += 1
        return self.misses > _MOST_MISSES and self.fail(now)

    def count(self, arrived_bytes: int, now: float) -> None:
        """Take a reading of the link's counter. A full link loses probes, but carries traffic."""
        if self.load.note_count(arrived_bytes, now):
            self.misses = 0

    def fail(self, now: float) -> bool:
        """True if it was up. Each failure soon after the last doubles the wait before reuse."""
        self.heard_again_at = None
        if not self.up:
            return False
        self.hold.fail(now)
        self.up, self.changed_at = False, now
        return True

    def hear(self, now: float) -> bool:
        """True if this brought it back."""
        self.misses = 0
        if self.up:
            return False
        if self.heard_again_at is None:
            self.heard_again_at = now
        if now - self.heard_again_at >= self.hold.wait_seconds:
            self.up, self.changed_at = True, now
        return self.up


class Links:
    """Every direction of every link, by the port that it leaves.

    Methods that return a bool say whether anything changed that placement or rules use.
    """

    def __init__(self) -> None:
        self.leaving: dict[End, Direction] = {}
        self._arriving: dict[End, Direction] = {}

    def __contains__(self, end: End) -> bool:
        return end in self.leaving or end in self._arriving

    def add(self, direction: Direction) -> None:
        """Take a direction as known."""
        self.leaving[direction.source] = self._arriving[direction.target] = direction

    def hear(self, source: End, target: End, sample: Sample, now: float, *, bridged: bool) -> bool:
        """Note that LLDP got from one port to another, or if `bridged`, only its broadcast."""
        direction = self.leaving.get(source)
        if direction is not None and direction.target == target:
            changed, direction.bridged = direction.bridged != bridged, bridged
            return changed | direction.hear(now) | direction.measure(sample, now)
        for end, far in ((source, target), (target, source)):
            if any(far not in (known.source, known.target) for known in self._at(end)):
                self.forget(end)  # the cable was moved
        direction = Direction(source, target, LinkLatency(), bridged=bridged, changed_at=now)
        direction.new_until = now + _NEW_SECONDS
        direction.measure(sample, now)
        self.add(direction)
        return True

    def count(self, end: End, arrived_bytes: int, now: float) -> None:
        """Take a reading of the bytes that have arrived at a port, if a link still ends there."""
        if direction := self._arriving.get(end):
            direction.count(arrived_bytes, now)

    def any_new(self, now: float) -> bool:
        """Whether some link is being measured for the first time."""
        return any(direction.is_new(now) for direction in self.leaving.values())

    def is_dark(self, end: End) -> bool:
        """Whether a link ends here that works in neither direction."""
        return end in self and not any(direction.up for direction in self._at(end))

    def fail(self, end: End, now: float) -> bool:
        """Take down the link at a port."""
        return sum(direction.fail(now) for direction in self._at(end)) > 0

    def forget(self, end: End) -> bool:
        """Stop expecting a link at a port."""
        directions = self._at(end)
        for direction in directions:
            del self.leaving[direction.source], self._arriving[direction.target]
        return bool(directions)

    def works(self, direction: Direction) -> bool:
        """A link is of use only if both directions are."""
        back = self.leaving.get(direction.target)
        loops = direction.source.dpid == direction.target.dpid
        return direction.up and back is not None and back.up and not loops

    def working(self) -> Iterator[Direction]:
        """The directions of the links that work both ways."""
        return filter(self.works, self.leaving.values())

    def for_bfd(self, now: float) -> list[BfdLink]:
        """The links that BFD can watch, working or not. Each is listed once."""
        links = []
        for source, there in sorted(self.leaving.items()):
            back = self.leaving.get(there.target)
            if back and source < there.target and not there.bridged:
                was_full = now < max(there.congested_at, back.congested_at) + _FULL_SECONDS
                links.append(BfdLink((source, there.target), was_full))
        return links

    def _at(self, end: End) -> list[Direction]:
        return [d for d in (self.leaving.get(end), self._arriving.get(end)) if d is not None]

"""Whether load is the reason that a link's probes are late or lost.

While probes are in trouble, the bytes that arrive over the link are counted. A link that carries
traffic may still have room, so a *train* of probes is sent back to back. The link spaces them out
by its capacity, which tells a full link from one whose delay has really changed.

    troubled     two of the last eight probes were late or lost, so the counter is read
    loaded       the counter shows more than a trickle, so trains are sent
    may be full  neither the counter nor the trains have ruled a queue out
    congested    six of the last eight were late or lost, and a train was slow or not timed
"""

import math
from collections import deque
from typing import NamedTuple

from controller.discovery.link_latency import Sample

TRAIN_FRAMES, TRAIN_FRAME_BYTES = 8, 1_000

_PROBES = 8
_WATCHED_FROM, _CONGESTED_FROM = 2, 6  # so many of those probes are late or lost
_LEAST_LOAD_BPS = 20_000  # above that of pings and of the probes through chains
# Open vSwitch adds up its datapath's counts twice a second, so a shorter time may show none.
_SHORTEST_COUNT_SECONDS = 1.5
_STILL_FULL_RATIO = 0.7
_TRAINS = 3
_SPARE_CAPACITY_RATIO = 4
_SHORTEST_TRAIN_SECONDS = 0.002
_TRAINS_SHARE = 0.01  # of a full link, which has no room to spare


class Congestion(NamedTuple):
    """What a full link carries, and how long the latest probe waited; None if it was lost."""

    rate_bps: float
    wait_ns: int | None


class _Train(NamedTuple):
    sent_at: float
    arrivals: list[float]


class LinkLoad:
    """The load of one direction of a link. `congestion` is None while there is none."""

    def __init__(self) -> None:
        self.congestion: Congestion | None = None
        self._troubles: deque[bool] = deque(maxlen=_PROBES)
        self._counts: deque[tuple[float, int]] = deque(maxlen=_PROBES)  # times and bytes
        self._train: _Train | None = None
        self._train_seconds: deque[float] = deque(maxlen=_TRAINS)  # infinite if not timed
        self._next_train_at = self._full_rate_bps = 0.0

    @property
    def is_troubled(self) -> bool:
        """Whether more than one of the latest probes was late or lost."""
        return sum(self._troubles) >= _WATCHED_FROM

    @property
    def is_loaded(self) -> bool:
        """Whether the link is known to carry more than a trickle."""
        return (self._rate_bps or 0) >= _LEAST_LOAD_BPS

    @property
    def is_still_full(self) -> bool:
        """Whether the link is congested, and carries about as much as when that began."""
        is_as_busy = (self._rate_bps or 0) > _STILL_FULL_RATIO * self._full_rate_bps
        return self.congestion is not None and is_as_busy

    @property
    def may_be_full(self) -> bool:
        """False once counts or trains have shown that probes meet no queue."""
        if self._rate_bps is None:
            return True
        return self.is_loaded and (len(self._train_seconds) < _TRAINS or self._has_slow_train)

    def note_probe(self, wait_ns: int | None) -> None:
        """Take how long a probe waited: 0 if it was on time, and None if it was lost."""
        if wait_ns is None and self.congestion is None and self._has_stopped:
            self._troubles.clear()  # silence has lost these probes, and not load
        self._troubles.append(wait_ns != 0)
        if wait_ns == 0 and self.congestion is None:
            return
        enough = _WATCHED_FROM + 1 if self.congestion else _CONGESTED_FROM
        is_congested = sum(self._troubles) >= enough and self._has_slow_train
        if not is_congested:
            self.congestion = None
        elif self.congestion is None:
            self._full_rate_bps = self._rate_bps or 0
            self.congestion = Congestion(self._full_rate_bps, wait_ns)
        elif wait_ns != 0:
            self.congestion = Congestion(self._rate_bps or 0, wait_ns)

    def note_count(self, arrived_bytes: int, now: float) -> bool:
        """Take a reading of the link's counter. True if traffic has arrived since the last."""
        if self._counts and arrived_bytes < self._counts[-1][1]:  # the rule was installed anew
            self._counts.clear()
        then, earlier_bytes = self._counts[-1] if self._counts else (now, arrived_bytes)
        self._counts.append((now, arrived_bytes))
        return 8 * (arrived_bytes - earlier_bytes) > _LEAST_LOAD_BPS * (now - then)

    def forget_counts(self) -> None:
        """Start afresh, as the probes are in no trouble and the counter is no longer read."""
        self._counts.clear()
        self._train_seconds.clear()
        self._train, self._next_train_at = None, 0.0

    def start_train(self, latest: Sample, now: float) -> bool:
        """Judge the last train by the `latest` probe. True if another is to leave at this time."""
        noise_seconds = latest.noise_ns / 1e9
        if self._train:
            arrivals = self._train.arrivals
            is_whole = len(arrivals) == TRAIN_FRAMES
            if not is_whole and now < self._train.sent_at + 1.5 * latest.elapsed_ns / 1e9:
                return False  # it is still on its way
            self._note_train(arrivals[-1] - arrivals[0] if is_whole else math.inf, now)
        if not self.is_loaded or now < self._next_train_at:
            return False
        # The busier the link, the less a full one spaces a train out, until noise hides that.
        if self._full_link_train_seconds < max(_SHORTEST_TRAIN_SECONDS, 2 * noise_seconds):
            self._train_seconds.append(math.inf)
            return False
        self._train = _Train(now, [])
        return True

    def note_arrival(self, sent_at: float, now: float) -> bool:
        """Take any probe that has arrived. True if it only follows the first of a train."""
        if self._train is None or sent_at != self._train.sent_at:
            return False
        self._train.arrivals.append(now)
        return len(self._train.arrivals) > 1

    def _note_train(self, seconds: float, now: float) -> None:
        self._train = None
        self._train_seconds.append(seconds)
        if self._is_slow(seconds):
            self._next_train_at = now + self._full_link_train_seconds / _TRAINS_SHARE

    @property
    def _rate_bps(self) -> float | None:
        if not self._counts:
            return None
        (first_at, first_bytes), (last_at, last_bytes) = self._counts[0], self._counts[-1]
        seconds = last_at - first_at
        if seconds < _SHORTEST_COUNT_SECONDS:
            return None
        return 8 * (last_bytes - first_bytes) / seconds

    @property
    def _has_stopped(self) -> bool:
        """Whether no bytes arrived between the last two readings of the counter."""
        if len(self._counts) < 2:
            return False
        (_, earlier_bytes), (_, last_bytes) = self._counts[-2], self._counts[-1]
        return last_bytes == earlier_bytes

    @property
    def _full_link_train_seconds(self) -> float:
        """How long a train would take to arrive, if the link could carry no more than it does."""
        return 8 * (TRAIN_FRAMES - 1) * TRAIN_FRAME_BYTES / (self._rate_bps or _LEAST_LOAD_BPS)

    @property
    def _has_slow_train(self) -> bool:
        return self.is_loaded and any(map(self._is_slow, self._train_seconds))

    def _is_slow(self, train_seconds: float) -> bool:
        return train_seconds * _SPARE_CAPACITY_RATIO > self._full_link_train_seconds

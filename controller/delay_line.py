"""Holds frames back in user space, for kernels without netem: the lab's links, and VNFs' waits."""

import bisect
import ctypes
import fcntl
import heapq
import itertools
import os
import select
import struct
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

MAX_FRAME = 65_536
MAX_IN_FLIGHT = 20_000  # frames in one line; beyond it they are lost, as in a full queue
# Every packet waits for whatever forwards it in user space, so other work must not delay that.
FORWARDING_NICENESS = -15

_BATCH = 32
_PAUSE_NS = 1_000_000
_BFD_MAC = bytes.fromhex("002320000001")  # the destination that Open vSwitch gives its BFD
_QUEUE_SECONDS = 0.05
_SMALLEST_QUEUE_BYTES = 16_000  # TCP opens with ten segments
# An idle core wakes late, in a virtual machine by tenths of a millisecond. So the thread stays
# awake for this long before a frame is due, unless another could use its core.
_POLLING_SECONDS = 0.0006
_CORES = os.cpu_count() or 1
_PR_SET_TIMERSLACK = 29
_TUNSETIFF = 0x4004_54CA
_IFF_TAP_NO_PI = 0x1002
_IFREQ = struct.Struct("16sH22x")


@dataclass(slots=True, eq=False)
class DelayLine:
    """Each frame that the TAP `source` gives is passed to `send` after `delay_ns`.

    The delay may change at any time. Frames in flight keep their time, and none overtakes another.
    It falls no faster than half the time that passes, or a burst would overflow the next buffer.
    With `rate_bps`, frames first queue for a wire of that speed, which is busy until `busy_until`.
    BFD frames alone skip that queue, as in a router, and so overtake the frames that wait there.
    `age_ns` tells how long ago the source got its latest frame, which counts towards the delay.
    """

    source: int
    send: Callable[[bytes], object]
    delay_ns: int
    rate_bps: int | None = None
    age_ns: Callable[[], int] | None = None
    in_flight: deque[tuple[int, bytes]] = field(default_factory=deque)
    last_came: int = 0
    last_due: int = 0
    busy_until: int = 0

    def queue(self, now: int, size: int) -> int | None:
        """The nanoseconds until a frame of this size has been sent. None if it finds no room."""
        assert self.rate_bps
        wait = max(self.busy_until - now, 0) + size * 8 * 10**9 // self.rate_bps
        if wait * self.rate_bps > queue_bytes(self.rate_bps) * 8 * 10**9:
            return None
        self.busy_until = now + wait
        return wait


def queue_bytes(rate_bps: int) -> int:
    """How much may wait for a wire of this speed."""
    return max(round(rate_bps / 8 * _QUEUE_SECONDS), _SMALLEST_QUEUE_BYTES)


class DelayLines:
    """Carries the frames of any number of lines on one thread. Any thread may add or remove one."""

    def __init__(self) -> None:
        self._handlers: dict[int, Callable[[], None]] = {}
        # One entry for each line with frames in flight: when its first frame is due.
        self._schedule: list[tuple[int, int, DelayLine]] = []
        self._tie_breaker = itertools.count()
        self._poller = select.epoll()
        self._reading = threading.RLock()

    def add(self, line: DelayLine) -> None:
        """Begin to read a line's source."""
        self.watch(line.source, partial(self._receive, line))

    def watch(self, descriptor: int, handler: Callable[[], None]) -> None:
        """Have the thread call `handler` whenever there is something to read."""
        self._handlers[descriptor] = handler
        self._poller.register(descriptor, select.EPOLLIN)

    def remove(self, line: DelayLine) -> None:
        """Stop reading a line's source, which may then be closed. Frames in flight still arrive."""
        with self._reading:
            if self._handlers.pop(line.source, None):
                self._poller.unregister(line.source)

    def start(self) -> threading.Thread:
        """Start the thread, which ends with the process."""
        thread = threading.Thread(target=self._run, name="delay-lines", daemon=True)
        thread.start()
        return thread

    def _run(self) -> None:
        with suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), FORWARDING_NICENESS)
        favour_session(Path("/proc/self"))
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1))  # it is 50 µs otherwise
        load = os.open("/proc/loadavg", os.O_RDONLY)
        while True:
            timeout = self._deliver()
            if timeout is not None and timeout > _POLLING_SECONDS:
                timeout -= _POLLING_SECONDS
            elif timeout and _has_a_spare_core(load):
                timeout = 0
                os.sched_yield()
            if timeout != 0:
                # epoll rounds its timeout up to a millisecond; select on it keeps microseconds.
                select.select([self._poller], [], [], timeout)
            with self._reading:
                for descriptor, _ in self._poller.poll(0):
                    if handler := self._handlers.get(descriptor):
                        handler()

    def _receive(self, line: DelayLine) -> None:
        frames = []
        try:
            for _ in range(_BATCH):
                frames.append(os.read(line.source, MAX_FRAME))
        except BlockingIOError:
            pass
        except OSError:  # someone deleted the interface
            self.remove(line)
        in_flight, now = line.in_flight, time.monotonic_ns()
        # In a dense stream this thread is awake anyway, and asking would cost throughput.
        if line.age_ns and now - line.last_came > _PAUSE_NS:
            age = line.age_ns()
            now = time.monotonic_ns() - age
        due = max(now + line.delay_ns, line.last_due + (now - line.last_came) // 2)
        line.last_came, line.last_due = now, due
        was_empty = not in_flight
        for frame in frames:
            if line.rate_bps and frame.startswith(_BFD_MAC):
                bisect.insort(in_flight, (due, frame), lo=min(1, len(in_flight)))
                continue
            wait = line.queue(now, len(frame)) if line.rate_bps else 0
            if wait is not None and len(in_flight) < MAX_IN_FLIGHT:
                in_flight.append((due + wait, frame))
        if was_empty and in_flight:
            heapq.heappush(self._schedule, (in_flight[0][0], next(self._tie_breaker), line))

    def _deliver(self) -> float | None:
        """Send the frames that are due. Returns the seconds until the next, if there is one."""
        now = time.monotonic_ns()
        while self._schedule and self._schedule[0][0] <= now:
            line = heapq.heappop(self._schedule)[2]
            in_flight = line.in_flight
            while in_flight and in_flight[0][0] <= now:
                try:  # noqa: SIM105 (suppress() costs a tenth of the throughput here)
                    line.send(in_flight.popleft()[1])
                except OSError:  # that end is down
                    pass
            if in_flight:
                heapq.heappush(self._schedule, (in_flight[0][0], next(self._tie_breaker), line))
        if not self._schedule:
            return None
        return max(self._schedule[0][0] - time.monotonic_ns(), 0) / 1e9


def _has_a_spare_core(loadavg: int) -> bool:
    """Whether every thread of the machine that can run, this one too, has a core."""
    return int(os.pread(loadavg, 128, 0).split()[3].partition(b"/")[0]) <= _CORES


def open_tap(name: str) -> int:
    """Make a TAP device, which lasts until the descriptor that this returns is closed."""
    descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    try:
        fcntl.ioctl(descriptor, _TUNSETIFF, _IFREQ.pack(name.encode(), _IFF_TAP_NO_PI))
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def favour_session(process: Path) -> None:
    """Most kernels share time among sessions first, so `nice` alone counts only within one."""
    with suppress(OSError):
        (process / "autogroup").write_text(str(FORWARDING_NICENESS))

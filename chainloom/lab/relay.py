"""Link delay for kernels without netem.

Each end of a delayed link is a TAP device. The relay reads a frame from one end, holds it, and
writes it to the other. A TAP hands over whole frames, VLAN tag included, and its carrier is
ours to set, so an end taken down darkens the other as a pulled cable would.
"""

import fcntl
import heapq
import itertools
import os
import select
import socket
import struct
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from chainloom.lab.openvswitch import FORWARDING_NICENESS, favour_session

_TUNSETIFF = 0x4004_54CA
_TUNSETCARRIER = 0x4004_54E2
_SIOCGIFFLAGS = 0x8913
_IFF_UP = 0x1
_IFF_TAP_NO_PI = 0x1002
_RTMGRP_LINK = 1
_IFREQ = struct.Struct("16sH22x")

MAX_FRAME = 65_536
MAX_IN_FLIGHT = 20_000  # frames in one direction; beyond it they are lost, as in a full queue
_BATCH = 32


@dataclass(slots=True)
class _Direction:
    source: int
    sink: int
    delay_ns: int
    in_flight: deque[tuple[int, bytes]] = field(default_factory=deque)


class Relay:
    """Carries the frames of every link that was added, on one thread."""

    def __init__(self) -> None:
        self._by_name: dict[str, _Direction] = {}
        self._by_source: dict[int, _Direction] = {}
        # One entry for each direction with frames in flight: when its first frame is due.
        self._schedule: list[tuple[int, int, _Direction]] = []
        self._tie_breaker = itertools.count()
        self._link_events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._link_events.bind((0, _RTMGRP_LINK))
        self._link_events.setblocking(False)
        self._poller = select.epoll()
        self._poller.register(self._link_events, select.EPOLLIN)

    def add(self, interfaces: tuple[str, str], delay_ns: int) -> None:
        """Create the two ends of a link. Call it before `start`."""
        taps = [_open_tap(name) for name in interfaces]
        for name, source, sink in zip(interfaces, taps, reversed(taps), strict=True):
            self._by_name[name] = self._by_source[source] = _Direction(source, sink, delay_ns)
            self._poller.register(source, select.EPOLLIN)

    def set_delay(self, interfaces: tuple[str, str], delay_ns: int) -> None:
        """Frames already in flight keep their time, and later ones never overtake them."""
        for name in interfaces:
            self._by_name[name].delay_ns = delay_ns

    def start(self) -> None:
        threading.Thread(target=self._run, name="relay", daemon=True).start()

    def _run(self) -> None:
        with suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), FORWARDING_NICENESS)
        favour_session(Path("/proc/self"))
        while True:
            # epoll rounds its timeout up to a millisecond; select on it keeps microseconds.
            select.select([self._poller], [], [], self._deliver())
            for descriptor, events in self._poller.poll(0):
                if descriptor not in self._by_source:
                    self._mirror_carriers()
                elif events & select.EPOLLIN:
                    self._receive(self._by_source[descriptor])

    def _receive(self, direction: _Direction) -> None:
        in_flight = direction.in_flight
        due = time.monotonic_ns() + direction.delay_ns
        was_empty = not in_flight
        with suppress(BlockingIOError):
            for _ in range(_BATCH):
                frame = os.read(direction.source, MAX_FRAME)
                if len(in_flight) < MAX_IN_FLIGHT:
                    in_flight.append((due, frame))
        if was_empty and in_flight:
            heapq.heappush(self._schedule, (due, next(self._tie_breaker), direction))

    def _deliver(self) -> float | None:
        """Write the frames that are due. Returns the seconds until the next, if there is one."""
        now = time.monotonic_ns()
        while self._schedule and self._schedule[0][0] <= now:
            direction = heapq.heappop(self._schedule)[2]
            in_flight = direction.in_flight
            while in_flight and in_flight[0][0] <= now:
                try:  # noqa: SIM105 (suppress() costs a tenth of the throughput here)
                    os.write(direction.sink, in_flight.popleft()[1])
                except OSError:  # that end is down
                    pass
            if in_flight:
                heapq.heappush(
                    self._schedule, (in_flight[0][0], next(self._tie_breaker), direction)
                )
        if not self._schedule:
            return None
        return max(self._schedule[0][0] - time.monotonic_ns(), 0) / 1e9

    def _mirror_carriers(self) -> None:
        """Give each end a carrier exactly when the other end is up."""
        # The events only wake us: asking the interfaces cannot miss one lost to an overflow.
        with suppress(OSError):
            while self._link_events.recv(MAX_FRAME):
                pass
        for name, direction in list(self._by_name.items()):
            try:
                request = _IFREQ.pack(name.encode(), 0)
                flags = _IFREQ.unpack(fcntl.ioctl(self._link_events, _SIOCGIFFLAGS, request))[1]
            except OSError:  # someone deleted the interface
                flags = 0
                self._poller.unregister(self._by_name.pop(name).source)
            with suppress(OSError):
                fcntl.ioctl(direction.sink, _TUNSETCARRIER, struct.pack("i", flags & _IFF_UP))


def _open_tap(name: str) -> int:
    descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(descriptor, _TUNSETIFF, _IFREQ.pack(name.encode(), _IFF_TAP_NO_PI))
    return descriptor

"""The one thread that may change the controller's state, and the workers that wait for it."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from functools import partial
from typing import ParamSpec, TypeVar

from controller.control.loop import TICK_SECONDS, Event, Loop
from controller.discovery.frames import eth_type
from controller.openflow.events import ArrivalsCounted, Counters
from controller.rules.flows import LLDP
from controller.service import UnavailableError
from controller.values.network import FrameReceived

T = TypeVar("T")
P = ParamSpec("P")

STALLED_SECONDS = 5.0
# Switches without meters cannot limit a flood, so the queue does.
_MOST_FRAMES, _MOST_LLDP = 2_000, 20_000


class LoopThread:
    """Runs the loop, and lets other threads post events and calls to it."""

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self._inbox: queue.SimpleQueue[Event | Callable[[], None]] = queue.SimpleQueue()
        self._woken = threading.Event()
        self._thread: threading.Thread | None = None
        self._stepped_at = time.monotonic()
        self._shed = 0

    def start(self, loop: Loop) -> None:
        """Start running the loop."""
        self._stepped_at = time.monotonic()
        self._thread = threading.Thread(target=self._run, args=(loop,), name="loop", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """End the loop after its present step."""
        self.stopping.set()
        self.wake()
        if self._thread:
            self._thread.join(STALLED_SECONDS)

    def alive(self) -> bool:
        """Whether the thread runs."""
        return self._thread is not None and self._thread.is_alive()

    def stalled(self) -> bool:
        """Whether the loop has not finished a step for far longer than any should take."""
        return time.monotonic() > self._stepped_at + STALLED_SECONDS

    def wake(self) -> None:
        """Have the loop take a step soon."""
        self._woken.set()

    def post(self, event: Event) -> None:
        """Hand the loop an event. Frames are shed if it is far behind.

        Answers to routine polling wait for the next tick, since a step for each would keep the
        loop of a large network busy.
        """
        is_routine = isinstance(event, Counters | ArrivalsCounted)
        if isinstance(event, FrameReceived):
            is_routine = eth_type(event.data) == LLDP
            if self._inbox.qsize() > (_MOST_LLDP if is_routine else _MOST_FRAMES):
                self._shed += 1
                return
        self._inbox.put(event)
        if not is_routine:
            self.wake()

    def call(self, function: Callable[[], T]) -> T:
        """Run a quick function on the loop's thread, once earlier events have been handled."""
        result: Future[T] = Future()
        self._inbox.put(partial(_fulfil, result, function))
        self.wake()
        return self.wait_for(result)

    def wait_for(self, result: Future[T]) -> T:
        """Wait for what the loop is to deliver, unless the loop ends first."""
        while not wait([result], timeout=0.5).done:
            if not self.alive():
                raise UnavailableError("the controller has stopped")
        return result.result()

    def _run(self, loop: Loop) -> None:
        while not self.stopping.is_set():
            self._woken.wait(TICK_SECONDS)
            self._woken.clear()
            for item in [self._inbox.get() for _ in range(self._inbox.qsize())]:
                if callable(item):
                    item()
                else:
                    loop.handle(item)
            loop.shed = self._shed
            loop.step()
            self._stepped_at = time.monotonic()


class Worker(Executor):
    """Runs calls one after another. Unlike the standard pool, a call that hangs blocks no exit."""

    def __init__(self, name: str) -> None:
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Queue a call."""
        result: Future[T] = Future()
        self._calls.put(partial(_fulfil, result, partial(fn, *args, **kwargs)))
        return result

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the thread after the calls that are queued, and `wait` a while for that."""
        self._calls.put(None)
        if wait:
            self._thread.join(STALLED_SECONDS)

    def _run(self) -> None:
        while call := self._calls.get():
            call()
            del call  # or its arguments would live until the next


def _fulfil(result: Future[T], function: Callable[[], T]) -> None:
    try:
        result.set_result(function())
    except Exception as error:
        result.set_exception(error)

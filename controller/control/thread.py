"""The one thread that may change the controller's state. Everything else queues for it."""

import logging
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from controller.control.loop import TICK_SECONDS, Loop
from controller.discovery.frames import eth_type
from controller.openflow.events import Event
from controller.rules.flows import LLDP
from controller.service import UnavailableError
from controller.values.network import FrameReceived

log = logging.getLogger(__name__)
T = TypeVar("T")

# Switches without meters cannot limit a flood, so the queue does.
_MOST_FRAMES, _MOST_LLDP = 2_000, 20_000


class Owner:
    def __init__(self, loop: Loop) -> None:
        self.stopping = threading.Event()
        self._loop = loop
        self._inbox: queue.SimpleQueue[Event | Callable[[], None]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="owner", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self.stopping.set()
        self._thread.join()

    def alive(self) -> bool:
        return self._thread.is_alive()

    def post(self, event: Event) -> None:
        if isinstance(event, FrameReceived):
            room = _MOST_LLDP if eth_type(event.data) == LLDP else _MOST_FRAMES
            if self._inbox.qsize() > room:
                self._loop.shed += 1
                return
        self._inbox.put(event)

    def call(self, function: Callable[[], T]) -> T:
        """Run `function` on the owner's thread, once earlier events have taken effect."""
        result: Future[T] = Future()

        def run() -> None:
            try:
                result.set_result(function())
            except Exception as error:
                result.set_exception(error)

        self._inbox.put(run)
        while not wait([result], timeout=0.5).done:
            if not self.alive():
                raise UnavailableError("the controller has stopped")
        return result.result()

    def _run(self) -> None:
        while not self.stopping.is_set():
            try:
                batch = [self._inbox.get(timeout=TICK_SECONDS)]
            except queue.Empty:
                batch = []
            batch += [self._inbox.get() for _ in range(self._inbox.qsize())]
            for item in batch:
                if not callable(item):
                    self._guarded(self._loop.handle, item)
            self._guarded(self._loop.react)
            for item in batch:
                if callable(item):
                    item()
            self._guarded(self._loop.keep_house)
            self._guarded(self._loop.react)

    @staticmethod
    def _guarded(function: Callable[..., None], *arguments: object) -> None:
        """The switches keep their rules; an error in one step must not end the later ones."""
        try:
            function(*arguments)
        except Exception:
            log.exception("unexpected error; going on")

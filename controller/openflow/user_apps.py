"""Runs users' own os-ken or Ryu apps beside Chainloom's, where they cannot hold it up.

They get their events from one thread, through a backlog that no switch's thread waits for.
On Ryu that thread also runs the eventlet hub, and with it all of their green threads.
"""

import contextlib
import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from controller.openflow import framework, green
from controller.openflow.app_loader import AppLoader
from controller.openflow.framework import app_manager, hub, ofp_event
from controller.service import RequestError
from controller.settings import Settings

log = logging.getLogger(__name__)

BACKLOG_BYTES = 64 << 20
_BYTES_PER_EVENT = 2_000  # what the objects of a parsed message take, roughly
_START_SECONDS = 30
_STOP_SECONDS = 2
_WARN_EVERY_SECONDS = 60


class UserApps:
    """The apps of `serve --app`. With none, it does nothing and starts no thread."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._lock = threading.Lock()
        self._backlog: deque[tuple[Callable[[], Any], str, int]] = deque()
        self._backlog_bytes = 0
        self._warn_at = 0.0
        self._bell: socket.socket | None = None  # eventlet's queues do not cross threads
        self._started: Future[None] = Future()
        # A daemon, as are then the threads that apps start.
        self._thread = threading.Thread(target=self._run, name="apps", daemon=True)

    def start(self) -> None:
        """Return once every app has started. Raises RequestError if one cannot."""
        if not self._settings.apps:
            return
        self._bell, self._bell_receiver = socket.socketpair()
        self._bell.setblocking(False)
        self._thread.start()
        try:
            failure = self._started.exception(_START_SECONDS)
        except TimeoutError:
            names = ", ".join(self._settings.apps)
            failure = RequestError(f"app {names}: still starting after {_START_SECONDS} s")
        if failure:
            self.stop()
            raise failure

    def stop(self) -> None:
        """Call the apps' `stop` and `close`, and leave behind any that takes too long."""
        if self._bell:
            self._bell.close()
            self._thread.join(_STOP_SECONDS)
            app_manager.SERVICE_BRICKS.clear()

    def post(self, make_event: Callable[[], Any], state: str, size: int) -> None:
        """Queue an event without waiting. One with no `size`, a change of state, is never lost."""
        if not self._bell:
            return
        cost = size + _BYTES_PER_EVENT
        with self._lock:
            if size and self._backlog_bytes + cost > BACKLOG_BYTES:
                if time.monotonic() >= self._warn_at:
                    self._warn_at = time.monotonic() + _WARN_EVERY_SECONDS
                    log.warning("an app does not keep up, so the apps are missing messages")
                return
            self._backlog_bytes += cost
            self._backlog.append((make_event, state, cost))
            is_first = len(self._backlog) == 1
        if is_first:
            with contextlib.suppress(OSError):  # ringing already, or stopped
                self._bell.send(b"!")

    def _run(self) -> None:
        loader = AppLoader()
        with contextlib.ExitStack() as cleanup:
            bell = cleanup.enter_context(self._bell_receiver)
            try:
                if framework.NAME == "ryu":
                    bell = cleanup.enter_context(green.as_green(bell))
                    cleanup.enter_context(green.yielding_sleep())
                cleanup.callback(_close, loader)
                loader.launch(self._settings.apps)
                if framework.NAME == "ryu":
                    address = self._settings.apps_http
                    cleanup.enter_context(green.serving_rest(loader.contexts.values(), address))
            except BaseException as error:
                self._started.set_exception(error)
                return
            self._started.set_result(None)
            while bell.recv(4096):
                self._deliver(loader.applications[ofp_event.NAME])

    def _deliver(self, source: Any) -> None:
        while self._backlog:
            with self._lock:
                make_event, state, cost = self._backlog.popleft()
                self._backlog_bytes -= cost
            try:
                if ev := make_event():
                    source.send_event_to_observers(ev, state)  # waits for an app that is behind
            except Exception:
                log.exception("cannot give a message to the apps")


def _close(loader: AppLoader) -> None:
    """Side by side, so that an app whose threads never end keeps no other from closing."""

    def close(app: Any) -> None:
        app.stop()
        app.close()

    apps = list(loader.applications.values())
    hub.joinall([hub.spawn(close, app) for app in apps])
    for context in loader.contexts.values():
        if context not in apps and hasattr(context, "close"):
            context.close()

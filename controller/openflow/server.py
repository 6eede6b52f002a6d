"""Listens for switches, and starts and stops the Ryu apps that talk to them."""

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from controller.openflow import framework
from controller.openflow.events import Event
from controller.openflow.tls import LockedTlsSocket, server_context
from controller.service import RequestError
from controller.settings import Settings

log = logging.getLogger(__name__)

_TLS_HANDSHAKE_SECONDS = 10
_STOP_SECONDS = 2


class OpenFlowServer:
    """Accepts switches, and reports them through `emit`, from a thread for each switch."""

    def __init__(self, settings: Settings, emit: Callable[[Event], None]) -> None:
        self._settings = settings
        self._emit = emit
        self._stopping = threading.Event()
        self._cleanup = contextlib.ExitStack()
        self._switches: dict[Any, threading.Thread] = {}  # by socket
        self._thread = threading.Thread(target=self._accept, name="openflow", daemon=True)

    def start(self) -> None:
        """Return once switches can connect. Raises RequestError if the settings do not work."""
        framework.use(self._settings.framework)
        # These derive from the framework's classes, so they can be imported only now.
        from controller.openflow.datapath import Datapath, Dispatcher
        from controller.openflow.user_apps import UserApps

        apps = UserApps(self._settings)
        self._new_datapath = partial(Datapath, dispatcher=Dispatcher(self._emit, apps.post))
        self._tls = self._settings.tls and server_context(self._settings.tls)
        with contextlib.ExitStack() as cleanup:
            self._listener = cleanup.enter_context(self._listen())
            apps.start()
            cleanup.callback(apps.stop)
            cleanup.callback(self._disconnect)
            self._thread.start()
            self._cleanup = cleanup.pop_all()

    def stop(self) -> None:
        """Disconnect the switches, which keep their rules, then stop users' apps."""
        self._stopping.set()
        self._cleanup.close()

    def alive(self) -> bool:
        """Whether switches can still connect."""
        return self._thread.is_alive()

    def _listen(self) -> socket.socket:
        host, port = self._settings.openflow_host, self._settings.openflow_port
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            return socket.create_server((host, port), family=family, backlog=1024)
        except OSError as error:
            raise RequestError(f"cannot listen for switches on {host}:{port}: {error}") from error

    def _accept(self) -> None:
        while not self._stopping.is_set():
            try:
                connection = self._listener.accept()
                threading.Thread(
                    target=self._serve, args=connection, name="openflow-receive", daemon=True
                ).start()
            except (OSError, RuntimeError):  # out of descriptors or threads, or stopping
                self._stopping.wait(0.05)

    def _serve(self, sock: Any, address: tuple[str, int]) -> None:
        try:
            if self._tls:
                sock.settimeout(_TLS_HANDSHAKE_SECONDS)
                sock = LockedTlsSocket(self._tls.wrap_socket(sock, server_side=True))
            self._switches[sock] = threading.current_thread()
            if not self._stopping.is_set():
                self._new_datapath(sock, address).serve()
        except Exception as error:
            log.warning("dropped the OpenFlow connection from %s: %s", address[0], error)
        finally:
            self._switches.pop(sock, None)
            sock.close()

    def _disconnect(self) -> None:
        threads = {self._listener: self._thread, **self._switches}
        for sock in threads:
            with contextlib.suppress(OSError, ValueError):
                sock.shutdown(socket.SHUT_RDWR)
        deadline = time.monotonic() + _STOP_SECONDS
        for thread in threads.values():
            thread.join(max(0.0, deadline - time.monotonic()))

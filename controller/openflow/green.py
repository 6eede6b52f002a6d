"""What apps on Ryu expect of eventlet, confined to the one thread that runs them.

ryu-manager patches the whole standard library, which would make Chainloom's threads green too.
"""

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Iterable, Iterator
from importlib import import_module
from typing import Any

from controller.openflow.framework import hub
from controller.service import RequestError

log = logging.getLogger(__name__)


def as_green(sock: socket.socket) -> Any:
    """Take over a socket, as one that lets other green threads run while it waits."""
    return import_module("eventlet.green.socket").socket(fileno=sock.detach())


@contextlib.contextmanager
def yielding_sleep() -> Iterator[None]:
    """Make `time.sleep` yield to green threads in this thread alone, and refuse wider patches."""
    thread, real_sleep = threading.get_ident(), time.sleep

    def sleep(seconds: float) -> None:
        (hub.sleep if threading.get_ident() == thread else real_sleep)(seconds)

    def refuse(*_: object, **__: object) -> None:
        log.warning("an app asked eventlet to patch the standard library, which is not done")

    patches = [
        (time, "sleep", sleep),
        (import_module("eventlet"), "monkey_patch", refuse),
        (hub, "patch", refuse),
    ]
    with contextlib.ExitStack() as undo:
        for module, name, replacement in patches:
            undo.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, replacement)
        yield


@contextlib.contextmanager
def serving_rest(contexts: Iterable[object], address: tuple[str, int]) -> Iterator[None]:
    """Serve Ryu's `WSGIApplication`, if an app has asked for it among its contexts."""
    kind = import_module("ryu.app.wsgi").WSGIApplication
    routes = next((context for context in contexts if isinstance(context, kind)), None)
    if routes is None:
        yield
        return
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    try:
        listener = as_green(socket.create_server(address, family=family))
    except OSError as error:
        where = f"{address[0]}:{address[1]}"
        raise RequestError(f"cannot serve the apps on {where}: {error}; see --app-http") from error
    log.info("the apps' REST routes are on %s, port %d", *listener.getsockname()[:2])
    serve = import_module("eventlet.wsgi").server
    with listener:
        server = hub.spawn(serve, listener, routes, log=logging.getLogger("eventlet.wsgi"))
        yield
        hub.kill(server)

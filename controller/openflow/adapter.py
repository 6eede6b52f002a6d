"""The Ryu app, on os-ken or on Ryu itself. No other module imports either.

Ryu runs on eventlet. Its hub gets one native thread and nothing is monkey-patched, so the
controller's own threads stay real and solving never holds up a switch.
"""

import contextlib
import logging
import socket
import threading
import warnings
from collections import deque
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from typing import Any

from controller.openflow.codec import Codec
from controller.openflow.connection import Connection
from controller.openflow.events import Event
from controller.openflow.tls import LockedTlsSocket, server_context
from controller.service import RequestError
from controller.settings import Settings

log = logging.getLogger(__name__)

_HANDSHAKE_SECONDS = 10
_MESSAGES = (
    "PacketIn PortStatus FlowRemoved ErrorMsg EchoReply BarrierReply DescStatsReply FlowStatsReply "
    "AggregateStatsReply PortStatsReply GroupDescStatsReply MeterConfigStatsReply "
    "MeterFeaturesStatsReply"
)


@cache  # the app is registered once, however many servers a process starts
def _load(framework: str) -> SimpleNamespace:
    package = framework.replace("-", "_")
    modules = {"socket": "socket", "ssl": "ssl"}
    try:
        with warnings.catch_warnings(action="ignore"):
            if framework == "ryu":
                # Ryu imports this name, which eventlet has dropped and only its web server uses.
                vars(import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", None)
                modules = {name: f"eventlet.green.{name}" for name in modules}
            # The manager comes first, or the import is circular.
            for name in ("base.app_manager", "lib.hub", "ofproto.ofproto_protocol"):
                modules[name.partition(".")[2]] = f"{package}.{name}"
            for name in ("controller", "handler", "ofp_event", "ofp_handler"):
                modules[name] = f"{package}.controller.{name}"
            ryu = SimpleNamespace(**{name: import_module(path) for name, path in modules.items()})
    except ImportError as error:
        hint = "; run deploy/install-ryu.sh" if framework == "ryu" else ""
        raise RequestError(f"{framework} is not installed ({error}){hint}") from error
    _register_app(ryu)
    return ryu


def _register_app(ryu: SimpleNamespace) -> None:
    """The framework's handshake, plus one handler. It runs in each switch's own receive loop."""
    events = [getattr(ryu.ofp_event, f"EventOFP{name}") for name in _MESSAGES.split()]

    def on_message(_: object, event: Any) -> None:
        if connection := event.msg.datapath.connection:
            connection.receive(event.msg)

    listening = ryu.handler.set_ev_handler(events, ryu.handler.MAIN_DISPATCHER)
    ryu.ofproto_protocol.set_app_supported_versions([4])
    app = type("Chainloom", (ryu.ofp_handler.OFPHandler,), {"on_message": listening(on_message)})()
    ryu.app_manager.register_app(app)


class OpenFlowServer:
    """Accepts switches, and reports them through `emit` from the framework's threads."""

    def __init__(self, settings: Settings, emit: Callable[[Event], None]) -> None:
        self._settings = settings
        self._emit = emit
        self._calls: deque[Callable[[], object]] = deque()
        self._sockets: set[Any] = set()
        self._started = threading.Event()
        self._failure: Exception | None = None
        # A daemon, as are the threads that os-ken starts from it.
        self._thread = threading.Thread(target=self._run, name="openflow", daemon=True)
        self._bell, self._bell_receiver = socket.socketpair()
        self._bell.setblocking(False)

    def start(self) -> None:
        self._thread.start()
        self._started.wait()
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        for sock in list(self._sockets):
            self._call(lambda sock=sock: _shut(sock))  # type: ignore[misc]
        self._bell.close()
        self._thread.join(2)

    def alive(self) -> bool:
        return self._thread.is_alive()

    def _call(self, function: Callable[[], object]) -> None:
        """Run `function` on the framework's side; eventlet's queues are not thread-safe."""
        if self._settings.framework != "ryu":
            function()
            return
        self._calls.append(function)
        with contextlib.suppress(OSError):  # a full bell is already ringing
            self._bell.send(b"!")

    def _run(self) -> None:
        try:
            self._ryu = ryu = _load(self._settings.framework)
            self._codec = Codec(ryu.ofproto_protocol.ProtocolDesc(4))
            self._tls = self._settings.tls and server_context(ryu.ssl, self._settings.tls)
            ryu.hub.spawn(self._accept, self._listen())
        except Exception as error:
            self._failure = error
            return
        finally:
            self._started.set()
        with ryu.socket.socket(fileno=self._bell_receiver.detach()) as bell:
            while bell.recv(4096):
                while self._calls:
                    self._calls.popleft()()

    def _listen(self) -> Any:
        host, port = self._settings.openflow_host, self._settings.openflow_port
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            bound = socket.create_server((host, port), family=family, backlog=1024)
        except OSError as error:
            raise RequestError(f"cannot listen for switches on {host}:{port}: {error}") from error
        listener = self._ryu.socket.socket(fileno=bound.detach())
        self._sockets.add(listener)
        return listener

    def _accept(self, listener: Any) -> None:
        with listener:
            while self._bell.fileno() >= 0:
                try:
                    self._ryu.hub.spawn(self._serve, *listener.accept())
                except OSError:
                    self._ryu.hub.sleep(0.05)

    def _serve(self, sock: Any, address: tuple[str, int]) -> None:
        try:
            if self._tls:
                sock.settimeout(_HANDSHAKE_SECONDS)
                sock = self._tls.wrap_socket(sock, server_side=True)
                if self._settings.framework != "ryu":
                    sock = LockedTlsSocket(sock)
            self._sockets.add(sock)
            self._converse(self._ryu.controller.Datapath(sock, address))
        except Exception as error:
            log.warning("dropped the OpenFlow connection from %s: %s", address[0], error)
        finally:
            self._sockets.discard(sock)
            sock.close()

    def _converse(self, datapath: Any) -> None:
        """In place of `Datapath.serve`, which in os-ken never returns for a silent switch."""
        hub = self._ryu.hub
        # A slow switch must not block the others; echoes find a dead one.
        datapath.socket.settimeout(None)
        datapath.send_q, datapath._send_q_sem = hub.Queue(), hub.Semaphore(2**30)
        datapath.connection = None
        set_state = datapath.set_state

        def on_state(state: str) -> None:
            set_state(state)
            if state == self._ryu.handler.MAIN_DISPATCHER and datapath.connection is None:
                datapath.connection = Connection(
                    datapath.id,
                    self._codec,
                    write=lambda data: self._call(lambda: datapath.send(data)),
                    close=lambda: self._call(lambda: _shut(datapath.socket)),
                    emit=self._emit,
                )
                datapath.connection.open(datapath.ports)

        datapath.set_state = on_state
        hub.spawn(datapath._send_loop)
        datapath.send_msg(self._codec.parser.OFPHello(datapath))
        try:
            datapath._recv_loop()
        finally:
            datapath.send(b"", close_socket=True)
            if datapath.connection:
                datapath.connection.closed()


def _shut(sock: Any) -> None:
    with contextlib.suppress(OSError, ValueError):
        sock.shutdown(socket.SHUT_RDWR)

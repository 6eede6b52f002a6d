"""Real TCP and UDP between two hosts, with both ends in this process."""

import random
import secrets
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, Literal, NamedTuple, Self

from chainloom.lab.hosts import Host

Protocol = Literal["tcp", "udp"]


def new_marker() -> bytes:
    """A payload by which one packet can be recognised anywhere, after a NAT too."""
    return b"<<%s>>" % secrets.token_hex(8).encode()


class Exchange(NamedTuple):
    """A request and its reply. `seen_from` is the client's address as the server saw it."""

    request: bytes
    reply: bytes
    seen_from: str
    forward_seconds: float
    reply_seconds: float


class Conversation:
    """A connection, or a UDP flow, to a port of the server. Silence raises TimeoutError."""

    def __init__(
        self,
        client: Host,
        server: Host,
        protocol: Protocol,
        port: int,
        *,
        ipv6: bool = False,
        timeout: float = 10.0,
    ) -> None:
        family = socket.AF_INET6 if ipv6 else socket.AF_INET
        kind = socket.SOCK_STREAM if protocol == "tcp" else socket.SOCK_DGRAM
        address = (server.address6 if ipv6 else server.address, port)
        self.protocol = protocol
        with ExitStack() as sockets:
            self.server = sockets.enter_context(server.socket(family, kind))
            self.client = sockets.enter_context(client.socket(family, kind))
            self.server.settimeout(timeout)
            self.client.settimeout(timeout)
            if protocol == "tcp":
                self.server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                self.server.bind(address)
                self.server.listen()
                self.client.connect(address)
                with self.server as listener:
                    self.server = sockets.enter_context(listener.accept()[0])
                self.server.settimeout(timeout)
            else:
                self.server.bind(address)
                self.client.connect(address)
            self._sockets = sockets.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._sockets.close()

    def exchange(self, padding: bytes = b"") -> Exchange:
        """Send a marked request and a marked reply, each followed by `padding`."""
        request, reply = new_marker(), new_marker()
        started = time.perf_counter()
        self.client.sendall(request + padding)
        peer = self._expect(self.server, request + padding)
        arrived = time.perf_counter()
        if self.protocol == "tcp":
            self.server.sendall(reply + padding)
        else:
            self.server.sendto(reply + padding, peer)
        self._expect(self.client, reply + padding)
        return Exchange(request, reply, peer[0], arrived - started, time.perf_counter() - arrived)

    def transfer(self, size: int, *, download: bool = False) -> bool:
        """Send `size` random bytes over TCP, and say whether exactly those arrived."""
        sender, receiver = (self.server, self.client) if download else (self.client, self.server)
        data = random.Random(size).randbytes(size)
        with ThreadPoolExecutor(1) as pool:
            sent = pool.submit(_send, sender, data)
            received = _receive(receiver, size)
            sent.result()
        return received == data

    def _expect(self, end: socket.socket, payload: bytes) -> Any:
        """Wait for this payload, and return its sender's socket address."""
        if self.protocol == "tcp":
            if _receive(end, len(payload)) != payload:
                raise ConnectionError("the bytes that arrived are not those that were sent")
            return end.getpeername()
        while True:  # a late datagram of an earlier exchange may come first
            data, peer = end.recvfrom(65_536)
            if data == payload:
                return peer


def _send(end: socket.socket, data: bytes) -> None:
    """Unlike `sendall`, times out on a stall and not on the whole."""
    rest = memoryview(data)
    while rest:
        rest = rest[end.send(rest) :]


def _receive(end: socket.socket, size: int) -> bytes:
    data = bytearray()
    while len(data) < size and (chunk := end.recv(min(size - len(data), 1 << 20))):
        data += chunk
    return bytes(data)

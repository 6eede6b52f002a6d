"""TLS for OpenFlow, with a certificate required of every switch."""

import select
import socket
import ssl
import threading
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from controller.service import RequestError
from controller.settings import Tls

T = TypeVar("T")


def server_context(files: Tls) -> ssl.SSLContext:
    """The context for accepting switches. Raises RequestError if a file cannot be used."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        context.load_cert_chain(files.certificate, files.key)
        context.load_verify_locations(files.authority)
    except OSError as error:
        names = f"{files.key}, {files.certificate} and {files.authority}"
        raise RequestError(f"cannot load the TLS files {names}: {error}") from error
    return context


class LockedTlsSocket:
    """A TLS socket that one thread may read while another writes, which OpenSSL forbids."""

    def __init__(self, sock: ssl.SSLSocket) -> None:
        sock.setblocking(False)
        self._sock = sock
        self._lock = threading.Lock()
        self.setsockopt = sock.setsockopt
        self.close = sock.close

    def settimeout(self, _: float | None) -> None:
        """Calls always wait."""

    def shutdown(self, how: int) -> None:
        """End the connection, and wake the threads that wait on it."""
        socket.socket.shutdown(self._sock, how)  # the subclass's would drop the TLS state

    def recv(self, size: int) -> bytes:
        """Wait for some bytes; none mean that the connection has ended."""
        return self._retry(partial(self._sock.recv, size))

    def sendall(self, data: bytes) -> None:
        """Send everything, holding the lock only while OpenSSL works."""
        rest = memoryview(data)
        while rest:
            rest = rest[self._retry(partial(self._sock.send, rest)) :]

    def _retry(self, call: Callable[[], T]) -> T:
        while True:
            try:
                with self._lock:
                    return call()
            except ssl.SSLWantReadError:
                wanted = select.POLLIN
            except ssl.SSLWantWriteError:
                wanted = select.POLLOUT
            poll = select.poll()
            poll.register(self._sock, wanted)
            poll.poll(1000)

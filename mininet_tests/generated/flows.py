"""Real TCP and UDP. Each flow goes on trying until it is complete or is cancelled."""

import asyncio
import itertools
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from random import Random

from mininet_tests.generated.building import Network
from mininet_tests.generated.scenario import Flow, Load

_RETRY_SECONDS = 0.2
_SEGMENTS = 5
_LOAD_BYTES = 1_200  # of a datagram


async def send(network: Network, flow: Flow, mtu: int) -> None:
    """Return once small and full-size packets have carried their data both ways."""
    with _sockets(network, flow) as (client, server, address):
        if flow.protocol == "tcp":
            await _stream(client, server, address, Random(flow.port).randbytes(_SEGMENTS * mtu))
        else:
            await _datagrams(client, server, address, mtu - (28 if flow.version == 4 else 48))


async def fill(network: Network, load: Load, arrived: Callable[[int], None]) -> None:
    """Send to the server until cancelled, and tell `arrived` of the bytes that it gets."""
    loop = asyncio.get_running_loop()

    async def receive(server: socket.socket) -> None:
        while data := await loop.sock_recv(server, 65536):
            arrived(len(data))

    with _sockets(network, load.flow) as (client, server, address), ExitStack() as stack:
        if load.flow.protocol == "tcp":
            server.listen()
            await loop.sock_connect(client, address)
            server = stack.enter_context((await loop.sock_accept(server))[0])
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(receive(server))
            while load.flow.protocol == "tcp":
                await loop.sock_sendall(client, bytes(65536))
            started, datagrams_a_second = time.monotonic(), 2 * load.mbps * 1e6 / 8 / _LOAD_BYTES
            for number in itertools.count():
                await asyncio.sleep(started + number / datagrams_a_second - time.monotonic())
                await loop.sock_sendto(client, bytes(_LOAD_BYTES), address)


@contextmanager
def _sockets(network: Network, flow: Flow) -> Iterator[tuple[socket.socket, socket.socket, tuple]]:
    """The client's and the server's, both bound, and the server's address."""
    family = socket.AF_INET if flow.version == 4 else socket.AF_INET6
    kind = socket.SOCK_STREAM if flow.protocol == "tcp" else socket.SOCK_DGRAM
    address = flow.server.address(flow.version), flow.port
    with (
        network.socket(flow.client, family, kind) as client,
        network.socket(flow.server, family, kind) as server,
    ):
        client.bind((flow.client.address(flow.version), flow.client_port))
        server.bind(address)
        yield client, server, address


async def _stream(
    client: socket.socket, listener: socket.socket, address: tuple[str, int], data: bytes
) -> None:
    loop = asyncio.get_running_loop()
    listener.listen()
    await loop.sock_connect(client, address)
    with (await loop.sock_accept(listener))[0] as server:
        for sender, receiver in ((client, server), (server, client)):
            sending = asyncio.ensure_future(loop.sock_sendall(sender, data))
            try:
                received = b""
                while len(received) < len(data) and (part := await loop.sock_recv(receiver, 65536)):
                    received += part
            finally:
                sending.cancel()
            if received != data:
                raise ConnectionError("the bytes that arrived are not those that were sent")


async def _datagrams(
    client: socket.socket, server: socket.socket, address: tuple[str, int], most: int
) -> None:
    loop, serials = asyncio.get_running_loop(), itertools.count()

    def echo() -> None:
        with suppress(OSError):  # such as no route back, which the client sees as a loss
            server.sendto(*server.recvfrom(65536))

    async def is_echoed(size: int) -> bool:
        # The serial number tells each try from the others in a capture.
        client.sendto((b"%08d" % next(serials)).ljust(size, b"."), address)
        with suppress(TimeoutError):
            async with asyncio.timeout(_RETRY_SECONDS):
                while True:
                    data, sender = await loop.sock_recvfrom(client, 65536)
                    if len(data) == size and sender[:2] == address:
                        return True
        return False

    loop.add_reader(server, echo)
    try:
        for size in (32, most):
            while not await is_echoed(size):
                pass
    finally:
        loop.remove_reader(server)

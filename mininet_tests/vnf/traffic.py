"""Real traffic between the rig's client and server."""

import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from mininet_tests.vnf.rig import CLIENT, DEADLINE, FAMILY, SERVER, Rig


def forget_cached_flows(lab) -> None:
    """Open vSwitch confirms a rule a moment before its datapath stops using the old one."""
    lab.sandbox.run("ovs-appctl", "revalidator/purge")


@contextmanager
def udp_pair(rig: Rig, version: int = 4, port: int | None = None):
    """A client socket connected to a bound server socket."""
    with (
        rig.socket("client", FAMILY[version], socket.SOCK_DGRAM) as client,
        rig.socket("server", FAMILY[version], socket.SOCK_DGRAM) as server,
    ):
        server.bind((SERVER[version], port or rig.free_port()))
        client.connect(server.getsockname())
        yield client, server


@contextmanager
def tcp_pair(rig: Rig, version: int = 4, *, from_outside: bool = False):
    """The opening and the accepted end of a connection."""
    opener, listener_host = ("server", "client") if from_outside else ("client", "server")
    with (
        rig.socket(opener, FAMILY[version], socket.SOCK_STREAM) as near,
        rig.socket(listener_host, FAMILY[version], socket.SOCK_STREAM) as listener,
    ):
        listener.bind(((CLIENT if from_outside else SERVER)[version], rig.free_port()))
        listener.listen()
        near.connect(listener.getsockname())
        with listener.accept()[0] as far:
            far.settimeout(DEADLINE)
            yield near, far


def assert_carries(near: socket.socket, far: socket.socket, size: int = 200_000) -> None:
    """Full-size segments arrive intact, each way."""
    data = random.Random(size).randbytes(size)
    with ThreadPoolExecutor(1) as pool:
        for sender, receiver in ((near, far), (far, near)):
            sending = pool.submit(sender.sendall, data)
            with receiver.makefile("rb") as stream:
                assert stream.read(size) == data
            sending.result()


def round_trip(rig: Rig, version: int = 4, payload: bytes = b"hello") -> str:
    """Echo a datagram, and give the address that the server saw."""
    with udp_pair(rig, version) as (client, server):
        client.send(payload)
        received, sender = server.recvfrom(65535)
        server.sendto(received, sender)
        assert client.recv(65535) == payload
        return sender[0]


@contextmanager
def lossless_stream(rig: Rig):
    """Echo numbered datagrams all the while; a lost one fails the test."""
    stop, flowing = threading.Event(), threading.Event()

    def echo(client: socket.socket, server: socket.socket) -> None:
        number = 0
        while not stop.wait(0.001):
            number += 1
            client.send(number.to_bytes(4))
            server.sendto(*server.recvfrom(4))
            assert client.recv(4) == number.to_bytes(4)
            flowing.set()

    with udp_pair(rig) as pair, ThreadPoolExecutor(1) as pool:
        echoed = pool.submit(echo, *pair)
        try:
            assert flowing.wait(DEADLINE)
            yield
        finally:
            stop.set()
        echoed.result()

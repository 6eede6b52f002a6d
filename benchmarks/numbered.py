"""Counts what a fault costs a steady stream of packets."""

import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from chainloom.lab.capture import SO_RCVBUFFORCE
from chainloom.lab.hosts import Host
from chainloom.lab.traffic import Conversation

_SECONDS = 2
_ECHO_RATE = 100


def lost_packets(
    client: Host, server: Host, port: int, rate: int, fault: Callable[[], None]
) -> int:
    """Send numbered packets one way for two seconds, with the fault after the first half second."""
    with Conversation(client, server, "udp", port) as talk:
        talk.exchange()
        talk.server.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 32 << 20)
        trigger = threading.Timer(0.5, fault)
        trigger.start()
        began = time.monotonic()
        for number in range(rate * _SECONDS):
            time.sleep(max(0.0, began + number / rate - time.monotonic()))
            talk.client.send(number.to_bytes(4))
        trigger.join()
        arrived = set()
        talk.server.settimeout(0.5)
        with suppress(TimeoutError):
            while True:
                arrived.add(talk.server.recv(64))
    return sum(number.to_bytes(4) not in arrived for number in range(rate * _SECONDS))


def outage_seconds(
    client: Host, server: Host, port: int, fault: Callable[[], None], limit_seconds: float
) -> float:
    """Cause the fault, then send numbered packets until half a second's worth have come back.

    Gives those without an echo, as time. An outage that does not end counts as `limit_seconds`.
    """
    echoed: set[bytes] = set()
    with Conversation(client, server, "udp", port) as talk:
        talk.exchange()
        fault()
        began = time.monotonic()
        for number in range(round(limit_seconds * _ECHO_RATE)):
            talk.client.send(number.to_bytes(4))
            while (left := began + (number + 1) / _ECHO_RATE - time.monotonic()) > 0:
                for end in select.select([talk.client, talk.server], [], [], left)[0]:
                    data, peer = end.recvfrom(64)
                    if end is talk.server:
                        end.sendto(data, peer)
                    else:
                        echoed.add(data)
            if len(echoed) >= _ECHO_RATE / 2:
                return (int.from_bytes(max(echoed)) + 1 - len(echoed)) / _ECHO_RATE
    return limit_seconds

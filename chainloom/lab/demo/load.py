"""Traffic that rises and falls, so that the page and Prometheus have something to show."""

import math
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from chainloom.lab.hosts import Host
from chainloom.lab.traffic import Conversation

PORT = 7001
_TICK_SECONDS = 0.05
_PEAK_PACKETS_A_TICK = 8
_PERIOD_SECONDS = 60
_REQUEST, _REPLY = bytes(200), bytes(1200)


def keep_flowing(pairs: Sequence[tuple[Host, Host]], check: Callable[[], None]) -> None:
    """Send UDP between each client and server, whatever is lost, until `check` raises."""
    with ExitStack() as stack:
        talks = [stack.enter_context(Conversation(*pair, "udp", PORT, timeout=0)) for pair in pairs]
        while True:
            check()
            for index, talk in enumerate(talks):
                phase = 2 * math.pi * (time.monotonic() / _PERIOD_SECONDS + index / len(talks))
                _send(talk.client, round(_PEAK_PACKETS_A_TICK * (0.6 + 0.4 * math.sin(phase))))
                _answer(talk.server)
            time.sleep(_TICK_SECONDS)


def _send(client: socket.socket, count: int) -> None:
    with suppress(OSError):
        for _ in range(count):
            client.send(_REQUEST)
        while client.recv(len(_REPLY)):
            pass


def _answer(server: socket.socket) -> None:
    with suppress(OSError):
        while True:
            server.sendto(_REPLY, server.recvfrom(len(_REQUEST))[1])

"""Tells a subnet's broadcast from unicast IP in a broadcast frame, which would skip its chain.

Nobody tells the controller the subnets. 10.0.2.63 is a broadcast address on a /26 and a host's
on a /24, so a frame for it is flooded only once no host has answered for it.
"""

from collections import deque
from collections.abc import Container
from ipaddress import IPv4Address
from typing import NamedTuple

from controller.discovery import frames
from controller.discovery.seeking import Seeker
from controller.values.network import Address, End

_MOST_WAITING = 200
_PATIENCE_SECONDS = 2.0


class _Waiting(NamedTuple):
    origin: End
    address: Address
    data: bytes
    deadline: float


def may_be_broadcast(frame: frames.Frame) -> bool:
    """Whether a frame is for the last address of some subnet that its sender is in."""
    source, destination = frame.source, frame.destination
    if not (isinstance(source, IPv4Address) and isinstance(destination, IPv4Address)):
        return False
    final_ones = int(destination) & ~(int(destination) + 1)
    in_subnet = int(source) | final_ones == int(destination)
    return frame.destination_mac == frames.BROADCAST and final_ones >= 0b11 and in_subnet


class Broadcasts:
    """Holds such frames while their address is sought."""

    def __init__(self, seeker: Seeker) -> None:
        self._seeker = seeker
        self._waiting: deque[_Waiting] = deque(maxlen=_MOST_WAITING)

    def hold(self, origin: End, address: Address, data: bytes, now: float) -> None:
        """Take a frame that `may_be_broadcast`."""
        self._waiting.append(_Waiting(origin, address, data, now + _PATIENCE_SECONDS))

    def take(self, known: Container[Address], now: float) -> list[tuple[End, bytes]]:
        """The frames to flood now, with where each came from. Those for a host are dropped."""
        ready = []
        for _ in range(len(self._waiting)):
            origin, address, data, deadline = waiting = self._waiting.popleft()
            if address in known or now > deadline:
                continue
            if self._seeker.is_due(address, now):
                self._seeker.want("broadcasts", [address], _MOST_WAITING)
            if self._seeker.was_asked_enough(address, now):
                ready.append((origin, data))
            else:
                self._waiting.append(waiting)
        return ready

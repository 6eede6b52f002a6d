"""A running host."""

import socket
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from chainloom.lab.layout import HostSpec
from chainloom.lab.sandbox import Argument, Process, Sandbox

_ARP_REQUEST = bytes.fromhex("0806 0001 0800 06 04 0001")
_NEIGHBOUR_ADVERTISEMENT = struct.pack("!BBHI", 136, 0, 0, 0x2000_0000)  # with the override flag
_TARGET_LINK_ADDRESS = bytes([2, 1])


class Host:
    """Runs programs and opens sockets in one host's network namespace."""

    def __init__(self, spec: HostSpec, sandbox: Sandbox, network: Path) -> None:
        self.name = spec.name
        self.node = spec.port.switch.node
        self.port = spec.port.number
        self.interface = spec.interface
        self.mac = spec.mac
        self.address = str(spec.address)
        self.address6 = str(spec.address6)
        self.network = network
        self._sandbox = sandbox

    def run(self, *command: Argument, **options: Any) -> str:
        """As `Sandbox.run`."""
        return self._sandbox.run(*command, network=self.network, **options)

    def popen(self, command: Sequence[Argument], **options: Any) -> Process:
        """As `Sandbox.popen`."""
        return self._sandbox.popen(command, network=self.network, **options)

    def send_frame(self, frame: bytes) -> None:
        """Put an Ethernet frame on the host's link, exactly as given."""
        with self.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
            wire.sendto(frame, (self.interface, 0))

    def announce(self) -> None:
        """Say what real hosts say when they join a network, so that the controller learns."""
        mac = bytes.fromhex(self.mac.replace(":", ""))
        address = socket.inet_aton(self.address)
        self.send_frame(b"\xff" * 6 + mac + _ARP_REQUEST + mac + address + bytes(6) + address)

        address6 = socket.inet_pton(socket.AF_INET6, self.address6)
        with self.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6) as icmp:
            icmp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.interface.encode())
            icmp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
            icmp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
            icmp.bind((self.address6, 0))
            message = _NEIGHBOUR_ADVERTISEMENT + address6 + _TARGET_LINK_ADDRESS + mac
            icmp.sendto(message, ("ff02::1", 0))

    def socket(
        self, family: int = socket.AF_INET, kind: int = socket.SOCK_STREAM, protocol: int = 0
    ) -> socket.socket:
        return self._sandbox.socket(family, kind, protocol, network=self.network)

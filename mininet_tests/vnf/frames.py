"""Hand-made frames, put straight into an instance's ports."""

import socket
import struct
from contextlib import contextmanager
from ipaddress import ip_address

from controller.rules.tags import ServiceTag, slot_mac
from controller.vnf.names import InstanceNames
from mininet_tests.vnf.rig import DEADLINE, ROUTE, Rig

ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58
SYN, RST, ACK = 0x02, 0x04, 0x10
_FRAGMENT = 44
_END = b"the last frame"
_TAG = ServiceTag(0xD4E5F6, False, 3)


def frame(
    source="10.0.0.1",
    destination="10.0.0.2",
    protocol=UDP,
    payload=b"",
    *,
    ports=(4000, 5000),
    flags=SYN,
    tcp_options=b"",
    dscp=0,
    fragment_offset=None,
    slot=1,
    tag=_TAG,
) -> bytes:
    addresses = ip_address(source).packed + ip_address(destination).packed
    if protocol == TCP:
        words = 5 + len(tcp_options) // 4
        header = struct.pack("!HHIIBBHI", *ports, 1, 1, words << 4, flags, 9999, 0) + tcp_options
    else:
        header = struct.pack("!HHHH", *ports, 8 + len(payload), 0)
    body = payload if fragment_offset else header + payload
    if not fragment_offset:
        at = 16 if protocol == TCP else 6
        pseudo_header = addresses + struct.pack("!HH", protocol, len(body))
        body = body[:at] + _checksum(pseudo_header + body) + body[at + 2 :]
    if ip_address(source).version == 4:
        fields = (0x45, dscp << 2, 20 + len(body), 0, (fragment_offset or 0) // 8, 64, protocol)
        start = struct.pack("!BBHHHBB", *fields)
        network = b"\x08\x00" + start + _checksum(start + addresses)
    else:
        if fragment_offset is not None:
            protocol, body = _FRAGMENT, struct.pack("!BxHI", protocol, fragment_offset, 1) + body
        network = b"\x86\xdd" + struct.pack("!IHBB", 6 << 28 | dscp << 22, len(body), protocol, 64)
    return bytes.fromhex((slot_mac(slot) + tag.mac).replace(":", "")) + network + addresses + body


def _checksum(data: bytes) -> bytes:
    return (-int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF or 0xFFFF).to_bytes(2)


def probe(payload: bytes = b"") -> bytes:
    return frame("192.0.2.1", "192.0.2.2", UDP, payload, ports=(49_601, 49_601))


def source_address(data: bytes) -> str:
    return str(ip_address(data[26:30] if data[12:14] == b"\x08\x00" else data[22:38]))


@contextmanager
def port_socket(rig: Rig, port: str):
    with rig.sandbox.socket(socket.AF_PACKET, socket.SOCK_RAW) as opened:
        opened.bind((port, 0x0003))
        opened.settimeout(DEADLINE)
        yield opened


def crossing(rig: Rig, names: InstanceNames, frames, *, reply=False) -> list[bytes]:
    """What comes out of the other port. A probe follows each frame, so no wait is on silence."""
    entrance, way_out = reversed(names.ports) if reply else names.ports
    crossed = []
    with port_socket(rig, entrance) as sender, port_socket(rig, way_out) as receiver:
        for each in frames:
            sender.send(each)
            sender.send(probe(_END))
            while not (received := receiver.recv(2048)).endswith(_END):
                crossed.append(received)
    return [each for each in crossed if each[8:11] != ROUTE.to_bytes(3)]  # not the hosts' traffic

"""The few frames that the controller reads and writes. Reading never raises.

The framework's `lib.packet` takes 27 to 55 µs to build one of them and 23 to 42 µs to read one,
against 2 to 8 and 2 to 4 µs here. That counts, since every link is probed twice a second and any
host can flood the controller. A test holds these frames equal to the library's.
"""

import hmac
import secrets
import struct
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from controller.rules.flows import (
    ARP,
    ICMP,
    ICMPV6,
    IPV4,
    IPV6,
    LLDP,
    NEIGHBOUR_ADVERTISEMENT,
    NEIGHBOUR_SOLICITATION,
    UDP,
)
from controller.rules.link_scope import DHCP_CLIENT_PORT, DHCP_SERVER_PORT
from controller.rules.tags import GATEWAY_MAC, PROBE_DESTINATION, PROBE_PORT, PROBE_SOURCE
from controller.values.network import Address

BROADCAST = "ff:ff:ff:ff:ff:ff"
_NEAREST_BRIDGE = "01:80:c2:00:00:0e"
_GATEWAY_IPV6 = IPv6Address("fe80::cc2:ffff:feff:fffe")
_ARP_OVER_ETHERNET = struct.pack("!HHBB", 1, IPV4, 6, 4)
_SIGNATURE_BYTES = 16
_STAMP = struct.Struct("!QId")
_SEALED_BYTES = _STAMP.size + _SIGNATURE_BYTES
_LLDP_PRIVATE = bytes.fromhex("0ec1a101")  # a locally administered OUI, and subtype 1
_UDP_PAYLOAD = 14 + 20 + 8
_ECHO_REQUESTS = {4: 8, 6: 128}
_VLAN_TYPES = 0x8100, 0x88A8
# BOOTP's operation, by the ports that it is sent between.
_BOOTP_OPERATIONS = {
    (DHCP_CLIENT_PORT, DHCP_SERVER_PORT): 1,
    (DHCP_SERVER_PORT, DHCP_CLIENT_PORT): 2,
}
_DHCP_COOKIE = bytes((99, 130, 83, 99))


class Stamp(NamedTuple):
    """What a discovery frame or a probe says of itself: who sent it, and when."""

    subject: int
    detail: int
    sent: float


class Signer:
    """Writes frames that no host can make up or alter. The key lives as long as the process."""

    def __init__(self) -> None:
        self._key = secrets.token_bytes(32)

    def lldp(self, dpid: int, port: int, now: float) -> bytes:
        """A discovery frame that tells whoever receives it which port sent it, and when."""
        locally_assigned = b"\x07"
        tlvs = (
            (1, locally_assigned + f"dpid:{dpid:016x}".encode()),
            (2, locally_assigned + str(port).encode()),
            (3, struct.pack("!H", 120)),
            (127, _LLDP_PRIVATE + self._seal(Stamp(dpid, port, now))),
            (0, b""),
        )
        body = b"".join(struct.pack("!H", kind << 9 | len(value)) + value for kind, value in tlvs)
        return _ethernet(_NEAREST_BRIDGE, LLDP) + body

    def read_lldp(self, frame: bytes) -> Stamp | None:
        """The switch, port and time in a discovery frame; None unless we signed it."""
        return self._unseal(frame.partition(_LLDP_PRIVATE)[2])

    def probe(self, stamp: Stamp) -> bytes:
        """A UDP packet to send through a chain, to measure its latency."""
        payload = self._seal(stamp)
        datagram = struct.pack("!4H", PROBE_PORT, PROBE_PORT, 8 + len(payload), 0) + payload
        return _ipv4(GATEWAY_MAC, PROBE_SOURCE, PROBE_DESTINATION, UDP, datagram)

    def echo(self, mac: str, source: Address, destination: Address, now: float) -> bytes:
        """A ping to give to a host, which can be told again when it is forwarded or answered."""
        body = bytes(4) + self._seal(Stamp(0, 0, now))
        if isinstance(source, IPv6Address) and isinstance(destination, IPv6Address):
            return _icmpv6(mac, source, destination, _ECHO_REQUESTS[6], body)
        start = bytes((_ECHO_REQUESTS[4], 0))
        return _ipv4(mac, source, destination, ICMP, start + _checksum(start + body) + body)

    def read_echo(self, frame: bytes) -> Stamp | None:
        """The stamp of a ping or of its answer; None unless we signed it."""
        return self._unseal(frame[-_SEALED_BYTES:])

    def read_probe(self, frame: bytes) -> Stamp | None:
        """The stamp of a probe that came back; None unless we signed it."""
        is_probe = eth_type(frame) == IPV4 and frame[30:34] == PROBE_DESTINATION.packed
        return self._unseal(frame[_UDP_PAYLOAD:]) if is_probe else None

    def _seal(self, stamp: Stamp) -> bytes:
        packed = _STAMP.pack(*stamp)
        return packed + hmac.digest(self._key, packed, "sha256")[:_SIGNATURE_BYTES]

    def _unseal(self, data: bytes) -> Stamp | None:
        if len(data) < _SEALED_BYTES:
            return None
        stamp = Stamp(*_STAMP.unpack_from(data))
        return stamp if hmac.compare_digest(self._seal(stamp), data[:_SEALED_BYTES]) else None


class Frame(NamedTuple):
    """A host's frame. `resolves` is ARP or neighbour discovery, and `asks` a question of it."""

    source_mac: str
    destination_mac: str
    source: Address | None = None
    destination: Address | None = None
    resolves: bool = False
    asks: bool = False
    vlan: int | None = None

    @property
    def announces(self) -> bool:
        """Whether this is gratuitous ARP, or an unsolicited neighbour advertisement."""
        unasked = not self.asks or self.source == self.destination
        return self.resolves and unasked and is_group(self.destination_mac)

    @property
    def claim(self) -> Address | None:
        """The address that the sender says it has. A packet may be forwarded, so it claims none."""
        if self.announces and isinstance(self.destination, IPv6Address):
            return self.destination  # its source may be the sender's link-local address
        return self.source if self.resolves else None


class Dhcp(NamedTuple):
    """A datagram on DHCP's ports. It `is_genuine` if it is DHCP, from or to its client's MAC."""

    ports: tuple[int, int]
    dscp: int
    is_genuine: bool

    @property
    def is_reply(self) -> bool:
        """Whether it is from a server to a client."""
        return self.ports[0] == DHCP_SERVER_PORT


def eth_type(frame: bytes) -> int:
    """The frame's EtherType, without reading the rest."""
    return int.from_bytes(frame[12:14])


def is_group(mac: str) -> bool:
    """Whether a MAC address is broadcast or multicast."""
    return bool(int(mac[:2], 16) & 1)


def is_broadcast(frame: bytes) -> bool:
    """Whether a frame is sent to all."""
    return frame[:6] == _mac(BROADCAST)


def broadcast(frame: bytes) -> bytes:
    """The same frame, sent to all."""
    return _mac(BROADCAST) + frame[6:]


def readdressed(frame: bytes, source: str, destination: str) -> bytes:
    """The same packet, between other MACs."""
    return _mac(destination) + _mac(source) + frame[12:]


def read(data: bytes) -> Frame | None:
    """Who sent a host's frame, and to whom. None if it is cut short or malformed."""
    if len(data) < 14:
        return None
    macs = data[6:12].hex(":"), data[:6].hex(":")
    kind, body = eth_type(data), data[14:]
    if kind == ARP:
        if len(body) < 28 or not body.startswith(_ARP_OVER_ETHERNET):
            return None
        asks = body[6:8] == b"\x00\x01"
        return Frame(*macs, IPv4Address(body[14:18]), IPv4Address(body[24:28]), True, asks)
    if kind == IPV4:
        return (
            Frame(*macs, IPv4Address(body[12:16]), IPv4Address(body[16:20])) if body[19:] else None
        )
    if kind == IPV6:
        if len(body) < 40:
            return None
        source = IPv6Address(body[8:24])
        discovery = (NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT)
        if body[6] == ICMPV6 and len(body) >= 64 and body[40] in discovery:
            asks = body[40] == NEIGHBOUR_SOLICITATION
            return Frame(*macs, source, IPv6Address(body[48:64]), True, asks)
        return Frame(*macs, source, IPv6Address(body[24:40]))
    return Frame(*macs, vlan=int.from_bytes(body[:2]) & 0xFFF if kind in _VLAN_TYPES else None)


def read_dhcp(data: bytes) -> Dhcp | None:
    """None unless the frame is unicast UDP between DHCP's two ports, and no fragment."""
    if eth_type(data) != IPV4 or len(data) < _UDP_PAYLOAD or data[23] != UDP or data[0] & 1:
        return None
    datagram = data[14 + (data[14] & 15) * 4 :]
    ports = int.from_bytes(datagram[:2]), int.from_bytes(datagram[2:4])
    is_fragment = int.from_bytes(data[20:22]) & 0x3FFF
    if is_fragment or ports not in _BOOTP_OPERATIONS:
        return None
    message, client = datagram[8:], data[:6] if ports[0] == DHCP_SERVER_PORT else data[6:12]
    over_ethernet = message[:3] == bytes((_BOOTP_OPERATIONS[ports], 1, 6))
    is_genuine = over_ethernet and message[28:34] == client and message[236:240] == _DHCP_COOKIE
    return Dhcp(ports, data[15] >> 2, is_genuine)


def with_last_hop(frame: bytes) -> bytes:
    """The same IPv4 packet with a TTL of 1, so that no router passes it on."""
    end = 14 + (frame[14] & 15) * 4
    start, rest = frame[14:22] + b"\x01" + frame[23:24], frame[26:end]
    return frame[:14] + start + _checksum(start + rest) + frame[26:]


def question(address: Address, mac: str | None = None, asker: Address | None = None) -> bytes:
    """Asks all, or one `mac`, who has an address, so that its owner answers the controller.

    The owner also notes that the `asker` is the controller.
    """
    if isinstance(address, IPv4Address):
        # Else from 0.0.0.0, as a host asks when it checks for a duplicate: nobody caches that.
        ends = (asker.packed if asker else bytes(4)) + bytes(6) + address.packed
        body = _ARP_OVER_ETHERNET + b"\x00\x01" + _mac(GATEWAY_MAC) + ends
        return _ethernet(mac or BROADCAST, ARP) + body
    group = IPv6Address(IPv6Address("ff02::1:ff00:0").packed[:13] + address.packed[13:])
    body = bytes(4) + address.packed + b"\x01\x01" + _mac(GATEWAY_MAC)
    mac = mac or "33:33:" + group.packed[12:].hex(":")
    source = asker if isinstance(asker, IPv6Address) else _GATEWAY_IPV6
    return _icmpv6(mac, source, group, NEIGHBOUR_SOLICITATION, body)


def advertisement(asker_mac: str, asker: IPv6Address, address: IPv6Address) -> bytes:
    """Says that a NAT address is at the gateway's MAC."""
    solicited_and_override = b"\x60\x00\x00\x00"
    body = solicited_and_override + address.packed + b"\x02\x01" + _mac(GATEWAY_MAC)
    return _icmpv6(asker_mac, address, asker, NEIGHBOUR_ADVERTISEMENT, body)


def _ipv4(mac: str, source: Address, target: Address, protocol: int, body: bytes) -> bytes:
    start = struct.pack("!BBHIBB", 0x45, 0, 20 + len(body), 0, 255, protocol)
    ends = source.packed + target.packed
    return _ethernet(mac, IPV4) + start + _checksum(start + ends) + ends + body


def _icmpv6(mac: str, source: IPv6Address, target: IPv6Address, kind: int, body: bytes) -> bytes:
    ends, length, start = source.packed + target.packed, 4 + len(body), bytes((kind, 0))
    checksum = _checksum(ends + struct.pack("!II", length, ICMPV6) + start + body)
    header = struct.pack("!IHBB", 6 << 28, length, ICMPV6, 255) + ends
    return _ethernet(mac, IPV6) + header + start + checksum + body


def _ethernet(destination: str, kind: int) -> bytes:
    return _mac(destination) + _mac(GATEWAY_MAC) + kind.to_bytes(2)


def _mac(text: str) -> bytes:
    return bytes.fromhex(text.replace(":", ""))


def _checksum(data: bytes) -> bytes:
    """The Internet checksum of an even number of bytes: summing words is casting out 0xFFFFs."""
    return (-int.from_bytes(data) % 0xFFFF).to_bytes(2)

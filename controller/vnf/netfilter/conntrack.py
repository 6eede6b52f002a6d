"""A namespace's connection table. Numbers are those of linux/netfilter/nfnetlink_conntrack.h."""

from collections.abc import Collection
from contextlib import suppress
from ipaddress import ip_address

from controller.values.instances import Connection
from controller.vnf.namespaces import Namespace
from controller.vnf.netfilter import netlink
from controller.vnf.netfilter.netlink import Reply, attribute, nested, parse_attributes

_GET, _DELETE = 1 << 8 | 1, 1 << 8 | 2
_ORIGINAL, _REPLY, _ZONE = 1, 2, 18
_ADDRESSES, _TRANSPORT = 1, 2
_NUMBER, _SOURCE_PORT, _DESTINATION_PORT, _ICMP_ID, _ICMPV6_ID = 1, 2, 3, 4, 7
_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmp", 132: "sctp"}


def translated(namespace: Namespace) -> list[Connection]:
    """The connections whose replies are sent to another address than their source."""
    return [
        _describe(entry)
        for entry in _entries(namespace)
        if _addresses(entry, _ORIGINAL)[0] != _addresses(entry, _REPLY)[1]
    ]


def forget(namespace: Namespace, zones: Collection[int]) -> None:
    """Delete these zones' entries. One by one: older kernels flush every zone or none."""
    for entry in _entries(namespace):
        if _zone(entry) in zones:
            request = netlink.message(
                _DELETE,
                netlink.ACKNOWLEDGE,
                entry.family,
                nested(_ORIGINAL, entry.attributes[_ORIGINAL]),
                attribute(_ZONE, entry.attributes[_ZONE]),
            )
            with suppress(FileNotFoundError):  # it expired meanwhile
                netlink.exchange(namespace, [request])


def _entries(namespace: Namespace) -> list[Reply]:
    return netlink.exchange(namespace, [netlink.message(_GET, netlink.DUMP, 0)])


def _zone(entry: Reply) -> int:
    return int.from_bytes(entry.attributes.get(_ZONE, b""))


def _addresses(entry: Reply, direction: int) -> list[bytes]:
    """The source and the destination."""
    found = parse_attributes(parse_attributes(entry.attributes[direction])[_ADDRESSES])
    return [found[kind] for kind in sorted(found)]


def _describe(entry: Reply) -> Connection:
    source, destination = _addresses(entry, _ORIGINAL)
    transport = parse_attributes(parse_attributes(entry.attributes[_ORIGINAL])[_TRANSPORT])
    number = transport[_NUMBER][0]
    echo_id = transport.get(_ICMP_ID) or transport.get(_ICMPV6_ID) or b""
    return Connection(
        slot=_zone(entry),
        protocol=_PROTOCOLS.get(number, str(number)),
        source=_endpoint(source, transport.get(_SOURCE_PORT, echo_id)),
        destination=_endpoint(destination, transport.get(_DESTINATION_PORT, b"")),
    )


def _endpoint(packed: bytes, port: bytes) -> str:
    address = ip_address(packed)
    host = f"[{address}]" if address.version == 6 else str(address)
    return f"{host}:{int.from_bytes(port)}"

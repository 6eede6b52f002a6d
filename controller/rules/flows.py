"""Flows, groups and meters as plain values.

A rule compiled here and the same rule read back from a switch are equal, so the difference
between two sets of rules is all that reconciling needs.
"""

from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address
from typing import Literal, NamedTuple

FieldValue = int | str | tuple[int, int] | tuple[str, str]  # a pair is a value and its mask
Fields = tuple[tuple[str, FieldValue], ...]

# OpenFlow's reserved ports.
IN_PORT, TABLE, NORMAL, FLOOD, ALL, CONTROLLER, LOCAL = range(0xFFFFFFF8, 0xFFFFFFFF)
_PORT_NAMES = dict(
    enumerate(("IN_PORT", "TABLE", "NORMAL", "FLOOD", "ALL", "CONTROLLER", "LOCAL"), IN_PORT)
)
VLAN_PRESENT = 0x1000

IPV4, ARP, IPV6, LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC
ICMP, TCP, UDP, IPV6_FRAGMENT, ICMPV6, SCTP = 1, 6, 17, 44, 58, 132
ETH_TYPES = {4: IPV4, 6: IPV6}
PORT_PROTOCOLS = {TCP: "tcp", UDP: "udp", SCTP: "sctp"}
NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT = 135, 136


class Action(NamedTuple):
    """One thing done to a packet. `other` is anything that we would never install."""

    kind: Literal["output", "group", "set", "push_vlan", "pop_vlan", "other"]
    value: int | str = 0
    field: str = ""


Actions = tuple[Action, ...]
PUSH_VLAN = Action("push_vlan")
POP_VLAN = Action("pop_vlan")


class Flow(NamedTuple):
    """An entry of a flow table. With no actions and no `goto`, it drops."""

    dpid: int
    table: int
    priority: int
    match: Fields
    actions: Actions
    goto: int | None
    metadata: int | None
    meter: int | None
    cookie: int

    @property
    def key(self) -> tuple[object, ...]:
        """A flow replaces the one with the same key."""
        return self[:4]


class Bucket(NamedTuple):
    """One way out of a failover group, usable while `watch_port` is up."""

    watch_port: int
    actions: Actions


class Group(NamedTuple):
    """A fast-failover group: the first bucket whose port is up takes the packet."""

    dpid: int
    id: int
    buckets: tuple[Bucket, ...]

    @property
    def key(self) -> tuple[object, ...]:
        return self.dpid, "group", self.id


class Meter(NamedTuple):
    """Drops above `rate` units a second."""

    dpid: int
    id: int
    unit: Literal["kilobits", "packets"]
    rate: int
    burst: int

    @property
    def key(self) -> tuple[object, ...]:
        return self.dpid, "meter", self.id


Rule = Flow | Group | Meter


def fields(**values: FieldValue) -> Fields:
    """A match. Flows share their pairs, which keeps large tables small."""
    return tuple(sorted(map(_shared, values.items())))


@lru_cache(maxsize=4096)
def _shared(pair: tuple[str, FieldValue]) -> tuple[str, FieldValue]:
    return pair


def sent_from(version: int, address: str) -> Fields:
    """The match for packets from an IP address."""
    return fields(eth_type=ETH_TYPES[version], **{f"ipv{version}_src": address})


def sent_to(version: int, address: FieldValue) -> Fields:
    """The match for packets to an IP address, or to a prefix."""
    return _shared(("eth_type", ETH_TYPES[version])), (
        "ipv4_dst" if version == 4 else "ipv6_dst",
        address,
    )


@lru_cache(maxsize=4096)
def output(port: int) -> Action:
    """The action that sends a packet out of a port."""
    return Action("output", port)


def port_name(port: int) -> str:
    """A port's number, or OpenFlow's name for a reserved port."""
    return _PORT_NAMES.get(port, str(port))


def set_field(field: str, value: int | str) -> Action:
    """The action that rewrites a header field."""
    return Action("set", value, field)


def set_label(label: int) -> Action:
    """The action that writes a path label into the VLAN id."""
    return set_field("vlan_vid", label | VLAN_PRESENT)


def prefix(network: IPv4Network | IPv6Network) -> FieldValue:
    """A prefix in the form that a switch reports it: one address has no mask."""
    if network.prefixlen == network.max_prefixlen:
        return str(network.network_address)
    return str(network.network_address), str(network.netmask)


def value_and_mask(value: FieldValue) -> tuple[int, int]:
    """A field's value as numbers. An exact value has every bit in its mask."""
    return (_bits(value[0]), _bits(value[1])) if isinstance(value, tuple) else (_bits(value), -1)


def _bits(value: int | str) -> int:
    if isinstance(value, int):
        return value
    is_mac = len(value) == 17 and value[2::3] == ":::::"
    return int(value.replace(":", ""), 16) if is_mac else int(ip_address(value))

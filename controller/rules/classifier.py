"""Which packets a chain claims, and which claim wins where two overlap."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from ipaddress import IPv4Network, IPv6Network
from itertools import product

from controller.rules.flows import (
    ETH_TYPES,
    ICMP,
    ICMPV6,
    IPV6_FRAGMENT,
    PORT_PROTOCOLS,
    FieldValue,
    prefix,
)

Prefix = IPv4Network | IPv6Network
PortRange = tuple[int, int]
Match = dict[str, FieldValue]

_ALL_PORTS = 0x10000
_SPECIFICITIES = 360  # more than a claim with every field at its narrowest can score
MAX_PRIORITY_LEVELS = 30  # what is left of OpenFlow's 16 bits


class Standing(IntEnum):
    """Orders claims that are otherwise equal."""

    GUESS = 0  # an unmarked reply, taken by a chain that matches on DSCP
    LOSER = 1  # lost a tie or lacks an end, and drops only what the others leave
    OWNER = 2


@dataclass(frozen=True, slots=True)
class Claim:
    """A set of IP packets. A field of None takes every value."""

    version: int | None = None
    src: Prefix | None = None
    dst: Prefix | None = None
    protocol: int | None = None
    src_port: PortRange | None = None
    dst_port: PortRange | None = None
    dscp: int | None = None
    src_mac: str | None = None
    dst_mac: str | None = None

    @property
    def versions(self) -> tuple[int, ...]:
        return (self.version,) if self.version else (4, 6)

    @property
    def specificity(self) -> int:
        """One for each prefix bit and small field, up to 17 for a port range, 32 for a MAC."""
        bits = sum(network.prefixlen for network in (self.src, self.dst) if network is not None)
        ranges = [ports for ports in (self.src_port, self.dst_port) if ports]
        bits += sum(17 - (high - low).bit_length() for low, high in ranges)
        bits += 32 * sum(mac is not None for mac in (self.src_mac, self.dst_mac))
        return bits + sum(value is not None for value in (self.version, self.protocol, self.dscp))

    def replies(self) -> "Claim":
        """The packets that answer these."""
        turned = replace(self, src=self.dst, src_port=self.dst_port, src_mac=self.dst_mac)
        return replace(turned, dst=self.src, dst_port=self.src_port, dst_mac=self.src_mac)

    def unmarked(self) -> "Claim":
        return replace(self, dscp=None)

    def overlaps(self, other: "Claim") -> bool:
        protocols = self.protocol, other.protocol
        return (
            _ranges_meet(self.dst_port, other.dst_port)
            and _ranges_meet(self.src_port, other.src_port)
            and (_values_meet(*protocols) or {*protocols} == {ICMP, ICMPV6})
            and _values_meet(self.dscp, other.dscp)
            and _values_meet(self.version, other.version)
            and _values_meet(self.src_mac, other.src_mac)
            and _values_meet(self.dst_mac, other.dst_mac)
            and _prefixes_meet(self.src, other.src)
            and _prefixes_meet(self.dst, other.dst)
        )

    def matches(self) -> Iterator[Match]:
        """OpenFlow matches that together take exactly these packets."""
        name = PORT_PROTOCOLS.get(self.protocol or 0)
        sources = _port_matches(f"{name}_src", self.src_port)
        destinations = _port_matches(f"{name}_dst", self.dst_port)
        for version, source, destination in product(self.versions, sources, destinations):
            yield self._network_match(version) | source | destination

    def fragment_matches(self) -> Iterator[Match]:
        """Fragments that may be these packets, but hide the field that would tell.

        A switch reads a fragment's ports as zero, and a later IPv6 fragment's protocol as 44.
        """
        for version in self.versions:
            if self.src_port or self.dst_port:
                name = PORT_PROTOCOLS[self.protocol or 0]
                yield self._network_match(version) | {f"{name}_src": 0, f"{name}_dst": 0}
            if version == 6 and self.protocol not in (None, IPV6_FRAGMENT):
                yield self._network_match(version) | {"ip_proto": IPV6_FRAGMENT}

    def _network_match(self, version: int) -> Match:
        match: Match = {"eth_type": ETH_TYPES[version]}
        for end, network in (("src", self.src), ("dst", self.dst)):
            if network is not None and network.prefixlen:
                match[f"ipv{version}_{end}"] = prefix(network)
        if self.protocol is not None:
            match["ip_proto"] = ICMPV6 if (self.protocol, version) == (ICMP, 6) else self.protocol
        others = {"ip_dscp": self.dscp, "eth_src": self.src_mac, "eth_dst": self.dst_mac}
        return match | {name: value for name, value in others.items() if value is not None}


def rule_priority(level: int, claim: Claim, standing: Standing, *, reply: bool) -> int:
    """The user's priority decides, then the more specific, then a request over a reply."""
    rank = (level * _SPECIFICITIES + claim.specificity) * 2 + (not reply)
    return 1 + rank * len(Standing) + standing


def _values_meet(one: object, other: object) -> bool:
    return one is None or other is None or one == other


def _ranges_meet(one: PortRange | None, other: PortRange | None) -> bool:
    return one is None or other is None or (one[0] <= other[1] and other[0] <= one[1])


def _prefixes_meet(one: Prefix | None, other: Prefix | None) -> bool:
    return one is None or other is None or one.overlaps(other)


def _port_matches(field: str, ports: PortRange | None) -> list[Match]:
    """Cover a range with aligned blocks, since a switch can only mask."""
    if ports is None or ports == (0, _ALL_PORTS - 1):
        return [{}]
    low, high = ports
    blocks: list[Match] = []
    while low <= high:
        size = min(low & -low or _ALL_PORTS, 1 << (high - low + 1).bit_length() - 1)
        blocks.append({field: low if size == 1 else (low, _ALL_PORTS - size)})
        low += size
    return blocks

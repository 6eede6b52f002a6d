"""The classifier's matches and priorities: how claims become flows, and which flows overlap."""

import sys
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import product

from controller.rules.flows import (
    ETH_TYPES,
    ICMP,
    ICMPV6,
    IPV6_FRAGMENT,
    PORT_PROTOCOLS,
    Fields,
    FieldValue,
    Flow,
    fields,
    prefix,
    value_and_mask,
)
from controller.values.claims import Claim, PortRange, Standing

_Names = tuple[str, ...]
_Lookup = dict[tuple[FieldValue, ...], list[Flow]]

_ALL_PORTS = 0x10000
_SPECIFICITIES = 360  # more than a claim with every field at its narrowest can score


def matches(claim: Claim, towards: int | None = None) -> list[Fields]:
    """OpenFlow matches that together take exactly the claim's packets.

    With `towards`, only those whose destination is at that switch.
    """
    sources = _port_matches(claim.protocol, "src", claim.src_port)
    destinations = _port_matches(claim.protocol, "dst", claim.dst_port)
    networks = _network_matches(_without_ports(claim), towards)
    return [tuple(sorted(n + s + d)) for n, s, d in product(networks, sources, destinations)]


def fragment_matches(claim: Claim, towards: int | None = None) -> tuple[Fields, ...]:
    """Fragments that may be the claim's packets, but hide the field that would tell.

    A switch reads a fragment's ports as zero, and a later IPv6 fragment's protocol as 44.
    """
    return _fragment_matches(_without_ports(claim), bool(claim.src_port or claim.dst_port), towards)


def rule_priority(level: int, claim: Claim, standing: Standing, *, reply: bool) -> int:
    """The user's priority decides, then the more specific, then a request over a reply."""
    rank = (level * _SPECIFICITIES + claim.specificity) * 2 + (not reply)
    return 1 + rank * len(Standing) + standing


def exception_priority(level: int, claim: Claim, *, reply: bool) -> int:
    """The priority of a rule that takes some of a claim's packets away from its chain.

    It is one above the claim's highest. So it beats the claim's own rules, and loses to those of
    any chain that outranks the claim, other than that chain's `GUESS`, which it may equal.
    """
    return rule_priority(level, claim, Standing.OWNER, reply=reply) + 1


def exception_priority_of(flow: Flow) -> int:
    """The `exception_priority` of the claim that a chain's classifier flow was made from."""
    rank = (flow.priority - 1) // len(Standing)
    return 1 + (rank + 1) * len(Standing)


class FlowIndex:
    """Finds the flows that share a packet with a given one, without comparing it with each.

    Flows are filed by the fields that they match exactly, and looked up by those that the
    given flow matches exactly too.
    """

    def __init__(self, flows: Iterable[Flow] = ()) -> None:
        self._by_fields: dict[_Names, dict[_Names, _Lookup]] = {}
        for flow in flows:
            self.add(flow)

    def add(self, flow: Flow) -> None:
        """File one more flow."""
        exact = _exact_fields(flow)
        for common, lookup in self._by_fields.setdefault(tuple(exact), {(): {}}).items():
            lookup.setdefault(tuple(exact[name] for name in common), []).append(flow)

    def overlaps(self, flow: Flow, *, lowest_priority: int = 0) -> bool:
        """Whether a filed flow of at least that priority takes a packet that `flow` takes."""
        if not self._by_fields:
            return False
        return next(self.overlapping(flow, lowest_priority=lowest_priority), None) is not None

    def overlapping(self, flow: Flow, *, lowest_priority: int = 0) -> Iterator[Flow]:
        """The filed flows of at least that priority that take a packet that `flow` takes."""
        exact = _exact_fields(flow)
        for names, lookups in self._by_fields.items():
            common = tuple(name for name in names if name in exact)
            if common not in lookups:
                lookup = lookups[common] = _Lookup()
                for filed in lookups[()][()]:
                    values = tuple(value for name, value in filed.match if name in common)
                    lookup.setdefault(values, []).append(filed)
            for filed in lookups[common].get(tuple(exact[name] for name in common), ()):
                if filed.priority >= lowest_priority and _share_a_packet(filed, flow):
                    yield filed


def _exact_fields(flow: Flow) -> dict[str, FieldValue]:
    return {name: value for name, value in flow.match if not isinstance(value, tuple)}


def _share_a_packet(one: Flow, other: Flow) -> bool:
    theirs = dict(other.match)
    for name, value in one.match:
        if theirs.get(name, value) != value:
            (bits, mask), (other_bits, other_mask) = map(value_and_mask, (value, theirs[name]))
            if (bits ^ other_bits) & mask & other_mask:
                return False
    return True


def _without_ports(claim: Claim) -> Claim:
    """Many chains differ in their ports alone, and can share the rest of the work."""
    version, src, dst, protocol, _, _, dscp, src_mac, dst_mac = claim
    return Claim(version, src, dst, protocol, None, None, dscp, src_mac, dst_mac)


@lru_cache(maxsize=1024)
def _fragment_matches(claim: Claim, has_ports: bool, towards: int | None) -> tuple[Fields, ...]:
    found = []
    for version, network in zip(claim.versions, _network_matches(claim, towards), strict=True):
        match = dict(network)
        if has_ports:
            name = PORT_PROTOCOLS[claim.protocol or 0]
            found.append(fields(**match | {f"{name}_src": 0, f"{name}_dst": 0}))
        if version == 6 and claim.protocol not in (None, IPV6_FRAGMENT):
            found.append(fields(**match | {"ip_proto": IPV6_FRAGMENT}))
    return tuple(found)


@lru_cache(maxsize=1024)
def _network_matches(claim: Claim, towards: int | None) -> tuple[Fields, ...]:
    """One for each IP version."""
    found = []
    for version in claim.versions:
        match: dict[str, FieldValue | None] = {
            "eth_type": ETH_TYPES[version],
            "eth_src": claim.src_mac,
            "eth_dst": claim.dst_mac,
            "ip_proto": ICMPV6 if (claim.protocol, version) == (ICMP, 6) else claim.protocol,
            "ip_dscp": claim.dscp,
            "metadata": towards,
        }
        for end, network in (("src", claim.src), ("dst", claim.dst)):
            match[f"ipv{version}_{end}"] = (
                prefix(network) if network and network.prefixlen else None
            )
        found.append(fields(**{name: value for name, value in match.items() if value is not None}))
    return tuple(found)


def _port_matches(protocol: int | None, end: str, ports: PortRange | None) -> list[Fields]:
    """Cover a range with aligned blocks, since a switch can only mask."""
    if ports is None or ports == (0, _ALL_PORTS - 1):
        return [()]
    field, (low, high) = sys.intern(f"{PORT_PROTOCOLS[protocol or 0]}_{end}"), ports
    blocks: list[Fields] = []
    while low <= high:
        size = min(low & -low or _ALL_PORTS, 1 << (high - low + 1).bit_length() - 1)
        blocks.append(((field, low if size == 1 else (low, _ALL_PORTS - size)),))
        low += size
    return blocks

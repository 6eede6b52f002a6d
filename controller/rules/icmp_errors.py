"""The rules that hand ICMP errors to the controller, so that each can follow its connection.

A NAT must translate an error about one of its connections, and a tracking firewall must check it.
Only the packet that the error quotes tells which chain has the connection, and a switch cannot
match on that. So between the switches of such a chain errors go to `control.icmp_relay`.
"""

from collections.abc import Iterator
from functools import lru_cache

from controller.rules.flows import ETH_TYPES, ICMP, ICMPV6, Fields, Flow, fields, sent_to
from controller.rules.pipeline import Table, flow
from controller.values.chains import ChainEnd, Demand
from controller.values.claims import Standing

ICMP_PROTOCOLS = {4: ICMP, 6: ICMPV6}
TYPE_FIELDS = {4: "icmpv4_type", 6: "icmpv6_type"}
# Destination unreachable, packet too big (in IPv4 one of those), time exceeded, parameter problem.
ERROR_TYPES = {4: (3, 11, 12), 6: (1, 2, 3, 4)}
RELAY_PRIORITY = 65_000  # in the classifier, above every chain


class IcmpClaims:
    """The chains whose match includes ICMP, filed by the two switches that they join."""

    def __init__(self) -> None:
        self._by_ends: dict[frozenset[int | None], set[str]] = {}

    def track(self, name: str, old: Demand | None, new: Demand | None) -> set[str]:
        """File a chain's new demand. Gives the chains for which `is_shared` may have changed."""
        before, after = _icmp_ends(old), _icmp_ends(new)
        if before == after:
            return set()
        concerned = set()
        if before:
            left = self._by_ends[before]
            left.remove(name)
            concerned |= left if len(left) == 1 else set()
            if not left:
                del self._by_ends[before]
        if after:
            joined = self._by_ends.setdefault(after, set())
            concerned |= joined if len(joined) == 1 else set()
            joined.add(name)
        return concerned

    def is_shared(self, demand: Demand) -> bool:
        """Whether this chain and another both take ICMP between the same switches."""
        ends = _icmp_ends(demand)
        return ends is not None and len(self._by_ends[ends]) > 1


def checks_errors(demand: Demand, *, reply: bool) -> bool:
    """Whether a VNF of the chain knows if an error in this direction is about a connection.

    A built-in NAT does not count for replies: it forwards whatever is sent to a real address.
    """
    roles, vnfs = demand.roles, demand.chain.vnfs
    if not reply:
        return any(map(roles.has_slot, vnfs))
    return demand.definition.symmetric and not (roles.trackers | roles.cells).isdisjoint(vnfs)


def relay_rules(demand: Demand, *, shares_icmp: bool) -> Iterator[Flow]:
    """The rules for the errors about a chain's connections.

    A direction needs none, and so no controller, if the chain takes all its ICMP anyway: the chain
    has no match, starts at a whole switch, and `shares_icmp` with no other. A router's error has
    the router's own source, which a chain that starts at one host does not match.
    """
    source, target, claim = demand.source.dpid, demand.target.dpid, demand.claim
    if source is None or target is None or claim is None or demand.standing != Standing.OWNER:
        return
    match = demand.definition.match
    narrowed = any(each is not None for each in (match.src, match.dst, match.protocol, match.dscp))

    def takes_all_icmp(start: ChainEnd) -> bool:
        return start.is_node and not (narrowed or shares_icmp)

    directions = (False, demand.source, source, target), (True, demand.target, target, source)
    for reply, start, dpid, towards in directions:
        if checks_errors(demand, reply=reply) and not takes_all_icmp(start):
            for version in claim.versions:
                yield from _to_controller(dpid, version, fields(metadata=towards))
    for front in () if takes_all_icmp(demand.source) else demand.fronts:
        assert front.dst
        version, address = front.dst.version, str(front.dst.network_address)
        yield from _to_controller(source, version, sent_to(version, address))


@lru_cache(maxsize=4096)  # chains share these
def _to_controller(dpid: int, version: int, destination: Fields) -> list[Flow]:
    icmp = dict(destination) | {"eth_type": ETH_TYPES[version], "ip_proto": ICMP_PROTOCOLS[version]}
    errors = (fields(**icmp | {TYPE_FIELDS[version]: kind}) for kind in ERROR_TYPES[version])
    return [
        flow(dpid, Table.CLASSIFIER, RELAY_PRIORITY, match, goto=Table.LEARNING) for match in errors
    ]


def _icmp_ends(demand: Demand | None) -> frozenset[int | None] | None:
    if demand is None or demand.claim is None or demand.claim.protocol not in (None, ICMP, ICMPV6):
        return None
    return frozenset((demand.source.dpid, demand.target.dpid))

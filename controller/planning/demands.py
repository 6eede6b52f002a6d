"""Chain definitions resolved against the network: their ends, their traffic, and their ties."""

from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import replace
from difflib import get_close_matches
from ipaddress import ip_address, ip_network
from typing import Literal, NamedTuple

from controller.discovery.view import NetworkView
from controller.memo import Memo
from controller.rules.classifier import MAX_PRIORITY_LEVELS, Claim, Prefix, Standing
from controller.values.network import Address
from placement.definitions import ChainDefinition, Definitions, host_address
from placement.model import Chain


class Obstacle(NamedTuple):
    """Why a chain is not served. `kind` is a constraint of the model, or one of the controller."""

    state: Literal["waiting", "rejected", "failed"]
    kind: str
    reason: str


class ChainEnd(NamedTuple):
    """`dpid` is None until it is discovered. A node has neither `address` nor `mac`."""

    dpid: int | None
    address: Address | None = None
    mac: str | None = None

    @property
    def is_node(self) -> bool:
        return self.address is None and self.mac is None


class Demand(NamedTuple):
    """With an `obstacle` the chain is not placed, and with no `claim` it matches no packet."""

    definition: ChainDefinition
    chain: Chain
    source: ChainEnd
    target: ChainEnd
    claim: Claim | None
    obstacle: Obstacle | None
    level: int
    standing: Standing = Standing.OWNER


Rank = tuple[int | None, int | None, int, int]  # only claims of one rank can tie


class Resolver:
    """Remembers its last result, so that unchanged chains come back as the same objects."""

    def __init__(self) -> None:
        self._resolved = Memo[ChainDefinition, tuple[Demand, Rank | None]]()
        self._ranks: dict[Rank, tuple[list[Demand], list[Demand]]] = {}

    def resolve(
        self, definitions: Definitions, view: NetworkView, incumbents: Container[str]
    ) -> dict[str, Demand]:
        """In a tie `incumbents` win, and then the earlier chain."""
        priorities = sorted({0, *(chain.priority for chain in definitions.chains.values())})

        def resolve(definition: ChainDefinition) -> tuple[Demand, Rank | None]:
            level = priorities.index(definition.priority)
            demand = _resolve(definition, definitions, view, level)
            return demand, rank_of(demand)

        context = view, definitions.services, priorities
        demands: dict[str, Demand] = {}
        ranks: dict[Rank, list[Demand]] = defaultdict(list)
        newcomers = []
        for name, (demand, rank) in self._resolved.map(
            resolve, definitions.chains, context
        ).items():
            demands[name] = demand
            if rank is not None and name in incumbents:
                ranks[rank].append(demand)
            elif rank is not None:
                newcomers.append((rank, demand))
        for rank, demand in newcomers:
            ranks[rank].append(demand)

        settled, self._ranks = self._ranks, {}
        for rank, rivals in ranks.items():
            before, judged = settled.get(rank, ([], []))
            if before != rivals:
                judged = _judge(rivals, judged if rivals[: len(before)] == before else [])
            self._ranks[rank] = rivals, judged
            if judged != rivals:
                demands |= {demand.chain.name: demand for demand in judged}
        return demands


def _resolve(
    definition: ChainDefinition, definitions: Definitions, view: NetworkView, level: int
) -> Demand:
    written = definition.source, definition.target
    source, target = ends = [_find(text, view) for text in written]
    nodes = [view.names.get(end.dpid or 0, text) for end, text in zip(ends, written, strict=True)]
    chain = Chain(definition.name, nodes[0], nodes[1], definition.vnfs or (), 0, 0)
    claim = obstacle = None
    try:
        claim = _claim(definition, source, target)
        chain = definitions.resolve(definition, *nodes)
        if level >= MAX_PRIORITY_LEVELS:
            raise ValueError(f"at most {MAX_PRIORITY_LEVELS - 1} priorities above 0 can be in use")
    except ValueError as error:
        obstacle = Obstacle("rejected", "definition", str(error))
    for end, text, node in zip(ends, written, nodes, strict=True):
        if end.dpid is None:
            obstacle = obstacle or Obstacle("waiting", "discovery", _missing(text, end, view))
        elif node not in view.network.nodes:
            obstacle = obstacle or Obstacle("failed", "path", f"switch {node} is lost")
    if obstacle is None and definition.police:
        for dpid in (source.dpid, target.dpid):
            if dpid is not None and not view.fabric.switches[dpid].has_meters:
                reason = f"switch {view.names[dpid]} has no meters to police with"
                obstacle = Obstacle("rejected", "definition", reason)
    standing = Standing.LOSER if None in (source.dpid, target.dpid) else Standing.OWNER
    level = min(level, MAX_PRIORITY_LEVELS - 1)
    return Demand(definition, chain, source, target, claim, obstacle, level, standing)


def _find(text: str, view: NetworkView) -> ChainEnd:
    address = None if text in view.dpids else host_address(text)
    if address is None:
        return ChainEnd(view.dpids.get(text))
    dpid = view.host_switches.get(address)
    try:
        return ChainEnd(dpid, ip_address(address))
    except ValueError:
        return ChainEnd(dpid, mac=address)


def _missing(text: str, end: ChainEnd, view: NetworkView) -> str:
    if not end.is_node:
        return f"no host has answered for {text}"
    near = get_close_matches(text, view.dpids, n=1, cutoff=0.75)
    return f"no switch named {text} has connected" + "".join(f"; did you mean {n}?" for n in near)


def _claim(definition: ChainDefinition, source: ChainEnd, target: ChainEnd) -> Claim:
    match = definition.match
    src, dst = _narrow(match.src, source.address), _narrow(match.dst, target.address)
    versions = {network.version for network in (src, dst) if network} | {match.ip_version}
    if {4, 6} <= versions:
        raise ValueError("its ends and its match mix IPv4 and IPv6, so no packet can match")
    version = next(filter(None, versions), None)
    claim = Claim(version, src, dst, match.protocol, match.src_port, match.dst_port, match.dscp)
    return replace(claim, src_mac=source.mac, dst_mac=target.mac)


def _narrow(network: Prefix | None, host: Address | None) -> Prefix | None:
    if host is None:
        return network
    if network is not None and host not in network:
        raise ValueError(f"its end {host} is outside its match {network}, so no packet can match")
    return ip_network(host)


def rank_of(demand: Demand) -> Rank | None:
    if demand.claim is None or demand.standing != Standing.OWNER:
        return None
    return demand.source.dpid, demand.target.dpid, demand.level, demand.claim.specificity


def _judge(rivals: Sequence[Demand], judged: Sequence[Demand]) -> list[Demand]:
    """The earlier of two overlapping claims keeps the traffic. `judged` starts the result."""
    result = list(judged)
    owners = [(d, d.claim) for d in judged if d.claim and d.standing == Standing.OWNER]
    for demand in rivals[len(judged) :]:
        claim = demand.claim
        assert claim is not None
        if winner := next((owner for owner, held in owners if held.overlaps(claim)), None):
            reason = (
                f"{demand.definition.name} and {winner.definition.name} match the same traffic, "
                "and neither is more specific; give one a higher priority"
            )
            conflict = Obstacle("rejected", "conflict", reason)
            result.append(demand._replace(obstacle=conflict, standing=Standing.LOSER))
            continue
        result.append(demand)
        owners.append((demand, claim))
    return result

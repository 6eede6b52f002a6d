"""A chain's plan in terms of switches and ports, which is what its rules are made from."""

from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

from controller.rules.flows import Flow
from controller.rules.icmp_errors import relay_rules
from controller.rules.underlay import Underlay
from controller.values.chains import ChainEnd, ChainPlan, Demand, Placed, Roles
from controller.values.claims import Claim, Standing
from controller.values.instances import InstanceId, InstancePorts
from controller.values.network import Address, Path

Ports = Mapping[InstanceId, InstancePorts]


class Stop(NamedTuple):
    """A visit to an instance, by the ports that a request enters and leaves it."""

    vnf: str
    dpid: int
    inside: int
    outside: int

    def backwards(self) -> "Stop":
        """The same visit, as a reply makes it."""
        return Stop(self.vnf, self.dpid, self.outside, self.inside)


class Route(NamedTuple):
    """A placed chain. There is one leg more than stops, in each direction.

    Replies of an asymmetric chain visit only what may translate, and with none have no legs.
    `max_meters` are the highest meter ids of its first and its last switch. The `bridged`
    legs pass a switch that is not ours.
    """

    stops: tuple[Stop, ...]
    legs: tuple[Path, ...]
    reply_legs: tuple[Path, ...]
    max_meters: tuple[int, int]
    roles: Roles
    bridged: frozenset[Path] = frozenset()


class Steering(NamedTuple):
    """Which packets a chain takes, and where.

    `sources` are the switches where its requests may enter, and `targets` those for replies.
    An end that is a switch rather than an address is also named by `source` or `target`.
    `routed` has, by MAC, the addresses that packets reach by way of a router.
    `error_rules` hand the controller the ICMP errors that may be about its connections.
    It `is_stray` if the switches are those where its ends are not.
    """

    name: str
    claim: Claim
    sources: tuple[int, ...]
    targets: tuple[int, ...]
    source: int | None
    target: int | None
    level: int
    standing: Standing
    reply_rivals: tuple[Claim, ...]
    symmetric: bool
    bypass: bool
    police_bps: int | None
    routed: Mapping[str | None, tuple[Address, ...]]
    fronts: tuple[Claim, ...]
    error_rules: tuple[Flow, ...]
    is_stray: bool = False


def steering_of(plan: ChainPlan, underlay: Underlay, *, shares_icmp: bool) -> Steering | None:
    """How to classify the chain's packets on these switches; None if it can have none."""
    demand, switches = plan.demand, underlay.fabric.switches
    definition, source, target = demand.definition, demand.source, demand.target
    # A switch that has never connected has no hosts, so no packet can be from it or for it.
    if demand.claim is None or any(end.is_node and end.dpid is None for end in (source, target)):
        return None

    def entrances(end: ChainEnd) -> tuple[int, ...]:
        if end.dpid is None:
            return tuple(switches)  # an unknown host may be anywhere
        return (end.dpid,) if end.dpid in switches else ()

    return Steering(
        definition.name,
        demand.claim,
        entrances(source),
        entrances(target),
        source.dpid if source.is_node else None,
        target.dpid if target.is_node else None,
        demand.level,
        demand.standing,
        plan.reply_rivals,
        definition.symmetric,
        definition.on_failure == "bypass",
        demand.chain.bandwidths_bps[0] if definition.police and plan.placed else None,
        underlay.routed,
        demand.fronts,
        tuple(r for r in relay_rules(demand, shares_icmp=shares_icmp) if r.dpid in switches),
    )


def can_stray(demand: Demand) -> bool:
    """Whether an end is an address, which could turn up at another switch before we hear of it."""
    return any(end.address and end.dpid for end in (demand.source, demand.target))


def strays_of(demand: Demand, steering: Steering, inhabited: Collection[int]) -> Steering:
    """The chain's claim at the other switches with hosts, so that no address leaves it behind."""

    def elsewhere(end: ChainEnd) -> tuple[int, ...]:
        movable = end.address is not None and end.dpid is not None
        return tuple(dpid for dpid in inhabited if dpid != end.dpid) if movable else ()

    sources, targets = elsewhere(demand.source), elsewhere(demand.target)
    return steering._replace(
        sources=sources, targets=targets, standing=Standing.LOSER, error_rules=(), is_stray=True
    )


def route_of(
    demand: Demand, placed: Placed, dpids: Mapping[str, int], ports: Ports, underlay: Underlay
) -> Route:
    """The chain's stops and legs. Each of its instances must be in `ports`."""
    stops = tuple(
        Stop(vnf, dpids[node], *ports[InstanceId(vnf, node)])
        for vnf, node in zip(placed.chain.vnfs, placed.embedding.nodes, strict=True)
    )
    legs = tuple(tuple(map(dpids.__getitem__, segment)) for segment in placed.embedding.segments)
    reply_legs: tuple[Path, ...] = ()
    if demand.definition.symmetric:
        reply_legs = tuple(leg[::-1] for leg in legs[::-1])
    elif nats := [stop.dpid for stop in stops[::-1] if demand.roles.may_translate(stop.vnf)]:
        waypoints = pairwise((legs[-1][-1], *nats, legs[0][0]))
        reply_legs = tuple(
            filter(None, (underlay.transport.shortest_path(*ends) for ends in waypoints))
        )
    first, last = underlay.fabric.switches[legs[0][0]], underlay.fabric.switches[legs[-1][-1]]
    bridged = underlay.transport.bridged(legs + reply_legs)
    return Route(stops, legs, reply_legs, (first.max_meter, last.max_meter), demand.roles, bridged)

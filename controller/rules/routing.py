"""From a deployment and its instances' ports to what the compiler needs for each chain."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise

from controller.memo import Memo
from controller.planning.demands import ChainEnd, Demand, Rank, rank_of
from controller.planning.placing import Placed
from controller.planning.planner import Deployment
from controller.rules.classifier import Claim
from controller.rules.steering import Route, Steering, Stop
from controller.rules.transport import Transport
from controller.values.instances import InstanceId, InstancePorts
from controller.values.network import Path

Ports = Mapping[InstanceId, InstancePorts]
_Inputs = tuple[Demand, Placed | None, tuple[Claim, ...]]


class Router:
    """Remembers its last result, so that unchanged chains come back as the same objects."""

    def __init__(self) -> None:
        self._steered = Memo[_Inputs, Steering]()

    def steer(
        self, deployment: Deployment, ports: Ports, transport: Transport
    ) -> Mapping[str, Steering]:
        def steer(inputs: _Inputs) -> Steering:
            demand, placed, rivals = inputs
            route = _route(demand, placed, deployment, ports, transport) if placed else None
            return _steering(demand, route, rivals, deployment)

        placements, rivals = deployment.placed, _reply_rivals(deployment)
        inputs = {
            name: (demand, placements.get(name), rivals.get(name, ()))
            for name, demand in deployment.demands.items()
            if demand.claim is not None
        }
        return self._steered.map(steer, inputs, (deployment.view, ports))


def _reply_rivals(deployment: Deployment) -> dict[str, tuple[Claim, ...]]:
    """For each chain that matches on DSCP, those that have first call on its unmarked replies."""
    marked = [d for d in deployment.demands.values() if d.claim and d.claim.dscp is not None]
    earlier: dict[Rank | None, list[Claim]] = defaultdict(list)
    rivals = {}
    for demand in sorted(marked, key=lambda demand: demand.chain.name not in deployment.placed):
        if demand.claim and demand.definition.symmetric:
            claim, others = demand.claim.unmarked(), earlier[rank_of(demand)]
            rivals[demand.chain.name] = tuple(filter(claim.overlaps, others))
            others.append(claim)
    return rivals


def _steering(
    demand: Demand, route: Route | None, rivals: tuple[Claim, ...], deployment: Deployment
) -> Steering:
    switches, hosts = deployment.view.fabric.switches, deployment.view.fabric.hosts

    def strays(end: ChainEnd) -> tuple[int, ...]:
        """An address may move before we hear of it, and must not leave its chain behind."""
        movable = end.address is not None and end.dpid is not None and possible
        return tuple(sorted({host.dpid for host in hosts} - {end.dpid})) if movable else ()

    def entrances(end: ChainEnd) -> tuple[int, ...]:
        if end.dpid is not None:
            return (end.dpid,) if end.dpid in switches else ()
        return () if end.is_node else tuple(switches)  # an unknown host may be anywhere

    definition, source, target = demand.definition, demand.source, demand.target
    assert demand.claim is not None
    # A switch that has never connected has no hosts, so no packet can be from it or for it.
    possible = not any(end.is_node and end.dpid is None for end in (source, target))
    return Steering(
        definition.name,
        demand.claim,
        entrances(source) if possible else (),
        entrances(target) if possible else (),
        source.dpid if source.is_node else None,
        target.dpid if target.is_node else None,
        route,
        demand.level,
        demand.standing,
        rivals,
        (strays(source), strays(target)),
        definition.symmetric,
        definition.on_failure == "bypass",
        demand.chain.bandwidths_bps[0] if definition.police and route else None,
    )


def _route(
    demand: Demand, placed: Placed, deployment: Deployment, ports: Ports, transport: Transport
) -> Route:
    dpids, definitions = deployment.view.dpids, deployment.intent.definitions
    stops = tuple(
        Stop(vnf, dpids[node], *ports[InstanceId(vnf, node)], definitions.vnf(vnf).kind == "nat")
        for vnf, node in zip(placed.chain.vnfs, placed.embedding.nodes, strict=True)
    )
    legs = tuple(tuple(dpids[node] for node in segment) for segment in placed.embedding.segments)
    reply_legs: tuple[Path, ...] = ()
    if demand.definition.symmetric:
        reply_legs = tuple(leg[::-1] for leg in legs[::-1])
    elif nats := [stop.dpid for stop in stops[::-1] if stop.translates]:
        waypoints = pairwise((legs[-1][-1], *nats, legs[0][0]))
        reply_legs = tuple(filter(None, (transport.shortest_path(*ends) for ends in waypoints)))
    return Route(stops, legs, reply_legs)

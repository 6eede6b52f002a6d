"""From a proposal and its instances' ports to what the compiler needs for each chain."""

from collections.abc import Mapping
from itertools import pairwise

from controller.demands import ChainEnd, Demand
from controller.planner import Placed
from controller.proposal import Proposal
from controller.rules.fabric import Path
from controller.rules.steering import Route, Steering, Stop
from controller.rules.transport import Transport
from controller.vnf.runtime import InstanceId, InstancePorts

Ports = Mapping[InstanceId, InstancePorts]


class Router:
    """Remembers its last result, so that unchanged chains come back as the same objects."""

    def __init__(self) -> None:
        self._context: object = None
        self._steered: dict[str, tuple[object, Steering]] = {}

    def steer(self, proposal: Proposal, ports: Ports, transport: Transport) -> list[Steering]:
        context = proposal.landscape, ports
        known = self._steered if context == self._context else {}
        self._context, self._steered = context, {}
        for name, demand in proposal.demands.items():
            if demand.claim is None:
                continue
            placed = proposal.placed.get(name)
            entry = known.get(name)
            if entry is None or entry[0] != (demand, placed):
                route = _route(demand, placed, proposal, ports, transport) if placed else None
                entry = (demand, placed), _steering(demand, route, proposal)
            self._steered[name] = entry
        return [steering for _, steering in self._steered.values()]


def _steering(demand: Demand, route: Route | None, proposal: Proposal) -> Steering:
    switches = proposal.landscape.fabric.switches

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
        demand.takes_unmarked_replies,
        definition.symmetric,
        definition.on_failure == "bypass",
        demand.chain.bandwidths_bps[0] if definition.police and route else None,
    )


def _route(
    demand: Demand, placed: Placed, proposal: Proposal, ports: Ports, transport: Transport
) -> Route:
    dpids, definitions = proposal.landscape.dpids, proposal.catalog.definitions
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

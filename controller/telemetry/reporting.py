"""A snapshot as the values of `controller.status`. It runs in the thread that asks."""

from collections.abc import Iterator
from itertools import pairwise

from controller.courtesy import give_way
from controller.planning.deployment import Deployment
from controller.status import (
    ChainState,
    ChainStatus,
    HostStatus,
    InstanceStatus,
    LinkStatus,
    NodeStatus,
    ProbeResult,
    Reload,
    Status,
)
from controller.telemetry.counters import NO_CHAIN_TRAFFIC, NOTHING
from controller.telemetry.probes import Measurement
from controller.telemetry.snapshot import Snapshot
from controller.values.chains import ChainPlan, Placed
from controller.values.instances import InstanceId
from placement.costs import NodeCosts, propagation_ns, waits_ns
from placement.definitions import NodeDefinition
from placement.model import NANOCORES_PER_CORE, NS_PER_MS

_Ms = float | None
_Route = tuple[tuple[str, ...], tuple[str, ...], _Ms, _Ms, _Ms, _Ms]
Routes = dict[object, _Route]

_NO_ROUTE: _Route = (), (), None, None, None, None
_IDLE = NodeCosts()
_CHAINS_PER_TURN = 25


class Reporter:
    """Gives the whole status. A chain that has not changed comes back as the very same object."""

    def __init__(self, framework: str) -> None:
        self._framework = framework
        self._last: tuple[Snapshot, dict[str, ChainStatus]] | None = None

    def status(
        self, snapshot: Snapshot, reload: Reload | None, listening: tuple[str, ...] = ()
    ) -> Status:
        """Everything that `GET /status` says."""
        return Status(
            snapshot.ready,
            snapshot.settled,
            self._framework,
            tuple(_nodes(snapshot)),
            tuple(_links(snapshot)),
            tuple(_hosts(snapshot)),
            tuple(_instances(snapshot)),
            self._all_chains(snapshot),
            snapshot.activity,
            reload,
            snapshot.problems,
            listening,
        )

    def _all_chains(self, snapshot: Snapshot) -> tuple[ChainStatus, ...]:
        deployment, last = snapshot.deployment, self._last
        chains, routes = dict(last[1]) if last else {}, Routes()
        for count, name in enumerate(_changed(last[0], snapshot) if last else deployment.chains):
            if name not in deployment.chains:
                chains.pop(name, None)
            elif (status := chain_status(snapshot, deployment, name, routes)) != chains.get(name):
                chains[name] = status
            if count % _CHAINS_PER_TURN == _CHAINS_PER_TURN - 1:
                give_way()
        self._last = snapshot, chains
        return tuple(map(chains.__getitem__, deployment.intent.chains))


def _changed(old: Snapshot, new: Snapshot) -> set[str]:
    """The chains whose status may differ."""
    before, after = old.deployment, new.deployment
    ground = _waits(before), old.ports, old.broken, old.waits
    if ground != (_waits(after), new.ports, new.broken, new.waits):
        return {*before.chains, *after.chains}
    return {
        *after.chains.differences(before.chains),
        *after.intent.pushed.chains.differences(before.intent.pushed.chains),
        *new.served.differences(old.served),
        *new.traffic.chains.differences(old.traffic.chains),
        *new.measurements.differences(old.measurements),
        *new.measured_users.differences(old.measured_users),
        *new.unconfirmed ^ old.unconfirmed,
    }


def chain_status(
    snapshot: Snapshot, deployment: Deployment, name: str, routes: Routes | None = None
) -> ChainStatus:
    """A chain as a deployment has it, which need not be the one in force.

    Many chains take the same route, so calls for one deployment may share `routes`.
    """
    plan = deployment.chains[name]
    demand, placed, obstacle, _ = plan
    definition, chain = demand.definition, demand.chain
    active = _is_active(snapshot, plan)
    state: ChainState = obstacle.state if obstacle else "active" if active else "installing"
    forward, reply, dropped = snapshot.traffic.chains.get(name, NO_CHAIN_TRAFFIC)
    route = _route(deployment, placed, {} if routes is None else routes) if placed else _NO_ROUTE
    measurement = _measurement(snapshot, plan) if active else None
    return ChainStatus(
        name,
        state,
        definition.source,
        definition.target,
        chain.vnfs,
        chain.users,
        _ms(chain.max_latency_ns),
        definition.on_failure,
        "api" if name in deployment.intent.pushed.chains else "file",
        obstacle.reason if obstacle else None,
        *route,
        measurement.latency_ms if measurement else None,
        snapshot.served[name].compiled.addresses if active else (),
        forward,
        reply,
        dropped,
        _emulated_ms(snapshot, placed) if placed and active else None,
        min_users=definition.autoscale.min_users if definition.autoscale else None,
        max_users=definition.autoscale.max_users if definition.autoscale else None,
        measured_users=snapshot.measured_users.get(name),
    )


def probe_result(snapshot: Snapshot, name: str) -> ProbeResult:
    """What the probes through a chain's present route have shown."""
    deployment = snapshot.deployment
    chain = chain_status(snapshot, deployment, name)
    measurement = _measurement(snapshot, deployment.chains[name])
    sent, received = (measurement.sent, measurement.received) if measurement else (0, 0)
    modelled = chain.propagation_ms, chain.latency_ms, chain.max_latency_ms
    return ProbeResult(
        name, sent, received, chain.measured_latency_ms, *modelled, chain.emulated_ms
    )


def is_in_force(snapshot: Snapshot, name: str) -> bool:
    """Whether the network does with a chain what the deployment says: serve, drop or forget it."""
    plan = snapshot.deployment.chains.get(name)
    return _is_active(snapshot, plan) if plan and plan.placed else name not in snapshot.unconfirmed


def _is_active(snapshot: Snapshot, plan: ChainPlan) -> bool:
    """Whether the switches and instances serve a chain just as this plan has it."""
    name, placed = plan.demand.chain.name, plan.placed
    served = snapshot.served.get(name)
    if placed is None or served is None or served.plan != plan or name in snapshot.unconfirmed:
        return False
    if snapshot.broken and not snapshot.broken.isdisjoint(pairwise(placed.embedding.path)):
        return False
    visits = zip(placed.chain.vnfs, placed.embedding.nodes, strict=True)
    return all(map(snapshot.ports.__contains__, visits))


def _route(deployment: Deployment, placed: Placed, routes: Routes) -> _Route:
    """A placed chain's nodes and path, and its latency in all and by cause."""
    (chain, embedding), loads = placed, deployment.loads
    if (route := routes.get(key := (chain.vnfs, embedding.segments))) is None:
        links = propagation_ns(deployment.view.network, path := embedding.path)
        waits = waits_ns((chain.vnfs, embedding.nodes), loads.nodes, loads.instances)
        latencies = _ms(links + sum(waits)), _ms(links), _ms(waits[0]), _ms(waits[1])
        route = routes[key] = embedding.nodes, path, *latencies
    return route


def _emulated_ms(snapshot: Snapshot, placed: Placed) -> float | None:
    if snapshot.waits is None:
        return None
    waits = map(snapshot.waits.get, placed.instances)
    return _ms(sum(wait for wait in waits if isinstance(wait, int)))


def _measurement(snapshot: Snapshot, plan: ChainPlan) -> Measurement | None:
    known = snapshot.measurements.get(plan.demand.chain.name)
    return known if known and plan.placed and known.embedding == plan.placed.embedding else None


def _waits(deployment: Deployment) -> object:
    """All that a chain's latency depends on, besides its own placement."""
    nodes, instances = deployment.loads.nodes, deployment.loads.instances
    return (
        deployment.view.network.links,
        {name: (n.context_switch_latency_ns, n.queueing_latency_ns) for name, n in nodes.items()},
        {key: instance.upscaling_latency_ns for key, instance in instances.items()},
    )


def _nodes(snapshot: Snapshot) -> Iterator[NodeStatus]:
    """Every discovered switch, and every declared node that has not connected."""
    deployment = snapshot.deployment
    view, shared = deployment.view, deployment.intent.shared
    for name in sorted({*view.dpids, *shared.nodes}):
        declared = shared.nodes.get(name) or NodeDefinition()
        dpid = view.dpids.get(name, declared.dpid)
        node = view.network.nodes.get(name) or shared.node(name)
        costs = deployment.loads.nodes.get(name, _IDLE)
        yield NodeStatus(
            name,
            None if dpid is None else f"{dpid:016x}",
            dpid in snapshot.channels,
            _cores(node.nanocores),
            _cores(costs.allocated_nanocores),
            costs.processes,
            costs.processes > 0,
            _ms(costs.context_switch_latency_ns),
            _ms(costs.upscaling_latency_ns),
            _cores(costs.context_switch_nanocores),
            _cores(costs.upscaling_nanocores),
            snapshot.flow_counts.get(dpid or 0, 0),
            declared.latitude,
            declared.longitude,
        )


def _links(snapshot: Snapshot) -> Iterator[LinkStatus]:
    view, reserved = snapshot.deployment.view, snapshot.deployment.loads.links
    for seen, works, measured_ns, congestion in snapshot.wiring.links:
        source, target, _ = seen
        if source.dpid in view.names and target.dpid in view.names:
            link, adjacency = (
                view.link(seen),
                view.fabric.adjacencies.get((source.dpid, target.dpid)),
            )
            in_use = adjacency is not None and adjacency.port == source.port
            yield LinkStatus(
                link.source,
                link.target,
                source.port,
                target.port,
                works,
                _ms(link.latency_ns),
                None if measured_ns is None else _ms(measured_ns),
                link.bandwidth_bps,
                reserved.get((link.source, link.target), 0) if in_use else 0,
                snapshot.traffic.sent.get(source, NOTHING),
                congested=congestion is not None,
            )


def _hosts(snapshot: Snapshot) -> Iterator[HostStatus]:
    view = snapshot.deployment.view
    for host in view.fabric.hosts:
        node, addresses = view.names[host.dpid], tuple(map(str, host.addresses))
        yield HostStatus(host.mac, node, host.port, addresses, host.gateways, host.is_router)


def _instances(snapshot: Snapshot) -> Iterator[InstanceStatus]:
    for key, costs in sorted(snapshot.deployment.loads.instances.items()):
        instance = InstanceId(*key)
        inside, outside = snapshot.ports.get(instance, (None, None))
        wait = (snapshot.waits or {}).get(instance)
        yield InstanceStatus(
            *instance,
            _cores(costs.nanocores),
            costs.processes,
            _ms(costs.upscaling_latency_ns),
            _cores(costs.upscaling_nanocores),
            inside,
            outside,
            snapshot.traffic.instances.get(instance, NOTHING),
            _ms(wait) if isinstance(wait, int) else None,
        )


def _ms(nanoseconds: int) -> float:
    return nanoseconds / NS_PER_MS


def _cores(nanocores: int) -> float:
    return nanocores / NANOCORES_PER_CORE

"""The controller's state as the values of `status`."""

from collections.abc import Callable
from dataclasses import replace

from controller.control.convergence import Engine
from controller.planning.planner import Deployment
from controller.rules.steering import public_addresses
from controller.status import (
    Activity,
    ChainState,
    ChainStatus,
    HostStatus,
    InstanceStatus,
    LinkStatus,
    NodeStatus,
    ProbeResult,
)
from controller.telemetry.counters import TrafficTotals
from controller.telemetry.probes import Prober
from controller.values.instances import InstanceId
from placement.costs import NodeCosts
from placement.definitions import NodeDefinition
from placement.model import NANOCORES_PER_CORE, NS_PER_MS


def _ms(nanoseconds: int) -> float:
    return nanoseconds / NS_PER_MS


def _cores(nanocores: int) -> float:
    return nanocores / NANOCORES_PER_CORE


class Reporter:
    def __init__(
        self, engine: Engine, traffic: TrafficTotals, prober: Prober, ignored: Callable[[], int]
    ) -> None:
        self._engine = engine
        self._traffic = traffic
        self._prober = prober
        self._ignored = ignored

    def nodes(self) -> tuple[NodeStatus, ...]:
        """Every discovered switch, and every declared node that has not connected."""
        current = self._engine.current
        names = sorted({*current.view.dpids, *current.intent.definitions.nodes})
        return tuple(map(self._node, names))

    def _node(self, name: str) -> NodeStatus:
        current, reconciler = self._engine.current, self._engine.reconciler
        definitions = current.intent.definitions
        declared = definitions.nodes.get(name) or NodeDefinition()
        dpid = current.view.dpids.get(name, declared.dpid)
        node = current.view.network.nodes.get(name) or definitions.node(name)
        costs = current.costs.nodes.get(name) or NodeCosts()
        return NodeStatus(
            name,
            None if dpid is None else f"{dpid:016x}",
            dpid in reconciler.channels,
            _cores(node.nanocores),
            _cores(costs.allocated_nanocores),
            costs.processes,
            costs.processes > 0,
            _ms(costs.context_switch_latency_ns),
            _ms(costs.upscaling_latency_ns),
            _cores(costs.context_switch_nanocores),
            _cores(costs.upscaling_nanocores),
            reconciler.flow_count(dpid or 0),
            declared.latitude,
            declared.longitude,
        )

    def links(self) -> tuple[LinkStatus, ...]:
        current, links = self._engine.current, self._engine.topology.links
        view, described = current.view, []
        for (dpid, port), direction in sorted(links.leaving.items()):
            if dpid in view.names and direction.target.dpid in view.names:
                link, measured = view.link(direction), direction.measured_ns
                adjacency = view.fabric.adjacencies.get((dpid, direction.target.dpid))
                in_use = adjacency is not None and adjacency.port == port
                status = LinkStatus(
                    link.source,
                    link.target,
                    port,
                    direction.target.port,
                    links.works(direction),
                    _ms(link.latency_ns),
                    None if measured is None else _ms(measured),
                    link.bandwidth_bps,
                    current.costs.links.get((link.source, link.target), 0) if in_use else 0,
                    self._traffic.sent(dpid, port),
                )
                described.append(status)
        return tuple(described)

    def hosts(self) -> tuple[HostStatus, ...]:
        view = self._engine.current.view
        return tuple(
            HostStatus(host.mac, view.names[host.dpid], host.port, tuple(map(str, host.addresses)))
            for host in view.fabric.hosts
        )

    def instances(self) -> tuple[InstanceStatus, ...]:
        described = []
        for key, costs in sorted(self._engine.current.costs.instances.items()):
            instance = InstanceId(*key)
            inside, outside = self._engine.instances.ports.get(instance, (None, None))
            status = InstanceStatus(
                *instance,
                _cores(costs.nanocores),
                costs.processes,
                _ms(costs.upscaling_latency_ns),
                _cores(costs.upscaling_nanocores),
                inside,
                outside,
                self._traffic.instance(instance),
            )
            described.append(status)
        return tuple(described)

    def chain(self, name: str, deployment: Deployment) -> ChainStatus:
        """The chain in `deployment`, which need not be the one in force."""
        engine = self._engine
        definition, chain, *_ = deployment.demands[name]
        placed, obstacle = deployment.placed.get(name), deployment.obstacles.get(name)
        running = engine.serves(name, deployment)
        state: ChainState = obstacle.state if obstacle else "active" if running else "installing"
        forward, reply, dropped = self._traffic.chain(name)
        status = ChainStatus(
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
            forward=forward,
            reply=reply,
            dropped=dropped,
        )
        if placed is None:
            return status
        costs, measurement = deployment.costs.chains[name], self._prober.measurement(name)
        slots = engine.tables.chains[name].slots if running else ()
        return replace(
            status,
            nodes=placed.embedding.nodes,
            path=placed.embedding.path,
            latency_ms=_ms(costs.total_ns),
            propagation_ms=_ms(costs.propagation_ns),
            context_switch_ms=_ms(costs.context_switch_ns),
            upscaling_ms=_ms(costs.upscaling_ns),
            measured_latency_ms=measurement.latency_ms if measurement and running else None,
            nat_addresses=tuple(map(str, public_addresses(slots, engine.pool))),
        )

    def probe(self, name: str, deployment: Deployment) -> ProbeResult:
        chain, measurement = self.chain(name, deployment), self._prober.measurement(name)
        sent, received = (measurement.sent, measurement.received) if measurement else (0, 0)
        modelled = chain.propagation_ms, chain.latency_ms, chain.max_latency_ms
        return ProbeResult(name, sent, received, chain.measured_latency_ms, *modelled)

    def activity(self) -> Activity:
        tally, reconciler = self._engine.tally, self._engine.reconciler
        return Activity(
            tally.admissions,
            dict(tally.rejections),
            tally.timing("solve"),
            tally.timing("install"),
            tally.timing("instances"),
            reconciler.errors,
            reconciler.changes_sent,
            self._ignored(),
        )

"""The controller's state as the values of `status`."""

from collections.abc import Callable
from dataclasses import replace

from controller.engine import Engine
from controller.probes import Prober
from controller.proposal import Proposal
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
from controller.traffic import TrafficTotals
from controller.vnf.runtime import InstanceId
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
        names = sorted({*current.landscape.dpids, *current.catalog.definitions.nodes})
        return tuple(map(self._node, names))

    def _node(self, name: str) -> NodeStatus:
        current, reconciler = self._engine.current, self._engine.reconciler
        definitions = current.catalog.definitions
        declared = definitions.nodes.get(name) or NodeDefinition()
        dpid = current.landscape.dpids.get(name, declared.dpid)
        node = current.landscape.network.nodes.get(name) or definitions.node(name)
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
        landscape, described = current.landscape, []
        for (dpid, port), direction in sorted(links.leaving.items()):
            if dpid in landscape.names and direction.target.dpid in landscape.names:
                link, measured = landscape.link(direction), direction.measured_ns
                wire = landscape.fabric.wires.get((dpid, direction.target.dpid))
                in_use = wire is not None and wire.port == port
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
        landscape = self._engine.current.landscape
        return tuple(
            HostStatus(
                host.mac, landscape.names[host.dpid], host.port, tuple(map(str, host.addresses))
            )
            for host in landscape.fabric.hosts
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

    def chain(self, name: str, proposal: Proposal) -> ChainStatus:
        """The chain in `proposal`, which need not be the one in force."""
        engine = self._engine
        definition, chain, *_ = proposal.demands[name]
        placed, obstacle = proposal.placed.get(name), proposal.obstacles.get(name)
        running = engine.serves(name, proposal)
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
            "api" if name in proposal.catalog.pushed.chains else "file",
            obstacle.reason if obstacle else None,
            forward=forward,
            reply=reply,
            dropped=dropped,
        )
        if placed is None:
            return status
        costs, measurement = proposal.costs.chains[name], self._prober.measurement(name)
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

    def probe(self, name: str, proposal: Proposal) -> ProbeResult:
        chain, measurement = self.chain(name, proposal), self._prober.measurement(name)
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

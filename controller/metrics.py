"""The controller's status as Prometheus metrics.

Every scrape reads one fresh `Status`, so a series goes when its subject does. The tables here
also write the reference: `python -m controller.metrics` prints it. `api.exposition` writes
the text of a scrape.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, Generic, Literal, TypeVar, get_args

from prometheus_client import Metric

from controller.status import (
    ChainState,
    ChainStatus,
    ClusterStatus,
    ProblemKind,
    Status,
    Timing,
    Traffic,
)
from placement.model import Constraint

Subject = TypeVar("Subject")
Labels = tuple[str, ...]

_PREFIX = "chainloom_"


@dataclass(frozen=True, slots=True)
class _Series(Generic[Subject]):
    """One metric. A value of None is unknown, and is left out."""

    name: str
    help: str
    value: Callable[[Subject], float | Timing | None]
    kind: Literal["gauge", "counter", "summary"] = "gauge"

    @property
    def exposed_name(self) -> str:
        return _PREFIX + self.name + ("_total" if self.kind == "counter" else "")

    def family(self) -> Metric:
        """The metric with its name, help and type, and no sample yet."""
        return Metric(_PREFIX + self.name, self.help, self.kind)


@dataclass(frozen=True, slots=True)
class _Table(Generic[Subject]):
    """Metrics that share their labels. `rows` gives each subject with its label values."""

    section: str
    labels: Labels
    rows: Callable[[Status], Iterable[tuple[Labels, Subject]]]
    series: Sequence[_Series[Subject]]

    def collect(self, status: Status) -> Iterator[Metric]:
        return self.metrics(self.rows(status))

    def metrics(self, subjects: Iterable[tuple[Labels, Subject]]) -> Iterator[Metric]:
        rows = [(dict(zip(self.labels, key, strict=True)), row) for key, row in subjects]
        for series in self.series:
            name = series.exposed_name
            metric = series.family()
            for labels, row in rows:
                value = series.value(row)
                if isinstance(value, Timing):
                    metric.add_sample(f"{name}_count", labels, value.count)
                    metric.add_sample(f"{name}_sum", labels, value.total_seconds)
                elif value is not None:
                    metric.add_sample(name, labels, value)
            yield metric


@dataclass(frozen=True, slots=True)
class _ChainTable(Generic[Subject]):
    """Metrics of every chain, whose first label is its name.

    `parts` has each value of the other labels, and what picks its subject out of a chain.
    """

    labels: Labels
    parts: Mapping[Labels, Callable[[ChainStatus], Subject]]
    series: Sequence[_Series[Subject]]
    section: str = "Chains"

    def collect(self, status: Status) -> Iterator[Metric]:
        return _Table(self.section, self.labels, self._rows, self.series).collect(status)

    def _rows(self, status: Status) -> Iterator[tuple[Labels, Subject]]:
        for chain in status.chains:
            for others, pick in self.parts.items():
                yield (chain.name, *others), pick(chain)


def _seconds(milliseconds: float | None) -> float | None:
    return None if milliseconds is None else milliseconds / 1000


def _bytes(bits: int | None) -> float | None:
    return None if bits is None else bits / 8


def _is_in(state: ChainState, chain: ChainStatus) -> bool:
    return chain.state == state


def _state_counts(status: Status) -> Iterator[tuple[Labels, int]]:
    counts = Counter(chain.state for chain in status.chains)
    return (((state,), counts[state]) for state in get_args(ChainState))


def _problem_counts(status: Status) -> Iterator[tuple[Labels, int]]:
    counts = Counter(problem.kind for problem in status.problems)
    return (((kind,), counts[kind]) for kind in dict.fromkeys([*get_args(ProblemKind), *counts]))


def _rejections(status: Status) -> Iterator[tuple[Labels, int]]:
    # Starting at zero lets increase() see the first rejection.
    counts = dict.fromkeys(get_args(Constraint), 0) | status.activity.rejections
    return (((reason,), count) for reason, count in counts.items())


# fmt: off
_NODES = _Table("Nodes", ("node",), lambda status: (((n.name,), n) for n in status.nodes), [
    _Series("node_connected", "1 while the node's switch is connected.",
            lambda n: n.connected),
    _Series("node_active", "1 while the node runs an instance.",
            lambda n: n.active),
    _Series("node_cores", "Cores that the node has.",
            lambda n: n.cores),
    _Series("node_allocated_cores", "Cores given to instances, before sharing costs.",
            lambda n: n.allocated_cores),
    _Series("node_processes", "Processes of all instances on the node.",
            lambda n: n.processes),
    _Series("node_context_switch_latency_seconds",
            "Modelled latency that context switching adds to each VNF visit.",
            lambda n: _seconds(n.context_switch_latency_ms)),
    _Series("node_upscaling_latency_seconds",
            "Modelled upscaling latency, summed over the node's instances.",
            lambda n: _seconds(n.upscaling_latency_ms)),
    _Series("node_context_switch_cores", "Modelled cores lost to context switching.",
            lambda n: n.context_switch_cores),
    _Series("node_upscaling_cores", "Modelled cores lost to upscaling.",
            lambda n: n.upscaling_cores),
    _Series("node_rules", "OpenFlow rules that the controller keeps on the switch.",
            lambda n: n.rules),
])
_INSTANCES = _Table("Instances", ("vnf", "node"),
                    lambda status: (((i.vnf, i.node), i) for i in status.instances), [
    _Series("instance_cores", "Size of the instance.",
            lambda i: i.cores),
    _Series("instance_processes", "Processes of the instance: its cores, rounded up.",
            lambda i: i.processes),
    _Series("instance_upscaling_latency_seconds",
            "Modelled latency that upscaling adds to each visit.",
            lambda i: _seconds(i.upscaling_latency_ms)),
    _Series("instance_upscaling_cores", "Modelled cores lost to upscaling.",
            lambda i: i.upscaling_cores),
    _Series("instance_emulated_wait_seconds",
            "What each visit is made to wait. Absent unless costs are emulated.",
            lambda i: _seconds(i.emulated_wait_ms)),
    _Series("instance_packets", "Packets that the switch sent into the instance.",
            lambda i: i.traffic.packets, "counter"),
    _Series("instance_bytes", "Bytes that the switch sent into the instance.",
            lambda i: i.traffic.bytes, "counter"),
])
_CHAIN_STATES = _ChainTable(("chain", "state"), {
    (state,): partial(_is_in, state) for state in get_args(ChainState)
}, [
    _Series("chain_state", "1 for the chain's present state, 0 for the others.", float),
])
_CHAINS: _ChainTable[ChainStatus] = _ChainTable(("chain",), {(): lambda chain: chain}, [
    _Series("chain_latency_seconds", "Modelled one-way latency, while the chain is placed.",
            lambda c: _seconds(c.latency_ms)),
    _Series("chain_max_latency_seconds", "The chain's latency bound.",
            lambda c: _seconds(c.max_latency_ms)),
    _Series("chain_measured_latency_seconds", "One-way latency that probes measure.",
            lambda c: _seconds(c.measured_latency_ms)),
    _Series("chain_emulated_latency_seconds",
            "The part of the measured latency that is emulated waits. Absent without emulation.",
            lambda c: _seconds(c.emulated_ms)),
    _Series("chain_users", "Users that the chain is sized for.",
            lambda c: c.users),
    _Series("chain_measured_users", "With autoscale: its traffic over its bandwidth_per_user.",
            lambda c: c.measured_users),
    _Series("chain_min_users", "With autoscale: the fewest users that it may have.",
            lambda c: c.min_users),
    _Series("chain_max_users", "With autoscale: the most users that it may have.",
            lambda c: c.max_users),
    _Series("chain_dropped_packets", "Packets dropped while the chain was not served.",
            lambda c: c.dropped.packets, "counter"),
    _Series("chain_dropped_bytes", "Bytes dropped while the chain was not served.",
            lambda c: c.dropped.bytes, "counter"),
])
_CHAIN_CAUSES = _ChainTable(("chain", "cause"), {
    (cause,): attrgetter(f"{cause}_ms") for cause in ("propagation", "context_switch", "upscaling")
}, [
    _Series("chain_latency_component_seconds",
            "Modelled latency by cause: propagation, context_switch or upscaling.", _seconds),
])
_CHAIN_TRAFFIC: _ChainTable[Traffic] = _ChainTable(("chain", "direction"), {
    (direction,): attrgetter(direction) for direction in ("forward", "reply")
}, [
    _Series("chain_packets", "Packets that entered the chain: forward or reply.",
            lambda traffic: traffic.packets, "counter"),
    _Series("chain_bytes", "Bytes that entered the chain: forward or reply.",
            lambda traffic: traffic.bytes, "counter"),
])
_LINKS = _Table("Links", ("source", "target", "source_port"), lambda status: (
    ((link.source, link.target, str(link.source_port)), link) for link in status.links
), [
    _Series("link_up", "1 while this direction of the link works.",
            lambda link: link.up),
    _Series("link_congested", "1 while traffic waits or is lost in this direction's queue.",
            lambda link: link.congested),
    _Series("link_latency_seconds", "Latency that placement uses: declared, else measured.",
            lambda link: _seconds(link.latency_ms)),
    _Series("link_measured_latency_seconds", "Latency of the empty link, once it is known.",
            lambda link: _seconds(link.measured_latency_ms)),
    _Series("link_capacity_bytes_per_second", "Declared bandwidth, if there is one.",
            lambda link: _bytes(link.bandwidth_bps)),
    _Series("link_reserved_bytes_per_second", "Bandwidth that chains reserve.",
            lambda link: _bytes(link.reserved_bps)),
    _Series("link_packets", "Packets sent over the link.",
            lambda link: link.traffic.packets, "counter"),
    _Series("link_bytes", "Bytes sent over the link.",
            lambda link: link.traffic.bytes, "counter"),
])
_CONTROLLER = _Table("Controller", (), lambda status: [((), status)], [
    _Series("ready", "1 while a switch is connected and all have confirmed their rules.",
            lambda s: s.ready),
    _Series("emulates_costs", "1 if packets are made to wait for the modelled costs of sharing.",
            lambda s: s.emulates_costs),
    _Series("active_nodes", "Nodes that run an instance: what placement minimises.",
            lambda s: sum(node.active for node in s.nodes)),
    _Series("needed_nodes", "Active nodes that consolidating would leave. Absent until worked out.",
            lambda s: s.nodes_needed),
    _Series("hosts", "Hosts discovered.",
            lambda s: len(s.hosts)),
    _Series("admissions", "Chains admitted.",
            lambda s: s.activity.admissions, "counter"),
    _Series("solve_duration_seconds", "Time spent placing chains.",
            lambda s: s.activity.solve, "summary"),
    _Series("install_duration_seconds", "Time from sending rules to their confirmation.",
            lambda s: s.activity.install, "summary"),
    _Series("instance_start_duration_seconds", "Time spent starting instances.",
            lambda s: s.activity.instance_start, "summary"),
    _Series("openflow_errors", "Error messages from switches.",
            lambda s: s.activity.openflow_errors, "counter"),
    _Series("rule_changes", "Flow, group and meter changes sent.",
            lambda s: s.activity.rule_changes, "counter"),
    _Series("ignored_packets", "Packets ignored as malformed, forged or over the rate limit.",
            lambda s: s.activity.ignored_packets, "counter"),
    _Series("last_reload_successful", "0 while a followed file has a fault. Absent with no files.",
            lambda s: s.reload.ok if s.reload else None),
    _Series("last_reload_timestamp_seconds", "When the followed files were last read.",
            lambda s: s.reload.unix_time if s.reload else None),
])
_STATE_COUNTS = _Table("Controller", ("state",), _state_counts, [
    _Series("chains", "Chains in each state.", float),
])
_REJECTIONS = _Table("Controller", ("reason",), _rejections, [
    _Series("rejections", "Chains rejected, by the constraint that failed.", float, "counter"),
])
_PROBLEMS = _Table("Controller", ("kind",), _problem_counts, [
    _Series("problems",
            f"What is wrong now, by kind: {', '.join(get_args(ProblemKind))}.", float),
])
_MEMBER = _Table("Cluster", (), lambda s: [((), s.cluster)] if s.cluster else [], [
    _Series("leader", "1 on the controller that leads, and 0 on a standby.",
            lambda c: c.leads),
    _Series("leader_generation", "The OpenFlow generation id, which rises with each new leader.",
            lambda c: c.generation),
    _Series("controllers", "Controllers that hold a lease, the leader among them.",
            lambda c: len(c.controllers)),
    _Series("etcd_up", "1 while this controller can renew its lease in etcd.",
            lambda c: c.reaches_etcd),
])
_AGENTS = _Table("Cluster", ("agent",),
                 lambda s: (((a.name,), a) for a in (s.cluster.agents if s.cluster else ())), [
    _Series("agent_up", "1 while the agent holds its lease and follows the leader's orders.",
            lambda a: a.up),
    _Series("agent_cores", "Cores that the agent announces.",
            lambda a: a.cores),
])
# fmt: on

CHAIN_TABLES: Sequence[_ChainTable[Any]] = (_CHAIN_STATES, _CHAINS, _CHAIN_CAUSES, _CHAIN_TRAFFIC)
TABLES: Sequence[_Table[Any] | _ChainTable[Any]] = (
    _NODES,
    _INSTANCES,
    *CHAIN_TABLES,
    _LINKS,
    _CONTROLLER,
    _STATE_COUNTS,
    _REJECTIONS,
    _PROBLEMS,
    _MEMBER,
    _AGENTS,
)


def of_standby(cluster: ClusterStatus) -> Iterator[Metric]:
    """The few metrics of a controller that does not lead. The others would be counted twice."""
    return _MEMBER.metrics([((), cluster)])


def reference() -> str:
    """Every metric, as Markdown tables."""
    sections: dict[str, str] = {}
    for table in TABLES:
        head = f"## {table.section}\n\n| Metric | Type | Labels | Meaning |\n|---|---|---|---|\n"
        labels = ", ".join(f"`{label}`" for label in table.labels)
        sections[table.section] = sections.get(table.section, head) + "".join(
            f"| `{series.exposed_name}` | {series.kind} | {labels} | {series.help} |\n"
            for series in table.series
        )
    return "\n".join(sections.values())


if __name__ == "__main__":
    print(reference(), end="")

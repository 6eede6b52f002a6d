"""What the controller says about itself: plain values for the API, the metrics and the page."""

from dataclasses import dataclass, field
from typing import Literal

# installing: placed, not yet confirmed by every switch. active: confirmed.
# waiting: an end of the chain is not discovered yet. rejected: it does not fit, or conflicts.
# failed: it ran or was placed, and a fault took it down. The last three fail closed.
ChainState = Literal["installing", "active", "waiting", "rejected", "failed"]


@dataclass(frozen=True, slots=True)
class Traffic:
    """Totals from switch counters. They never go down while their subject exists."""

    packets: int = 0
    bytes: int = 0


@dataclass(frozen=True, slots=True)
class NodeStatus:
    name: str
    dpid: str | None
    connected: bool
    cores: float
    allocated_cores: float
    processes: int
    active: bool
    context_switch_latency_ms: float
    upscaling_latency_ms: float  # summed over the node's instances
    context_switch_cores: float
    upscaling_cores: float
    rules: int
    latitude: float | None = None
    longitude: float | None = None


@dataclass(frozen=True, slots=True)
class LinkStatus:
    """One direction of a link. `latency_ms` is what placement uses.

    `measured_latency_ms` is its delay when empty, and None until that is known. Traffic waits or
    is lost in the queue of a `congested` link.
    """

    source: str
    target: str
    source_port: int
    target_port: int
    up: bool
    latency_ms: float
    measured_latency_ms: float | None
    bandwidth_bps: int | None
    reserved_bps: int
    traffic: Traffic
    congested: bool = False


@dataclass(frozen=True, slots=True)
class HostStatus:
    """`gateways` are the MACs that it sends other networks' packets to. A `router` forwards."""

    mac: str
    node: str
    port: int
    addresses: tuple[str, ...]
    gateways: tuple[str, ...] = ()
    router: bool = False


@dataclass(frozen=True, slots=True)
class InstanceStatus:
    vnf: str
    node: str
    cores: float
    processes: int
    upscaling_latency_ms: float
    upscaling_cores: float
    inside_port: int | None
    outside_port: int | None
    traffic: Traffic
    emulated_wait_ms: float | None = None  # of each visit


@dataclass(frozen=True, slots=True)
class ChainStatus:
    """`source` and `target` are as the user wrote them; `nodes` has an entry for each VNF.

    `emulated_ms` is what its packets are made to wait at its instances, one way. These are the
    sharing model's costs, even where `latency_ms` is another model's.
    """

    name: str
    state: ChainState
    source: str
    target: str
    vnfs: tuple[str, ...]
    users: int
    max_latency_ms: float
    on_failure: str
    origin: Literal["file", "api"]
    reason: str | None = None
    nodes: tuple[str, ...] = ()
    path: tuple[str, ...] = ()
    latency_ms: float | None = None
    propagation_ms: float | None = None
    context_switch_ms: float | None = None
    upscaling_ms: float | None = None
    measured_latency_ms: float | None = None
    nat_addresses: tuple[str, ...] = ()  # IPv4 and IPv6, as the server sees them
    forward: Traffic = Traffic()
    reply: Traffic = Traffic()
    dropped: Traffic = Traffic()
    emulated_ms: float | None = None
    # With `autoscale`: its limits, and its traffic over `bandwidth_per_user`. `users` is in force.
    min_users: int | None = None
    max_users: int | None = None
    measured_users: float | None = None


@dataclass(frozen=True, slots=True)
class Timing:
    count: int = 0
    total_seconds: float = 0.0


@dataclass(frozen=True, slots=True)
class Activity:
    """Counts since the controller started. `rejections` is by constraint."""

    admissions: int = 0
    rejections: dict[str, int] = field(default_factory=dict)
    solve: Timing = Timing()
    install: Timing = Timing()
    instance_start: Timing = Timing()
    openflow_errors: int = 0
    rule_changes: int = 0  # flow, group and meter mods sent
    ignored_packets: int = 0  # malformed, forged or over the rate limit


@dataclass(frozen=True, slots=True)
class Reload:
    """The last reading of the files that `serve` follows."""

    ok: bool
    unix_time: float
    error: str | None = None


# store: the state cannot be saved. switch: one cannot be used. rules: one refuses rules, or has no
# number left for them. internal: a step of the controller failed, or its own check did.
# vnf: an instance forwards nothing. chain: one loses its probes, or gets no replies. port: one is
# set up to lose packets. host: one's frames are dropped, or miss their chain. link: one is
# congested or blocked, or a switch with no controller is in the way. nat: no address can be
# borrowed. emulation: an instance's packets cannot be made to wait. autoscale: a chain cannot grow.
# agent: a server's agent is lost, or two have the same switch.
ProblemKind = Literal[
    "store",
    "switch",
    "rules",
    "internal",
    "vnf",
    "chain",
    "port",
    "host",
    "link",
    "nat",
    "emulation",
    "autoscale",
    "agent",
]


@dataclass(frozen=True, slots=True)
class ProblemStatus:
    """Something that is wrong now, and what to do about it. It goes when its cause does."""

    kind: str
    subject: str
    message: str
    remedy: str


@dataclass(frozen=True, slots=True)
class AgentStatus:
    """A server's agent. It is `up` while it holds its lease and follows the leader's orders."""

    name: str
    up: bool
    cores: float
    nodes: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class ClusterStatus:
    """The controllers that share an etcd, as the one that answers sees them.

    `generation` rises with each new leader. Only the leader knows the `agents`.
    """

    leads: bool
    leader: str | None
    generation: int
    controllers: tuple[str, ...]
    reaches_etcd: bool
    agents: tuple[AgentStatus, ...] = ()


@dataclass(frozen=True, slots=True)
class Status:
    """`ready`: a switch is connected, and all were read back and confirmed their rules.

    `settled`: ready, no port is still being probed, and no old rule or instance is draining.
    `listening`: where switches can connect, as in "tcp:127.0.0.1:6653".
    `nodes_needed`: the active nodes that `consolidate` would leave; None until that is worked out.
    `emulates_costs`: packets are made to wait for the modelled context switching and upscaling.
    `cluster`: None unless the controller runs on etcd.
    """

    ready: bool
    settled: bool
    framework: str
    nodes: tuple[NodeStatus, ...]
    links: tuple[LinkStatus, ...]
    hosts: tuple[HostStatus, ...]
    instances: tuple[InstanceStatus, ...]
    chains: tuple[ChainStatus, ...]
    activity: Activity
    reload: Reload | None
    problems: tuple[ProblemStatus, ...] = ()
    listening: tuple[str, ...] = ()
    algorithm: str = "hca"
    nodes_needed: int | None = None
    emulates_costs: bool = False
    cluster: ClusterStatus | None = None


@dataclass(frozen=True, slots=True)
class Change:
    """What a request does to one chain. `chain` is its state afterwards, None once deleted."""

    name: str
    action: Literal["add", "edit", "move", "delete", "unchanged"]
    chain: ChainStatus | None
    previous_nodes: tuple[str, ...] = ()
    broken_connections: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Outcome:
    """`ok`: every chain asked for is placed. `applied`: the controller's state took the change.

    `problems` came with the change, or concern its chains. `warnings` are about chains that work,
    but perhaps not as meant.
    """

    ok: bool
    applied: bool
    changes: tuple[Change, ...]
    active_nodes_before: tuple[str, ...]
    active_nodes: tuple[str, ...]
    solve_seconds: float = 0.0
    instance_seconds: float = 0.0
    install_seconds: float = 0.0
    problems: tuple[ProblemStatus, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class PacketDescription:
    """A packet to trace. Both addresses are IP addresses; the source is a known host's."""

    source: str
    destination: str
    protocol: str = "icmp"
    src_port: int = 40_000
    dst_port: int = 0
    dscp: int = 0


@dataclass(frozen=True, slots=True)
class TraceStep:
    kind: Literal["switch", "vnf", "router", "host", "drop"]
    node: str
    detail: str  # for a vnf step, the VNF's name


@dataclass(frozen=True, slots=True)
class Trace:
    """Where a packet goes by the rules read back from the switches. `reason` says why not.

    `unknowns` are what the rules cannot tell, and may make a real packet fare otherwise.
    """

    delivered: bool
    chain: str | None
    steps: tuple[TraceStep, ...]
    reason: str | None = None
    unknowns: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class ProbeResult:
    """One-way latency through a chain's real VNFs; None if no probe came through."""

    name: str
    sent: int
    received: int
    measured_latency_ms: float | None
    propagation_ms: float | None
    latency_ms: float | None
    max_latency_ms: float
    emulated_ms: float | None = None

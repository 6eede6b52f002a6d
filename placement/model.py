"""The placement problem and its solution, as plain values.

Every quantity is an integer, so that adding a chain and releasing it never drifts:
nanoseconds, billionths of a core, and bits a second.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

NS_PER_MS = 1_000_000
NANOCORES_PER_CORE = 1_000_000_000

NodeModel = Literal["sharing", "utilisation"]
Constraint = Literal["path", "latency", "capacity", "bandwidth", "location"]
Path = tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Node:
    """A switch and the cores beside it. With no cores it only forwards.

    The four costs are for each process: the paper's omega, kappa, xi and mu, in that order.
    """

    name: str
    nanocores: int = 0
    context_switch_latency_ns: int = 0
    upscaling_latency_ns: int = 0
    context_switch_nanocores: int = 0
    upscaling_nanocores: int = 0


@dataclass(frozen=True, slots=True)
class Link:
    """One direction of a link. A bandwidth of None is unlimited."""

    source: str
    target: str
    latency_ns: int
    bandwidth_bps: int | None = None


@dataclass(frozen=True, slots=True)
class Vnf:
    """A kind of network function. With `allowed_nodes` of None it may run on any node."""

    name: str
    nanocores_per_user: int
    allowed_nodes: frozenset[str] | None = None


@dataclass(frozen=True, slots=True)
class Chain:
    """A service function chain.

    `bandwidths_bps` is the demand of all users together on each virtual link, so it has one
    entry more than `vnfs`. Left empty, the chain reserves no bandwidth.
    """

    name: str
    source: str
    target: str
    vnfs: tuple[str, ...]
    users: int
    max_latency_ns: int
    bandwidths_bps: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Network:
    """Where chains can go: nodes and VNFs by name, and links by (source, target)."""

    nodes: Mapping[str, Node]
    links: Mapping[tuple[str, str], Link]
    vnfs: Mapping[str, Vnf]
    node_model: NodeModel = "sharing"


@dataclass(frozen=True, slots=True)
class Problem:
    """A network and the chains to place on it."""

    network: Network
    chains: tuple[Chain, ...]


@dataclass(frozen=True, slots=True)
class Embedding:
    """Where one chain runs: a node for each VNF request, and a path for each virtual link.

    A segment includes both its ends; a segment of one node is the self-loop.
    """

    nodes: tuple[str, ...]
    segments: tuple[Path, ...]

    @property
    def path(self) -> Path:
        """Every node that a packet crosses, in order."""
        return self.segments[0][:1] + tuple(n for segment in self.segments for n in segment[1:])


@dataclass(frozen=True, slots=True)
class Rejection:
    """The constraint that kept a chain out, and a sentence that says by how much."""

    constraint: Constraint
    reason: str


@dataclass(frozen=True, slots=True)
class Plan:
    """A solver's answer. Each chain is in `embeddings` or in `rejections`, by name.

    `lower_bound` is a proven minimum of active nodes for placing all the chains.
    """

    embeddings: Mapping[str, Embedding]
    rejections: Mapping[str, Rejection] = field(default_factory=dict)
    algorithm: str = ""
    status: Literal["optimal", "feasible", "infeasible", "unknown"] = "unknown"
    lower_bound: int = 0
    solve_seconds: float = 0.0

    @property
    def active_nodes(self) -> tuple[str, ...]:
        """The nodes that run at least one instance, by name."""
        return tuple(sorted({n for placed in self.embeddings.values() for n in placed.nodes}))

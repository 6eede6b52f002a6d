"""The judge of every plan. It recomputes each constraint and shares no state with a solver."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from placement.costs import Costs, NodeCosts, evaluate
from placement.model import Chain, Constraint, Embedding, Network, Path, Plan, Problem
from placement.wording import bit_rate, cores, over_bound


@dataclass(frozen=True, slots=True)
class Violation:
    """A broken constraint. The subject is a chain, a node, or a link as "A -> B".

    The constraint "coverage" is that a plan answers for each chain exactly once.
    """

    constraint: Constraint | Literal["coverage"]
    subject: str
    message: str


def check(problem: Problem, plan: Plan) -> list[Violation]:
    """Everything that is wrong with the plan. A rejected chain is not a violation."""
    return audit(problem, plan)[1]


def audit(problem: Problem, plan: Plan) -> tuple[Costs | None, list[Violation]]:
    """The plan's costs and violations. There are no costs if an embedding is malformed.

    The well-formed embeddings are still held to their limits then.
    """
    network = problem.network
    violations = list(coverage_violations(problem, plan))
    confined = any(vnf.allowed_nodes is not None for vnf in network.vnfs.values())
    walked: set[Path] = set()
    well_formed = {}
    any_malformed = False
    for chain in problem.chains:
        embedding = plan.embeddings.get(chain.name)
        if embedding is None:
            continue
        if fault := form_violation(network, chain, embedding, walked):
            violations.append(fault)
            any_malformed = True
        else:
            well_formed[chain.name] = embedding
            if confined:
                violations += location_violations(network, chain, embedding)
    costs = evaluate(problem, well_formed)
    violations += _exceeded_limits(problem, costs)
    return None if any_malformed else costs, violations


def coverage_violations(problem: Problem, plan: Plan) -> Iterator[Violation]:
    """The chains that the plan does not answer for exactly once."""
    seen = set()
    for chain in problem.chains:
        name = chain.name
        if name in seen:
            yield Violation("coverage", name, f"two chains are named {name}")
        elif (name in plan.embeddings) == (name in plan.rejections):
            state = "both placed and" if name in plan.embeddings else "neither placed nor"
            yield Violation("coverage", name, f"{name} is {state} rejected")
        seen.add(name)
    for name in sorted({*plan.embeddings, *plan.rejections} - seen):
        yield Violation("coverage", name, f"{name} is not a chain of the problem")


def form_violation(
    network: Network, chain: Chain, embedding: Embedding, walked: set[Path]
) -> Violation | None:
    """Why the embedding cannot even be priced. `walked` gathers the segments found sound."""
    for vnf in chain.vnfs:
        if vnf not in network.vnfs:
            unknown = min(set(chain.vnfs).difference(network.vnfs))
            return Violation("location", chain.name, f"{chain.name} uses unknown VNF {unknown}")
    if cause := _malformation(network, chain, embedding, walked):
        return Violation("path", chain.name, f"{chain.name} {cause}")
    return None


def _malformation(
    network: Network, chain: Chain, embedding: Embedding, walked: set[Path]
) -> str | None:
    """Why the embedding is no walk through the chain."""
    requests = len(chain.vnfs)
    if len(embedding.nodes) != requests:
        return f"has {len(embedding.nodes)} nodes for {requests} VNF requests"
    if len(embedding.segments) != requests + 1:
        return f"has {len(embedding.segments)} segments for {requests + 1} virtual links"
    if len(chain.bandwidths_bps) not in (0, requests + 1):
        return f"has {len(chain.bandwidths_bps)} bandwidths for {requests + 1} virtual links"
    start = chain.source
    for position, segment in enumerate(embedding.segments):
        end = embedding.nodes[position] if position < requests else chain.target
        if not segment or segment[0] != start or segment[-1] != end:
            return f"needs a segment from {start} to {end}, not [{', '.join(segment)}]"
        if segment not in walked:
            if cause := _break_in(network, segment):
                return cause
            walked.add(segment)
        start = end
    return None


def _break_in(network: Network, segment: Path) -> str | None:
    if segment[0] not in network.nodes:
        return f"uses unknown node {segment[0]}"
    if len(set(segment)) != len(segment):
        return f"has a loop in its segment from {segment[0]} to {segment[-1]}"
    for hop in pairwise(segment):
        if hop not in network.links or hop[1] not in network.nodes:
            return f"uses link {hop[0]} -> {hop[1]}, which does not exist"
    return None


def location_violations(
    network: Network, chain: Chain, embedding: Embedding
) -> Iterator[Violation]:
    """The requests that are on a node where their VNF may not run."""
    for vnf, node in zip(chain.vnfs, embedding.nodes, strict=True):
        allowed = network.vnfs[vnf].allowed_nodes
        if allowed is not None and node not in allowed:
            message = f"{chain.name} has {vnf} on {node}, where it may not run"
            yield Violation("location", chain.name, message)


def capacity_violations(network: Network, active: Mapping[str, NodeCosts]) -> Iterator[Violation]:
    """Those of some nodes, each with an instance, that lack the cores."""
    for name in sorted(active):
        used, limit = active[name].used_nanocores, network.nodes[name].nanocores
        if limit == 0:
            yield Violation("capacity", name, f"{name} only forwards, but is given {cores(used)}")
        elif used > limit:
            message = f"{name} needs {cores(used)}, {cores(used - limit)} more than it has"
            yield Violation("capacity", name, message)


def bandwidth_violations(
    network: Network, reserved_bps: Mapping[tuple[str, str], int]
) -> Iterator[Violation]:
    """Those of some links that are overbooked."""
    for (source, target), reserved in reserved_bps.items():
        bandwidth = network.links[source, target].bandwidth_bps
        if bandwidth is not None and reserved > bandwidth:
            link = f"{source} -> {target}"
            message = (
                f"link {link} carries {bit_rate(reserved)}, "
                f"{bit_rate(reserved - bandwidth)} over its {bit_rate(bandwidth)}"
            )
            yield Violation("bandwidth", link, message)


def latency_violation(chain: Chain, latency_ns: int) -> Violation:
    """The violation of a chain that is over its bound."""
    message = f"{chain.name} takes {over_bound(latency_ns, chain.max_latency_ns)}"
    return Violation("latency", chain.name, message)


def _exceeded_limits(problem: Problem, costs: Costs) -> Iterator[Violation]:
    network = problem.network
    yield from capacity_violations(
        network, {node: costs.nodes[node] for _, node in costs.instances}
    )
    yield from bandwidth_violations(network, costs.links)
    for chain in problem.chains:
        latency = costs.chains.get(chain.name)
        if latency is not None and latency.total_ns > chain.max_latency_ns:
            yield latency_violation(chain, latency.total_ns)

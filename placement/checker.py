"""The judge of every plan. It recomputes each constraint and shares no state with a solver."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from placement.costs import Costs, evaluate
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
    violations = list(_coverage(problem, plan))
    confined = {name for name, vnf in network.vnfs.items() if vnf.allowed_nodes is not None}
    known = set(network.vnfs)
    walked: set[Path] = set()
    well_formed = {}
    any_malformed = False
    for chain in problem.chains:
        embedding = plan.embeddings.get(chain.name)
        if embedding is None:
            continue
        if not known.issuperset(chain.vnfs):
            unknown = min(set(chain.vnfs) - known)
            fault = Violation("location", chain.name, f"{chain.name} uses unknown VNF {unknown}")
        elif cause := _malformation(network, chain, embedding, walked):
            fault = Violation("path", chain.name, f"{chain.name} {cause}")
        else:
            well_formed[chain.name] = embedding
            if confined:
                violations += _misplaced(network, chain, embedding)
            continue
        violations.append(fault)
        any_malformed = True
    costs = evaluate(problem, well_formed)
    violations += _exceeded_limits(problem, costs)
    return None if any_malformed else costs, violations


def _coverage(problem: Problem, plan: Plan) -> Iterator[Violation]:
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


def _malformation(
    network: Network, chain: Chain, embedding: Embedding, walked: set[Path]
) -> str | None:
    """Why the embedding is no walk through the chain. `walked` holds the segments found sound."""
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


def _misplaced(network: Network, chain: Chain, embedding: Embedding) -> Iterator[Violation]:
    for vnf, node in zip(chain.vnfs, embedding.nodes, strict=True):
        allowed = network.vnfs[vnf].allowed_nodes
        if allowed is not None and node not in allowed:
            message = f"{chain.name} has {vnf} on {node}, where it may not run"
            yield Violation("location", chain.name, message)


def _exceeded_limits(problem: Problem, costs: Costs) -> Iterator[Violation]:
    network = problem.network
    for name in sorted({node for _, node in costs.instances}):
        used, limit = costs.nodes[name].used_nanocores, network.nodes[name].nanocores
        if limit == 0:
            yield Violation("capacity", name, f"{name} only forwards, but is given {cores(used)}")
        elif used > limit:
            message = f"{name} needs {cores(used)}, {cores(used - limit)} more than it has"
            yield Violation("capacity", name, message)
    for (source, target), reserved in costs.links.items():
        bandwidth = network.links[source, target].bandwidth_bps
        if bandwidth is not None and reserved > bandwidth:
            link = f"{source} -> {target}"
            message = (
                f"link {link} carries {bit_rate(reserved)}, "
                f"{bit_rate(reserved - bandwidth)} over its {bit_rate(bandwidth)}"
            )
            yield Violation("bandwidth", link, message)
    for chain in problem.chains:
        latency = costs.chains.get(chain.name)
        if latency is not None and latency.total_ns > chain.max_latency_ns:
            message = f"{chain.name} takes {over_bound(latency.total_ns, chain.max_latency_ns)}"
            yield Violation("latency", chain.name, message)

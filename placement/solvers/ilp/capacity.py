"""The cores of a node as constraints, and the bound that cores alone give."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

from placement.costs import process_count
from placement.model import NANOCORES_PER_CORE, Chain, Network, Node, Problem
from placement.solvers.ilp.program import Program, Term, Variable, ones

Kind = tuple[str, int]
"""Requests of one VNF and one size in nanocores, which are alike to a node."""


@dataclass(frozen=True, slots=True)
class Usage:
    """One node's load in nanocores, and its processes: by VNF, and in all."""

    load: list[Term]
    processes: Mapping[str, Variable]
    all_processes: Variable


def kinds_of(network: Network, chain: Chain) -> list[Kind]:
    return [(vnf, chain.users * network.vnfs[vnf].nanocores_per_user) for vnf in chain.vnfs]


def overhead_nanocores(network: Network, node: Node) -> int:
    """What each process takes from the node: the paper's xi + mu."""
    if network.node_model == "utilisation":
        return 0
    return node.context_switch_nanocores + node.upscaling_nanocores


def room_for(network: Network, node: Node, kind: Kind, wanted: int) -> int:
    """How many of the wanted requests the node could hold, at the very most."""
    vnf, size = kind
    allowed = network.vnfs[vnf].allowed_nodes
    if not node.nanocores or (allowed is not None and node.name not in allowed):
        return 0
    return min(wanted, node.nanocores // size) if size else wanted


def limit_cores(
    program: Program,
    network: Network,
    node: Node,
    label: str,
    active: Variable,
    counts: Mapping[Kind, Variable],
) -> Usage:
    """Make the counted requests and their processes fit in the node, if it is active."""
    sizes: dict[str, list[Term]] = defaultdict(list)
    for (vnf, size), count in counts.items():
        sizes[vnf].append((size, count))
    processes = {}
    for index, vnf in enumerate(network.vnfs):
        if vnf in sizes:
            # Only "at least the size" is needed: a process too many never helps a solution.
            most = process_count(min(node.nanocores, program.largest(sizes[vnf])))
            processes[vnf] = program.integer(f"processes_f{index}_{label}", most)
            program.at_most(
                f"size_f{index}_{label}",
                [*sizes[vnf], (-NANOCORES_PER_CORE, processes[vnf])],
                0,
                unit=NANOCORES_PER_CORE,
            )
    most = process_count(node.nanocores) + len(processes) - 1
    all_processes = program.total(f"processes_{label}", processes.values(), most)
    load = [term for terms in sizes.values() for term in terms]
    program.at_most(
        f"cores_{label}",
        [*load, (overhead_nanocores(network, node), all_processes), (-node.nanocores, active)],
        0,
        unit=NANOCORES_PER_CORE,
    )
    return Usage(load, processes, all_processes)


def packing_program(problem: Problem, at_least: int) -> Program:
    """The problem without latency or links: a bin packing, whose optimum is a lower bound.

    Like requests are only counted and like nodes are ordered, so this proves in milliseconds
    what the full model would have to find by trying every permutation.
    """
    network, program = problem.network, Program()
    wanted = Counter(kind for chain in problem.chains for kind in kinds_of(network, chain))
    kinds = sorted(wanted, key=lambda kind: -kind[1])
    shares: dict[Kind, list[Variable]] = {kind: [] for kind in kinds}
    alike: dict[object, list[tuple[Variable, Variable]]] = defaultdict(list)
    for node in network.nodes.values():
        room = {k: most for k in kinds if (most := room_for(network, node, k, wanted[k]))}
        if not room:
            continue
        active = program.flag("active")
        program.objective.append((1, active))
        counts = {kind: program.integer("count", most) for kind, most in room.items()}
        for kind, count in counts.items():
            shares[kind].append(count)
        limit_cores(program, network, node, "node", active, counts)
        shape = (node.nanocores, overhead_nanocores(network, node), *room)
        alike[shape].append((active, next(iter(counts.values()))))
    for kind, counts_by_node in shares.items():
        program.exactly("all_placed", ones(counts_by_node), wanted[kind])
    for nodes in alike.values():
        for earlier, later in pairwise(nodes):
            for first, second in zip(earlier, later, strict=True):
                program.at_most("order", [(1, second), (-1, first)], 0)
    program.at_most("known_bound", [(-1, flag) for _, flag in program.objective], -at_least)
    return program

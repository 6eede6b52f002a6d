"""A lower bound from the ways to fill one node, for problems with few kinds of request.

A chain with little slack needs lightly loaded nodes, which wastes cores. Searching the full model
hardly ever proves that, and the linear relaxation of this one does at once.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice

from placement.costs import process_count
from placement.model import Network, Node, Problem
from placement.paths import shortest_paths
from placement.solvers.ilp.capacity import Kind, kinds_of, overhead_nanocores, room_for
from placement.solvers.ilp.program import Program, Term, Variable, ones

MAX_PATTERNS = 30_000
Pattern = tuple[int, ...]
"""How many requests of each kind a node holds."""
_Processes = tuple[tuple[str, int], ...]


def pattern_program(problem: Problem, at_least: int) -> Program | None:
    """The problem without geography, or None if there are too many patterns to list.

    It counts the nodes filled in each way. Every chain is granted its shortest path, and for each
    request the least wait on any node that holds its kind.
    """
    network, program = problem.network, Program()
    wanted = Counter(kind for chain in problem.chains for kind in kinds_of(network, chain))
    kinds = list(wanted)
    alike = Counter(
        (replace(node, name=""), tuple(room_for(network, node, k, wanted[k]) for k in kinds))
        for node in network.nodes.values()
        if node.nanocores
    )
    held: dict[Kind, list[Term]] = {kind: [] for kind in kinds}
    by_wait: dict[Kind, dict[int, list[Variable]]] = {kind: defaultdict(list) for kind in kinds}
    for (node, room), count in alike.items():
        patterns = _patterns(network, node, kinds, room, MAX_PATTERNS // len(alike))
        if patterns is None:
            return None
        nodes = []
        for pattern in _fullest(patterns):
            nodes.append(filled_so := program.integer("pattern", count))
            processes = dict(patterns[pattern])
            for kind, requests in zip(kinds, pattern, strict=True):
                if requests:
                    held[kind].append((-requests, filled_so))
                    by_wait[kind][_wait_ns(network, node, processes, kind[0])].append(filled_so)
        program.at_most("nodes", ones(nodes), count)
        program.objective += ones(nodes)
    for kind in kinds:
        program.at_most("all_placed", held[kind], -wanted[kind])
    least_wait = {kind: _least_wait(program, by_wait[kind]) for kind in kinds}
    for chain in problem.chains:
        shortest_ns = shortest_paths(network).tree(chain.source).latency_ns.get(chain.target, 0)
        waits = [term for kind in kinds_of(network, chain) for term in least_wait[kind]]
        program.at_most("latency", waits, chain.max_latency_ns - shortest_ns)
    program.at_most("known_bound", [(-1, nodes) for _, nodes in program.objective], -at_least)
    return program


def _patterns(
    network: Network, node: Node, kinds: list[Kind], room: Pattern, limit: int
) -> dict[Pattern, _Processes] | None:
    """Every pattern that fits in the node, with the processes of each VNF."""
    partial: list[tuple[Pattern, int]] = [((), node.nanocores)]
    for (_, size), most in zip(kinds, room, strict=True):
        longer = (
            ((*pattern, count), free - count * size)
            for pattern, free in partial
            for count in range(min(most, free // size if size else most) + 1)
        )
        partial = list(islice(longer, limit + 1))
        if len(partial) > limit:
            return None
    patterns, overhead = {}, overhead_nanocores(network, node)
    for pattern, free in partial:
        sizes: dict[str, int] = defaultdict(int)
        for (vnf, size), count in zip(kinds, pattern, strict=True):
            sizes[vnf] += count * size
        processes = list(map(process_count, sizes.values()))
        if overhead * sum(processes) <= free:
            patterns[pattern] = tuple(zip(sizes, processes, strict=True))
    return patterns


def _fullest(patterns: Mapping[Pattern, _Processes]) -> Iterator[Pattern]:
    """Those that can take no other request without another process. They stand for the rest."""
    for pattern, processes in patterns.items():
        fuller = ((*pattern[:i], n + 1, *pattern[i + 1 :]) for i, n in enumerate(pattern))
        if all(patterns.get(other) != processes for other in fuller):
            yield pattern


def _wait_ns(network: Network, node: Node, processes: Mapping[str, int], vnf: str) -> int:
    if network.node_model == "utilisation":
        return 0
    switching_ns = node.context_switch_latency_ns * sum(processes.values())
    return switching_ns + node.upscaling_latency_ns * processes[vnf]


def _least_wait(program: Program, nodes_by_wait: Mapping[int, list[Variable]]) -> list[Term]:
    """One of the waits that some node in use offers."""
    waits = []
    for wait_ns, nodes in nodes_by_wait.items():
        waits.append((wait_ns, taken := program.flag("wait")))
        program.at_most("offered", [(1, taken), *((-1, count) for count in nodes)], 0)
    program.exactly("one_wait", ones(taken for _, taken in waits), 1)
    return waits

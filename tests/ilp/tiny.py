"""Seeded problems small enough to try every placement and every route."""

import random
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, pairwise, product
from operator import itemgetter

import networkx as nx

from placement.checker import check
from placement.model import (
    NANOCORES_PER_CORE,
    NS_PER_MS,
    Chain,
    Embedding,
    Link,
    Network,
    Node,
    NodeModel,
    Plan,
    Problem,
    Vnf,
)

TENTH = NANOCORES_PER_CORE // 10


def tiny_problem(seed: int, node_model: NodeModel = "sharing") -> Problem:
    """Uneven and forwarding-only nodes, one-way and narrow links, confined VNFs, tight bounds."""
    rng = random.Random(seed)
    names = "ABCD"[: rng.choice((3, 4, 4))]
    nodes = {
        name: Node(
            name,
            rng.choice((0, 15, 20, 20, 30, 40)) * TENTH,
            rng.choice((0, 400_000, 1_000_000)),
            rng.choice((0, 750_000, 1_750_100)),
            rng.choice((0, TENTH // 2)),
            rng.choice((0, 0, TENTH)),
        )
        for name in names
    }
    ring = {*pairwise(names), (names[0], names[-1])}
    links = {}
    for pair in combinations(names, 2):
        if pair in ring or rng.random() < 0.3:
            for ends in (pair, pair[::-1]):
                if rng.random() < 0.95:
                    latency_ns = rng.choice((0, 1, 2, 3, 5)) * NS_PER_MS
                    links[ends] = Link(*ends, latency_ns, rng.choice((None, 2, 3, 4, 5)))
    vnfs = {
        "F": Vnf("F", 3 * TENTH),
        "G": Vnf("G", 5 * TENTH),
        "H": Vnf("H", TENTH, frozenset(rng.sample(names, 2))),
    }
    chains = []
    for index, length in enumerate(rng.choice(((2, 2), (1, 1, 2), (3, 1), (0, 2, 2), (3, 2)))):
        demands = tuple(rng.randint(0, 4) for _ in range(length + 1))
        chains.append(
            Chain(
                f"c{index}",
                rng.choice(names),
                rng.choice(names),
                tuple(rng.choices("FFGGH", k=length)),
                rng.randint(1, 3),
                rng.randint(7, 26) * NS_PER_MS,
                demands if rng.random() < 0.8 else (),
            )
        )
    return Problem(Network(nodes, links, vnfs, node_model), tuple(chains))


def without_link_limits(problem: Problem) -> Problem:
    links = {key: replace(link, bandwidth_bps=None) for key, link in problem.network.links.items()}
    return replace(problem, network=replace(problem.network, links=links))


def every_solution(problem: Problem) -> Iterator[Plan]:
    """A valid plan for each placement that has one, fewest nodes first. The checker decides."""
    graph = nx.DiGraph()
    graph.add_nodes_from(problem.network.nodes)
    graph.add_weighted_edges_from((*k, x.latency_ns) for k, x in problem.network.links.items())
    paths = {(a, b): list(nx.all_simple_paths(graph, a, b)) for a, b in product(graph, repeat=2)}
    paths |= {(a, a): [[a]] for a in graph}  # networkx 3.2 finds no path from a node to itself

    def valid_alone(chain: Chain, nodes: tuple[str, ...]) -> list[Embedding]:
        """Shortest first. What fails with the network to itself fails in company too."""
        alone, found = Problem(problem.network, (chain,)), []
        legs = pairwise((chain.source, *nodes, chain.target))
        for segments in product(*(paths[leg] for leg in legs)):
            embedding = Embedding(nodes, tuple(map(tuple, segments)))
            length = nx.path_weight(graph, embedding.path, "weight")
            if length <= chain.max_latency_ns and not check(alone, Plan({chain.name: embedding})):
                found.append((length, embedding))
        return [embedding for _, embedding in sorted(found, key=itemgetter(0))]

    options = [
        list(filter(None, (valid_alone(c, n) for n in product(graph, repeat=len(c.vnfs)))))
        for c in problem.chains
    ]
    names = [chain.name for chain in problem.chains]
    for placement in sorted(
        product(*options), key=lambda chains: len({n for routes in chains for n in routes[0].nodes})
    ):
        for attempt, embeddings in enumerate(product(*placement)):
            plan = Plan(dict(zip(names, embeddings, strict=True)))
            broken = {violation.constraint for violation in check(problem, plan)}
            if not broken:
                yield plan
            # The first routes are the shortest, so others can only mend bandwidth.
            if not broken or (attempt == 0 and broken != {"bandwidth"}):
                break


def fewest_nodes(problem: Problem) -> int | None:
    best = next(every_solution(problem), None)
    return None if best is None else len(best.active_nodes)

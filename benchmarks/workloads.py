"""Seeded problems: the paper's four services between random nodes."""

import csv
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path
from random import Random

import networkx as nx

from placement import Chain, Network, Plan, Problem, check, from_graph, load, to_graph
from placement.catalogue import SERVICES

CASES = Path(__file__).parents[1] / "tests" / "cases"


def cases(*prefixes: str) -> Iterator[tuple[Problem, dict[str, str]]]:
    """The stored cases whose names begin so, each with its row of expected.csv."""
    for row in csv.DictReader((CASES / "expected.csv").read_text().splitlines()):
        if row["case"].startswith(prefixes):
            yield load(CASES / f"{row['case']}.yaml"), row


@cache
def internet2(omega_ms: float = 0.4, kappa_ms: float = 1.75) -> Network:
    """The Internet2 reconstruction, with 16 cores on each node."""
    graph = nx.DiGraph(to_graph(load("builtin:internet2").network).edges(data=True))
    return _network(graph, omega_ms, kappa_ms)


def backbone(nodes: int, seed: int, cores: tuple[int, ...] = (16,)) -> Network:
    """Random points on a square 20 ms wide, each linked to its three nearest, and all connected.

    Each node's cores are drawn from `cores`.
    """
    random = Random(seed)
    points = [(20 * random.random(), 20 * random.random()) for _ in range(nodes)]
    complete: nx.Graph[int] = nx.Graph()
    for a, b in combinations(range(nodes), 2):
        complete.add_edge(a, b, latency=round(math.dist(points[a], points[b]), 3))
    graph = nx.minimum_spanning_tree(complete, weight="latency")
    for node, others in complete.adjacency():
        graph.nodes[node]["cores"] = random.choice(cores)
        for other, link in sorted(others.items(), key=lambda item: item[1]["latency"])[:3]:
            graph.add_edge(node, other, **link)
    return _network(graph, 0.4, 1.0)


def with_bandwidth(network: Network, bandwidth_bps: int) -> Network:
    links = {hop: replace(x, bandwidth_bps=bandwidth_bps) for hop, x in network.links.items()}
    return replace(network, links=links)


def draw(network: Network, chains: int, users: int, seed: int) -> Problem:
    """The paper's mixed scenario: a uniform choice of service, and of two different ends."""
    random, nodes, services = Random(seed), sorted(network.nodes), list(SERVICES.values())
    drawn = []
    for index in range(chains):
        vnfs, bound_ns, bps = random.choice(services)
        source, target = random.sample(nodes, 2)
        bandwidths = (users * bps,) * (len(vnfs) + 1)
        drawn.append(Chain(f"c{index}", source, target, vnfs, users, bound_ns, bandwidths))
    return Problem(network, tuple(drawn))


def checked(problem: Problem, plan: Plan) -> Plan:
    """No figure is taken from a wrong plan."""
    if violations := check(problem, plan):
        raise SystemExit(f"{plan.algorithm} gave an invalid plan: {violations[0].message}")
    return plan


def _network(graph: "nx.Graph[int] | nx.Graph[str]", omega_ms: float, kappa_ms: float) -> Network:
    costs = {"context_switch_latency": omega_ms, "upscaling_latency": kappa_ms}
    return from_graph(graph, defaults=costs).network

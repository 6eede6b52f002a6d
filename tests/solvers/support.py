"""Problems for the solver tests: written out, read from the cases, or drawn from a seed."""

import csv
import random
from functools import cache
from pathlib import Path

from placement import Chain, Link, Network, Node, Problem, Vnf, load
from placement.model import NANOCORES_PER_CORE as CORE
from placement.model import NS_PER_MS as MS
from placement.model import NodeModel

CASES = Path(__file__).parents[1] / "cases"
EXPECTED = {
    row["case"]: row for row in csv.DictReader((CASES / "expected.csv").read_text().splitlines())
}
# One user of F or G takes a tenth of a core.
VNFS = {name: Vnf(name, CORE // 10) for name in "FG"}


@cache
def case(name: str) -> Problem:
    return load(CASES / f"{name}.yaml")


def network(
    cores: dict[str, float],
    links: dict[str, float | tuple[float, int]],
    *,
    omega: float = 0,
    kappa: float = 0,
    overhead: float = 0,
    vnfs: dict[str, Vnf] = VNFS,
    node_model: NodeModel = "sharing",
) -> Network:
    """Nodes have one-letter names. A link "AB" has its milliseconds, or those and its bit/s."""
    costs = round(omega * MS), round(kappa * MS), round(overhead * CORE)
    nodes = {name: Node(name, round(count * CORE), *costs) for name, count in cores.items()}
    both_ways = {}
    for ends, link in links.items():
        latency, bandwidth = link if isinstance(link, tuple) else (link, None)
        for a, b in (ends, ends[::-1]):
            both_ways[a, b] = Link(a, b, round(latency * MS), bandwidth)
    return Network(nodes, both_ways, vnfs, node_model)


def chain(name: str, route: str, users: int = 10, bound: float = 100, bps: int = 0) -> Chain:
    """The route "AFGB" is from A, through F and G, to B."""
    bandwidths = (bps,) * (len(route) - 1) if bps else ()
    return Chain(
        name, route[0], route[-1], tuple(route[1:-1]), users, round(bound * MS), bandwidths
    )


def random_problem(seed: int, *, chains: int = 25, bandwidth: bool = True) -> Problem:
    """A dozen uneven nodes, loaded until every kind of constraint bites. No two paths tie."""
    rng = random.Random(seed)
    names = [f"n{index}" for index in range(rng.randint(5, 12))]
    nodes = {
        name: Node(
            name,
            rng.choice((0, 4, 8, 8, 16)) * CORE,
            rng.choice((0, 200_000, 500_000)),
            rng.choice((0, 300_000, 1_000_000)),
            rng.choice((0, CORE // 50)),
            rng.choice((0, CORE // 30)),
        )
        for name in names
    }
    pairs = [(name, rng.choice(names[:index])) for index, name in enumerate(names) if index]
    pairs += [tuple(rng.sample(names, 2)) for _ in names[::2]]
    links = {}
    for pair in pairs:
        for ends in (pair, pair[::-1]):
            limit = rng.choice((None, 30, 60)) if bandwidth else None
            links[ends] = Link(*ends, rng.randint(MS, 6 * MS), limit)
    vnfs = {name: Vnf(name, rng.randint(5, 60) * CORE // 1000) for name in "FGHI"}
    vnfs["S"] = Vnf("S", CORE // 100, frozenset(rng.sample(names, 3)))
    drawn = []
    for index in range(chains):
        route = tuple(rng.choices("FFGGHHIIS", k=rng.randint(1, 5)))
        demands = tuple(rng.randint(0, 9) for _ in range(len(route) + 1))
        ends = rng.choice(names), rng.choice(names)
        bound_ns = rng.choice((15, 25, 40, 80)) * MS
        drawn.append(Chain(f"c{index}", *ends, route, rng.randint(1, 30), bound_ns, demands))
    node_model = "utilisation" if seed % 4 == 3 else "sharing"
    return Problem(Network(nodes, links, vnfs, node_model), tuple(drawn))

from fractions import Fraction

import pytest

from placement import Embedding, Problem, evaluate
from placement.costs import ChainCosts, InstanceCosts, NodeCosts, queueing_latency_ns
from tests.solvers.support import CORE, MS, chain, network

ON_B = Embedding(("B", "B", "B"), (("A", "B"), ("B",), ("B",), ("B", "A")))


def test_each_request_pays_for_all_processes_on_the_node_and_for_those_of_its_instance():
    net = network({"A": 0, "B": 8}, {"AB": 2}, omega=0.4, kappa=1.75, overhead=0.004)
    costs = evaluate(Problem(net, (chain("c", "AFGFA", users=12, bps=5),)), {"c": ON_B})

    assert costs.instances == {
        ("F", "B"): InstanceCosts(2_400_000_000, 3, 5_250_000, 0),
        ("G", "B"): InstanceCosts(1_200_000_000, 2, 3_500_000, 0),
    }
    assert costs.nodes == {
        "A": NodeCosts(),
        "B": NodeCosts(3_600_000_000, 5, 2 * MS, 8_750_000, 20_000_000, 0),
    }
    assert costs.chains == {"c": ChainCosts(4 * MS, 6 * MS, 14 * MS, 0)}
    assert costs.chains["c"].total_ns == 24 * MS
    assert costs.links == {("A", "B"): 5, ("B", "A"): 5}


def test_thirty_requests_of_a_tenth_need_three_processes():
    chains = tuple(chain(f"c{index}", "AFA", users=1) for index in range(30))
    embeddings = {each.name: Embedding(("A",), (("A",), ("A",))) for each in chains}
    costs = evaluate(Problem(network({"A": 3}, {}), chains), embeddings)
    assert costs.nodes["A"].processes == 3


def test_the_utilisation_model_charges_queueing_and_no_sharing_costs():
    net = network(
        {"A": 0, "B": 6}, {"AB": 2}, omega=1, kappa=1, overhead=1, node_model="utilisation"
    )
    costs = evaluate(Problem(net, (chain("c", "AFGFA"),)), {"c": ON_B})
    assert costs.chains["c"] == ChainCosts(4 * MS, 0, 0, 300_000)
    assert costs.nodes["B"].used_nanocores == 3 * CORE


@pytest.mark.parametrize(
    ("percent", "ns"), [(0, 0), (50, 100_000), (99, 4_184_060), (100, 5_050_000)]
)
def test_queueing_latency_at_known_loads(percent, ns):
    assert queueing_latency_ns(percent, 100) == pytest.approx(ns, abs=5)


@pytest.mark.parametrize("idle", [1, 10, 1_000, 99_999, 100_001, 10**7, 10**8, CORE - 1])
def test_queueing_latency_equals_the_printed_formula_in_exact_arithmetic(idle):
    p = Fraction(CORE - idle, CORE)
    printed = (p - (1 + 100 * (1 - p)) * p**101) / (10 * (1 - p) * (1 - p**100))
    assert queueing_latency_ns(CORE - idle, CORE) == round(printed * MS)

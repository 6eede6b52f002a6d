from dataclasses import replace

import pytest

from placement import Embedding, Plan, Problem, Rejection, Vnf, check
from placement.checker import audit
from tests.solvers.support import CORE, VNFS, chain, network

GOOD = Embedding(("B",), (("A", "B"), ("B", "C")))


def problem(*, cores=2.1, bps=10, bound=7, vnfs=VNFS):
    """GOOD meets each limit exactly."""
    links = {"AB": (2, bps), "BC": 3}
    net = network({"A": 0, "B": cores, "C": 4}, links, omega=1, overhead=0.05, vnfs=vnfs)
    return Problem(net, (chain("c", "AFC", users=20, bound=bound, bps=10),))


def found(problem, plan):
    return [(v.constraint, v.subject, v.message) for v in check(problem, plan)]


def test_a_plan_that_meets_every_limit_exactly_passes():
    assert found(problem(), Plan({"c": GOOD})) == []


@pytest.mark.parametrize(
    ("change", "violation"),
    [
        (
            {"cores": 2.099999999},
            ("capacity", "B", "B needs 2.1 cores, 0.000000001 cores more than it has"),
        ),
        ({"cores": 0}, ("capacity", "B", "B only forwards, but is given 2.1 cores")),
        ({"bps": 9}, ("bandwidth", "A -> B", "link A -> B carries 10 bps, 1 bps over its 9 bps")),
        ({"bound": 6.5}, ("latency", "c", "c takes 7 ms, 0.5 ms over the bound of 6.5 ms")),
        (
            {"vnfs": {"F": Vnf("F", CORE // 10, frozenset("C"))}},
            ("location", "c", "c has F on B, where it may not run"),
        ),
        ({"vnfs": {}}, ("location", "c", "c uses unknown VNF F")),
    ],
)
def test_each_limit_is_enforced_and_named(change, violation):
    assert found(problem(**change), Plan({"c": GOOD})) == [violation]


@pytest.mark.parametrize(
    ("nodes", "segments", "cause"),
    [
        ("BB", ["AB", "BC"], "2 nodes for 1 VNF requests"),
        ("B", ["ABC"], "1 segments for 2 virtual links"),
        ("B", ["AB", ""], "needs a segment from B to C"),
        ("B", ["B", "BC"], "needs a segment from A to B"),
        ("B", ["AB", "AB"], "needs a segment from B to C"),
        ("C", ["AC", "C"], "link A -> C, which does not exist"),
        ("Z", ["AZ", "ZC"], "link A -> Z, which does not exist"),
        ("B", ["ABCB", "BC"], "has a loop"),
    ],
)
def test_a_malformed_embedding_is_named_and_has_no_costs(nodes, segments, cause):
    plan = Plan({"c": Embedding(tuple(nodes), tuple(map(tuple, segments)))})
    costs, [violation] = audit(problem(), plan)
    assert costs is None
    assert (violation.constraint, violation.subject) == ("path", "c")
    assert cause in violation.message


def test_bandwidth_counts_every_crossing_of_a_link_in_its_own_direction():
    net = network({"A": 4, "B": 4}, {"AB": (1, 15)})
    twice = Embedding(("B", "A"), (("A", "B"), ("B", "A"), ("A", "B")))
    [violation] = check(Problem(net, (chain("c", "AFGB", bps=10),)), Plan({"c": twice}))
    assert violation.subject == "A -> B"


def test_a_plan_answers_for_each_chain_exactly_once():
    refused = {"c": Rejection("latency", "too far")}
    assert found(problem(), Plan({}, refused)) == []
    assert found(problem(), Plan({})) == [("coverage", "c", "c is neither placed nor rejected")]
    assert "both placed and rejected" in found(problem(), Plan({"c": GOOD}, refused))[0][2]
    assert "not a chain of the problem" in found(problem(), Plan({"c": GOOD, "d": GOOD}))[0][2]
    twins = replace(problem(), chains=problem().chains * 2)
    assert found(twins, Plan({}, refused)) == [("coverage", "c", "two chains are named c")]

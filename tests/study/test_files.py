"""What a study file asks for, and what a wrong one is told."""

from collections import Counter

import pytest

from placement.reader import DefinitionError
from placement.study import load_studies
from placement.study.loading import PAPER_STUDIES
from tests.study.support import write

LINE = """
nodes: {A: {cores: 4, context_switch_latency: 9ms}, B: {cores: 0}, C: {}}
links: [{between: [A, B], latency: 1ms}, {between: [B, C], latency: 2ms}]
"""
DPI = """
vnfs: {DPI: {cores_per_user: 0.02}}
services: {inspect: {vnfs: [DPI], max_latency: 30ms, bandwidth_per_user: 1Mbps}}
"""


def scenarios(folder, parameters: str, rest: str = ""):
    [study] = load_studies(write(folder, f"parameters: {{{parameters}}}\n{rest}"))
    return study.scenarios


def services_of(problem) -> Counter:
    return Counter(chain.name.rpartition("-")[0] for chain in problem.chains)


def test_cases_are_crossed_with_the_parameters_and_override_them(tmp_path):
    cases = "cases: [{users: 5}, {chains: 3, users: [1, 2]}, {chains: 3, users: 1}]"
    found = scenarios(tmp_path, "chains: [1, 2], users: 9", cases)
    assert [(s.chain_count, s.total_users) for s in found] == [(1, 5), (2, 10), (3, 3), (3, 6)]


def test_an_own_network_and_service_take_the_parameters(tmp_path):
    write(tmp_path, LINE, "line.yaml")
    write(tmp_path, DPI, "dpi.yaml")
    [scenario] = scenarios(
        tmp_path,
        "network: line.yaml, mix: inspect, chains: 3, total_users: 11, cores: 8,"
        "context_switch_latency: 0.5ms, link_bandwidth: 1Gbps, max_latency: 7ms",
        "definitions: dpi.yaml",
    )
    problem = scenario.draw(0)
    nodes = problem.network.nodes
    assert [nodes[name].nanocores // 10**9 for name in "ABC"] == [8, 0, 8]
    assert nodes["A"].context_switch_latency_ns == 500_000
    assert nodes["A"].context_switch_nanocores == 5_000_000
    assert {link.bandwidth_bps for link in problem.network.links.values()} == {10**9}
    assert [chain.users for chain in problem.chains] == [4, 4, 3]
    assert {(c.vnfs, c.max_latency_ns) for c in problem.chains} == {(("DPI",), 7_000_000)}
    assert problem.chains[2].bandwidths_bps == (3_000_000, 3_000_000)


def test_draws_follow_the_mix_and_cover_every_pair_of_nodes(tmp_path):
    [scenario] = scenarios(tmp_path, "chains: 4000, users: 1, mix: {web: 3, voip: 1, video: 0}")
    problem = scenario.draw(0)
    assert services_of(problem) == pytest.approx({"web": 3000, "voip": 1000}, abs=100)
    ends = {(chain.source, chain.target) for chain in problem.chains}
    assert ends == {(a, b) for a in problem.network.nodes for b in problem.network.nodes if a != b}


def test_a_share_is_exact(tmp_path):
    found = scenarios(tmp_path, "chains: 40, users: 1, share_of: gaming, share: [0, 25, 100]")
    assert [services_of(s.draw(7))["gaming"] for s in found] == [0, 10, 40]
    assert set(services_of(found[0].draw(7))) == {"web", "voip", "video"}


def test_a_draw_depends_on_seed_and_number_but_not_on_the_costs(tmp_path):
    free, costly = scenarios(tmp_path, "chains: 9, users: 1, upscaling_latency: [0, 2]")
    [reseeded] = scenarios(tmp_path, "chains: 9, users: 1", "seed: 1")
    assert free.draw(3).chains == costly.draw(3).chains
    assert len({free.draw(3).chains, free.draw(4).chains, reseeded.draw(3).chains}) == 3


GOOD = "parameters: {chains: 3, users: 1}\n"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("draws: 5", ":1: parameters: is missing"),
        (GOOD + "draw: 5", ":2: draw: unknown key 'draw'; did you mean 'draws'?"),
        (GOOD + "draws: 0", ":2: draws: must be more than zero"),
        ("parameters:\n  users: 1\n  omega: 1", ":3: parameters.omega: unknown key"),
        ("parameters: {users: 1}", ":1: parameters.chains: is missing"),
        ("parameters: {chains: 1}", "give either users"),
        ("parameters: {chains: [], users: 1}", "chains: needs at least one value"),
        ("parameters: {chains: 5, total_users: 4}", "is too few for 5 chains"),
        (GOOD + "cases:\n- {mix: web}\n- {mix: vido}", ":4: cases[1].mix: unknown service 'vido'"),
        (GOOD + "cases: [{mix: {web: 0}}]", "needs a service with a weight above zero"),
        (GOOD + "cases: [{mix: {web: -1}}]", ":2: cases[0].mix[0]: must not be negative"),
        (GOOD + "cases: [{share: 5}]", "go together"),
        (GOOD + "cases: [{share: 101, share_of: web}]", "100"),
        (GOOD + "cases: [{share: 5, share_of: web, mix: web}]", "no other service"),
        (GOOD + "cases: [{network: gone.yaml}]", "gone.yaml: cannot be read"),
        (GOOD + "solvers: [hca, best]", ":2: solvers[1]: unknown algorithm 'best'"),
        (GOOD + "solvers: [no_such_module:place]", "cannot load solver"),
        (GOOD + "solvers: [hca, hca]", "hca is listed twice"),
        (GOOD + "solvers: []", "solvers is empty"),
        (GOOD + "plots: [{x: share}]", ":2: plots[0].x: share must be a number at every point"),
        (GOOD + "plots: [{y: nodes}]", "unknown metric 'nodes'"),
        (f"parameters: {{chains: {[*range(1, 102)]}, users: {[*range(1, 101)]}}}", "10,000 points"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_fault_names_its_place_and_cause(tmp_path, text, fault):
    with pytest.raises(DefinitionError) as error:
        load_studies(write(tmp_path, text))
    assert fault in str(error.value)


def test_a_solver_that_does_not_compile_is_a_fault(tmp_path):
    write(tmp_path, "def place(:", "unfinished.py")
    with pytest.raises(DefinitionError, match=r"sweep.yaml:2: solvers\[0\]: .*unfinished"):
        load_studies(write(tmp_path, GOOD + "solvers: [unfinished:place]"))


def test_two_studies_cannot_write_the_same_files(tmp_path):
    with pytest.raises(DefinitionError, match="another study is named table"):
        load_studies("paper:table", write(tmp_path, GOOD, "table.yaml"))


def test_the_papers_studies_have_its_draws():
    table, *curves = studies = load_studies("paper")
    assert tuple(study.name for study in studies) == PAPER_STUDIES
    assert len(table.points) == 9
    assert [entrant.name for entrant in table.entrants] == ["hca", "refine", "ilp"]
    assert {(s.entrants[0].name, s.entrants[0].draws) for s in curves} == {("hca", 1000)}
    assert {study.leave_out_at for study in studies} == {20}

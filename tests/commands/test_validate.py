import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

from placement.extras import MissingExtraError
from placement.model import Plan, Problem
from placement.reader import read_files
from placement.saved import dump_plan, load_plan
from placement.solvers import solve
from tests.api.support import FakeService, serving
from tests.commands.support import run

# HCA takes 7 nodes here, and the optimum is 6.
CASE = Path(__file__).parents[1] / "cases" / "small-12.yaml"
Saved = dict[str, Any]


@pytest.fixture
def saved() -> Saved:
    problem = read_files([CASE]).problem()
    return dump_plan(problem, solve(problem))


def _validate(saved: object, *options: object) -> tuple[int, Saved]:
    result = run("validate", "-", "--json", *options, stdin=json.dumps(saved))
    return result.exit_code, json.loads(result.stdout)


def test_saved_plan_loads_as_it_was() -> None:
    run("init")
    Path("more.yaml").write_text(
        "vnfs: {TM: {nodes: [core, cloud]}, NAT: {nodes: [metro, core]}}\n"
        "chains: [{name: far, from: branch, to: cloud, vnfs: [], users: 1, max_latency: 1}]"
    )
    problem = read_files(["chainloom.yaml", "more.yaml"]).problem()
    plan = solve(problem)
    assert plan.embeddings
    assert plan.rejections
    assert load_plan(json.loads(json.dumps(dump_plan(problem, plan)))) == (problem, plan)


def test_gap_to_the_optimum_ignores_the_plans_own_claims(saved: Saved) -> None:
    saved |= {"lower_bound": 7, "status": "optimal", "optimal": True}
    status, report = _validate(saved, "-t", 100)
    assert (status, report["valid"], report["optimum"], report["gap"]) == (0, True, 6, 1)


def test_gap_to_the_bound_without_the_ilp(saved: Saved, monkeypatch: pytest.MonkeyPatch) -> None:
    def missing(*_: object, **__: object) -> None:
        raise MissingExtraError("the ILP", "ilp")

    monkeypatch.setattr("chainloom.commands.validate.solve", missing)
    result = run("validate", "-", stdin=json.dumps(saved))
    assert "The lower bound is 6: a gap of at most 1 node (17%)." in result.stdout
    assert "pip install" in result.stderr


def test_gap_counts_only_the_placed_chains() -> None:
    text = "nodes: [a, b]\nchains:\n" + "".join(
        f"- {{name: c{users}, from: a, to: a, vnfs: TM, users: {users}, max_latency: 1s}}\n"
        for users in (10, 2000)
    )
    status, report = _validate(json.loads(run("plan", "-", "--json", stdin=text).stdout))
    assert (status, report["rejected"], report["optimum"], report["gap"]) == (0, ["c2000"], 1, 0)


@pytest.mark.parametrize(
    ("constraint", "damage"),
    [
        ("latency", lambda s: s["problem"]["chains"][0].update(max_latency_ns=1)),
        ("capacity", lambda s: s["problem"]["nodes"][1].update(nanocores=1)),
        ("location", lambda s: s["problem"]["vnfs"][0].update(allowed_nodes=[])),
        ("path", lambda s: s["chains"][0].update(nodes=["WASH"] * 5)),
        ("path", lambda s: s["problem"].update(links=[])),
        ("coverage", lambda s: s["chains"].pop()),
        ("record", lambda s: s["chains"][0].update(latency_ms=1)),
        ("record", lambda s: s["chains"][0].update(path=["SEAT", "NEWY"])),
        ("record", lambda s: s["active_nodes"].pop()),
    ],
)
def test_names_the_violation(
    saved: Saved, constraint: str, damage: Callable[[Saved], None]
) -> None:
    damage(saved)
    status, report = _validate(saved)
    assert (status, {each["constraint"] for each in report["violations"]}) == (1, {constraint})


def test_names_an_overbooked_link(saved: Saved) -> None:
    saved["problem"]["chains"][0]["bandwidths_bps"] = [3_000_000] * 6
    saved["problem"]["links"][0]["bandwidth_bps"] = 1_000_000
    assert run("validate", "-", stdin=json.dumps(saved)).stdout.splitlines() == [
        "bandwidth: link SEAT -> SALT carries 3 Mbps, 2 Mbps over its 1 Mbps",
        "Invalid: 1 violation.",
    ]


@pytest.mark.parametrize(
    ("words", "damage"),
    [
        ("not a saved plan", lambda s: s.clear()),
        ("format version 2", lambda s: s.update(version=2)),
        ("problem.nodes.0.name", lambda s: s["problem"]["nodes"][0].clear()),
        ("users: is negative", lambda s: s["problem"]["chains"][0].update(users=-5)),
        ("'c0' appears twice", lambda s: s["chains"].append(s["chains"][0])),
        ("unknown node 'WASH'", lambda s: s["problem"]["nodes"].pop()),
    ],
)
def test_unreadable_plan(saved: Saved, words: str, damage: Callable[[Saved], None]) -> None:
    damage(saved)
    result = run("validate", "-", stdin=json.dumps(saved))
    assert result.exit_code == 2
    assert words in result.stderr


def test_definitions_are_not_a_plan() -> None:
    result = run("validate", CASE)
    assert result.exit_code == 2
    assert "'check' takes definitions" in result.stderr


def test_placement_over_http(saved: Saved, tmp_path: Path) -> None:
    class Running(FakeService):
        def placement(self) -> tuple[Problem, Plan]:
            return load_plan(saved)

    with serving(Running(), tmp_path) as served:
        result = run("validate", "--url", served.url, "-t", 100)
    assert result.stdout == (
        "Valid: 8 of 8 chains placed on 7 nodes. The optimum is 6: a gap of 1 node (17%).\n"
    )

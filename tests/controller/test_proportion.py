"""A change costs work for what depends on it, and gives what starting from nothing would."""

import random
import re
from collections import Counter

import pytest

from controller.planning import demands
from controller.planning.deployment import Deployment
from controller.planning.planner import Planner
from controller.rules.compiler import Compiler
from controller.store import rows
from controller.values.versioned import Versioned
from placement.checker import check
from placement.costs import evaluate
from placement.solvers.online import Placer
from tests.controller.conftest import LINKS
from tests.controller.simulation import chain, udp
from tests.seeds import seeds


@pytest.fixture
def work(world, monkeypatch):
    """With 200 chains from A to B and one from E to F, what is worked on from now on."""
    crowd = (chain(f"c{n}", ["FW"], "A", "B", match=udp(n + 1)) for n in range(200))
    world.push(*crowd, chain("lone", ["TM"], "E", "F"), vnfs={"TM": {"nodes": ["E"]}})
    world.push(chain("waits", [], "C", "10.0.0.77"), partial=True)
    world.settle()
    seen = {step: set() for step in ("resolved", "placed", "compiled", "stored")}

    def spy(owner, name, step, subject):
        original = getattr(owner, name)

        def wrapper(*arguments, **options):
            seen[step].add(subject(*arguments))
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, wrapper)

    spy(demands, "resolve", "resolved", lambda definition, *_: definition.name)
    for method in ("add", "keep", "reroute"):
        spy(Placer, method, "placed", lambda _, chain, *rest: chain.name)
    spy(Compiler, "_compile_chain", "compiled", lambda _, plan, steering: steering.name)
    spy(rows, "dump_placed", "stored", lambda placed: placed.chain.name)
    return seen


def test_one_more_chain_touches_no_other(world, work):
    assert world.push(chain("more", ["FW"], "A", "B", match=udp(999))).ok
    world.settle()
    assert work == {step: {"more"} for step in work}


def test_a_deletion_touches_no_other_chain(world, work):
    world.delete("c7")
    world.settle()
    assert not any(work.values())


def test_a_new_host_touches_only_the_chain_that_waits_for_it(world, work):
    world.announce("A", "02:00:00:00:00:78", "10.0.0.78")
    world.settle()
    assert not any(work.values())
    world.announce("D", "02:00:00:00:00:77", "10.0.0.77")
    world.settle()
    assert work == {step: {"waits"} for step in work}


def test_a_link_touches_only_the_chains_that_cross_it(world, work):
    for up in (False, True):
        world.set_link("EF", up=up)
        world.run(3)
        assert ("".join(world.chain("lone").path) == "EF") == up
        assert work == {step: set() if step == "resolved" else {"lone"} for step in work}


def test_status_gives_an_unchanged_chain_as_the_same_object(world, work):
    before = {each.name: each for each in world.status().chains}
    world.push(chain("lone", ["TM"], "E", "F", users=2))
    assert [each.name for each in world.status().chains if each is not before[each.name]] == [
        "lone"
    ]


@pytest.mark.parametrize("seed", seeds(8, quick=0))
def test_a_round_gives_what_a_new_planner_would(world, seed):
    """From the same deployment, whatever the planner has been asked in between."""
    rng, compared, have_run = random.Random(seed), Counter(), set()
    world.push(defaults={"cores": 3}, links=[{"between": ["B", "C"], "bandwidth": "30Mbps"}])
    for _ in range(60):
        name, event = f"c{rng.randrange(10)}", rng.choice("pppppldh")
        if event == "p":
            match = rng.choice([{}, udp(5), udp("4-7"), udp("6-9"), {"dscp": rng.randrange(2)}])
            fields = {"users": rng.choice([1, 100]), "priority": rng.choice([0, 0, 0, 4, 9])}
            ends = rng.choice("AB"), rng.choice(["D", "D", "10.0.0.4", "10.0.0.77"])
            vnfs = rng.choices(["NAT", "FW", "TM"], k=rng.randint(0, 3))
            entry = chain(name, vnfs, *ends, match=match, bandwidth_per_user="200k", **fields)
            world.push(entry, partial=rng.random() < 0.7, dry_run=rng.random() < 0.3)
        elif event == "l":
            world.set_link(rng.choice(sorted(LINKS)), up=rng.random() < 0.6)
        elif event == "h":
            world.announce(rng.choice("CF"), "02:00:00:00:00:77", "10.0.0.77")
        elif name in world.deployment.chains:
            world.delete(name)
        world.run(rng.choice([0.05, 1.5]))

        now = world.deployment
        assert check(*now.as_plan()) == []
        problem, plan = now.as_plan()
        latencies = {
            n: c.total_ns / 1e6 for n, c in evaluate(problem, plan.embeddings).chains.items()
        }
        assert {c.name: c.latency_ms for c in world.status().chains if c.path} == latencies
        placed = {name: plan.placed for name, plan in now.chains.items() if plan.placed}
        afresh = Planner().plan(now.situation, Deployment.empty(), placed)
        have_run = have_run & now.chains.keys() | placed.keys()
        # A chain that has failed keeps its tie, and a new planner cannot know that it once ran.
        tied_by_history = {
            name
            for plan in now.chains.values()
            if plan.obstacle and plan.obstacle.kind == "conflict"
            if (tied := re.findall(r"c\d", plan.obstacle.reason))[1] in have_run - placed.keys()
            for name in tied
        }
        for name, plan in now.chains.items():
            other = afresh.chains[name]
            if name in tied_by_history:
                other = other._replace(demand=other.demand._replace(standing=plan.demand.standing))
            assert (plan.placed, plan.reply_rivals) == (other.placed, other.reply_rivals)
            assert plan.demand._replace(obstacle=None) == other.demand._replace(obstacle=None)
            compared[plan.obstacle and plan.obstacle.kind] += 1
    assert compared[None] and len(compared) > 1
    world.run(10)
    assert world.tables() == world.compiled_afresh()[0]


def test_any_two_versions_tell_their_differences():
    rng, versions = random.Random(1), [Versioned(), Versioned({1: "stranger"})]
    for _ in range(300):
        changes = {rng.randrange(20): rng.choice([None, object()]) for _ in range(rng.randrange(4))}
        versions.append(rng.choice(versions[-3:]).updated(changes))
        one, other = versions[-1], rng.choice(versions)
        expected = [key for key in range(20) if one.get(key) is not other.get(key)]
        assert sorted(one.differences(other)) == sorted(other.differences(one)) == expected

"""A failed instance is given as a chain's reason only if it is what keeps the chain out."""

import pytest

from tests.controller.simulation import chain, udp


@pytest.fixture
def crashed(world):
    """FW has crashed on A, and runs on another node."""
    world.runtime.fails = lambda spec: spec.id == ("FW", "A")
    assert world.push(chain("web", match=udp(5000))).ok
    assert list(world.deployment.situation.failed_instances) == [("FW", "A")]
    return world


def refusal(world, new: dict, **sections) -> tuple[str, str]:
    [change] = [each for each in world.push(new, **sections).changes if each.chain.name == "new"]
    return change.chain.state, change.chain.reason


@pytest.mark.parametrize(
    ("fields", "sections", "reason"),
    [
        ({"max_latency": "1ms"}, {}, "the shortest path takes 3 ms"),
        ({"users": 10_000_000}, {}, "no node can take FW"),
        ({"vnfs": ["FW", "TM"]}, {"vnfs": {"TM": {"nodes": ["Z"]}}}, "may run TM"),
    ],
)
def test_a_chain_that_would_not_fit_anyway_is_told_why(crashed, fields, sections, reason):
    state, given = refusal(crashed, chain("new") | fields, **sections)
    assert state == "rejected" and reason in given and "does not run" not in given


def test_of_two_vnfs_that_failed_the_one_with_no_node_left_is_named(crashed):
    crashed.runtime.fails = lambda spec: spec.id == ("FW", "A") or spec.id.vnf == "TM"
    state, reason = refusal(crashed, chain("new", ["FW", "TM"]))
    assert state == "failed" and reason.startswith("TM on ") and "FW" not in reason


def test_a_chain_that_needs_the_failed_node_is_told_of_both_its_bound_and_the_failure(crashed):
    state, reason = refusal(crashed, chain("new", target="A", max_latency="3ms"))
    assert state == "failed", reason
    assert "over the bound of 3 ms" in reason and "FW on A does not run: it crashed" in reason

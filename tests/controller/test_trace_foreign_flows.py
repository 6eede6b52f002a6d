"""`trace` follows flows of other owners, and knows OpenFlow's reserved ports."""

import pytest

from controller.rules.flows import Action, Flow, output, sent_to
from tests.controller.simulation import World, chain

IN_PORT, TABLE, NORMAL, FLOOD, ALL, CONTROLLER, LOCAL = range(0xFFFFFFF8, 0xFFFFFFFF)
TAKEN = "a rule that is not Chainloom's takes it (table 0, priority 32768)"


@pytest.fixture
def line(tmp_path):
    world = World(tmp_path, {"AB": 1, "BC": 1})
    world.push(chain("web", target="C"))
    yield world
    world.store.close()


def trace_with(world, nodes: str, *actions, goto=None, match=()):
    match = (*match, *sent_to(4, "10.0.0.3"))
    for node in nodes:
        flow = Flow(world.dpids[node], 0, 32768, match, actions, goto, None, None, 0)
        world.switch(node).rules[flow.key] = flow
    return world.trace("A", "C")


@pytest.mark.parametrize(("port", "name"), [(NORMAL, "NORMAL"), (FLOOD, "FLOOD"), (ALL, "ALL")])
def test_a_packet_that_switches_forward_by_themselves_is_followed_past_its_chain(line, port, name):
    trace = trace_with(line, "ABC", output(port))
    assert (trace.delivered, trace.chain) == (True, None)
    assert [step.kind for step in trace.steps] == ["switch", "switch", "switch", "host"]
    assert trace.steps[0].detail == f"port 1 to port 2 by {name}: {TAKEN}"


def test_the_next_switch_of_ours_drops_what_came_with_no_label(line):
    trace = trace_with(line, "A", output(NORMAL))
    assert (trace.delivered, trace.steps[-1].node) == (False, "B")
    assert TAKEN in trace.steps[0].detail


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        (output(CONTROLLER), f"{TAKEN}, and sends it to port CONTROLLER"),
        (output(TABLE), f"{TAKEN}, and sends it to port TABLE"),
        (Action("other"), f"{TAKEN}, with actions that cannot be followed"),
        (output(LOCAL), "port LOCAL is down"),
        (output(IN_PORT), "port 1 leads to no host that it is addressed to"),
    ],
)
def test_a_packet_that_goes_astray_is_not_delivered(line, action, reason):
    trace = trace_with(line, "A", action)
    assert (trace.delivered, trace.reason) == (False, reason)
    assert TAKEN in trace.steps[0].detail


def test_a_packet_that_is_only_mirrored_is_followed_through_its_chain(line):
    trace = trace_with(line, "A", output(LOCAL), goto=1, match=[("in_port", 1)])
    assert (trace.delivered, trace.chain) == (True, "web")

"""What a switch, an instance or the checker refuses leaves no trace, and lets no packet skip."""

import pytest

from controller.control import solving
from controller.rules.flows import Group
from controller.rules.pipeline import Table
from controller.service import RequestError
from placement.audit import Audit
from placement.checker import Violation
from tests.controller.simulation import chain, udp


@pytest.mark.parametrize(("port", "cause"), [(77, "missing or down"), (2, "a link")])
def test_a_refused_wrong_port_leaves_no_trace(world, port, cause):
    for number in (50, 51):
        world.switch("B").add_port(number)
    world.restart()

    def box(inside):
        instance = {"node": "B", "inside_port": inside, "outside_port": 51}
        return {"Box": {"cores_per_user": 0.01, "instances": [instance]}}

    assert world.push(chain("web", ["Box"], on_failure="bypass"), vnfs=box(50)).ok
    world.settle()
    seen, refused = world.watch(), world.push(vnfs=box(port))
    assert not refused.applied and cause in refused.changes[0].chain.reason
    for _ in range(60):
        assert (world.chain("web").state, seen) == ("active", set())
        world.run(0.05)


def test_a_redefinition_that_does_not_start_leaves_the_running_instance_alone(web):
    running, started = dict(web.runtime.running), len(web.runtime.started)
    web.runtime.fails = lambda spec: spec.definition.kind == "idps"
    refused = web.push(vnfs={"FW": {"kind": "idps", "nodes": ["A"]}})
    assert not refused.applied and "it crashed" in refused.changes[0].chain.reason
    web.settle()
    assert (web.runtime.running, len(web.runtime.started)) == (running, started)


@pytest.mark.parametrize("partial", [False, True])
def test_no_classifier_goes_before_its_replacement_is_confirmed(web, partial):
    first = web.switch("A")
    first.limits[Table.CLASSIFIER] = first.flows_in(Table.CLASSIFIER)
    seen = web.watch()
    outcome = web.push(chain("web", match=udp(5000), priority=5), partial=partial)
    assert (outcome.ok, outcome.applied) == (False, partial)
    assert "switch A refused a rule" in outcome.changes[0].chain.reason
    web.run(10)
    assert seen == ({"FW", None} if partial else {"FW"})
    assert web.problems() == ([("rules", "A")] if partial else [])
    assert web.chain("web").state in (("failed", "installing") if partial else ("active",))

    first.limits = {}
    web.until(lambda: web.chain("web").state == "active" and not web.problems())
    assert web.crossed("A", "D") == ["FW"] and "" not in seen


def test_a_group_removed_behind_our_back_fails_no_chain(web):
    first = web.switch("A")
    for group in [rule for rule in first.rules.values() if isinstance(rule, Group)]:
        first.remove(group)
    assert web.push(chain("more", match=udp(1))).ok
    assert web.crossed("A", "D") == web.crossed("A", "D", port=1) == ["FW"]
    assert web.status().activity.rejections == {}


def test_a_refused_path_fails_the_chain_that_needs_it(web):
    web.refuses = lambda rule: rule.dpid == web.dpids["E"] and isinstance(rule, Group)
    pinned = {"TM": {"nodes": ["F"]}}
    detoured = [{"between": ["A", "B"], "bandwidth": "1kbps"}]
    heavy = chain("heavy", ["TM"], "A", "C", bandwidth_per_user="1Mbps")
    web.push(links=[{"between": ["E", "F"], "bandwidth": "1kbps"}])
    outcome = web.push(heavy, vnfs=pinned, links=detoured)
    assert not outcome.applied and "switch E refused a rule" in outcome.changes[0].chain.reason


def test_a_placement_that_the_checker_refuses_reaches_no_switch(web, monkeypatch):
    web.expects_errors, before = True, web.tables()
    with monkeypatch.context() as patch:
        patch.setattr(Audit, "update", lambda *_: [Violation("capacity", "A", "A is overfull")])
        with pytest.raises(RequestError, match="nothing changed: A is overfull"):
            web.push(chain("more", match=udp(1)))
        web.set_link("CD", up=False)
        web.run(1)
        assert (web.tables(), web.problems()) == (before, [("internal", "planning")])
    web.settle()
    assert (web.chain("web").path, web.problems()) == (tuple("ABCFD"), [])


def test_the_whole_placement_is_checked_in_the_background(web, monkeypatch):
    web.expects_errors = True
    monkeypatch.setattr(solving, "check", lambda *_: [Violation("capacity", "A", "A is overfull")])
    web.push(chain("more", match=udp(1)))
    web.until(web.problems, 31)
    assert "A is overfull" in web.status().problems[0].message

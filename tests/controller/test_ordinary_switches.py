"""Switches as real networks have them: misnumbered, of another version, or small."""

from concurrent.futures import Future

import pytest

from controller.openflow.events import PortChanged, WrongVersion
from controller.rules.flows import IPV4, LLDP, NORMAL, Flow, Meter, fields, output
from tests.controller.fakes import Switch
from tests.controller.simulation import chain, udp

POLICED = {"police": True, "bandwidth_per_user": "1Mbps"}


def connect_twin(world, node: str, name: str = "twin") -> Switch:
    twin = Switch(world, world.dpids[node], name)
    twin.ports[1] = twin.add_port(1)._replace(mac="0a:00:00:00:00:01")
    twin.redials = True
    twin.connect()
    world.run(1)
    return twin


def test_of_two_switches_with_one_dpid_the_first_stays(web):
    changes = web.status().activity.rule_changes
    twin = connect_twin(web, "B")
    web.run(15)
    [problem] = web.status().problems
    assert all(word in problem.message for word in ("twin", "switch B", "0000000000000002"))
    assert (twin.rules, web.status().activity.rule_changes) == ({}, changes)
    twin.redials = False
    twin.close()
    web.settle()
    assert (web.problems(), web.crossed("A", "D")) == ([], ["FW"])


def test_a_twin_takes_over_only_once_the_first_is_lost(world):
    twin = connect_twin(world, "B", name="B")
    world.switch("B").close()
    world.run(1)
    world.connect("B")
    world.run(5)
    assert (twin.rules, world.problems()) == ({}, [("switch", "B")])
    world.switch("B").close()
    world.until(lambda: twin.rules, 10)
    assert world.problems() == []


def test_a_twin_that_connects_first_after_a_restart_does_not_take_over(web):
    holder = web.switches.pop(web.dpids["B"])
    holder.drop()
    web.store.close()
    web.start()
    web.switches[holder.dpid] = holder
    twin = connect_twin(web, "B")
    holder.connect()
    web.settle()
    assert (twin.rules, web.problems(), web.crossed("A", "D")) == ({}, [("switch", "twin")], ["FW"])


def test_what_a_twin_said_before_it_was_known_as_one_is_ignored(web):
    twin = connect_twin(web, "B")
    web.events.append(PortChanged(twin, web.switch("B").ports[2]._replace(up=False)))
    web.run(1)
    assert all(link.up for link in web.status().links)


def test_a_twin_that_dies_in_silence_is_no_longer_reported(world):
    twin = connect_twin(world, "B")
    twin.echo, twin.redials = Future, False
    world.until(lambda: not world.problems(), 15)


def test_a_switch_of_another_version_is_reported_once_while_it_keeps_trying(world, caplog):
    for _ in range(4):
        world.events.append(WrongVersion("127.0.0.1", ("1.0",), 9, "old"))
        world.run(8)
        assert world.problems() == [("switch", "old")]
    assert caplog.text.count("ovs-vsctl set bridge old protocols=OpenFlow13") == 1
    world.until(lambda: not world.problems(), 20)


def meters(switch) -> dict[int, str]:
    return {rule.id: rule.unit for rule in switch.rules.values() if isinstance(rule, Meter)}


def shrink(world, node: str, max_meter: int) -> Switch:
    """As after a release that knew no better: the switch holds only the meters that fit."""
    switch = world.switch(node)
    switch.max_meter = max_meter
    for rule in list(switch.rules.values()):
        if isinstance(rule, Meter) and rule.id > max_meter:
            switch.remove(rule)
    world.restart()
    return switch


@pytest.mark.slow
@pytest.mark.parametrize("max_meter", [4, 1024, 24_000, 45_000])
def test_a_switch_with_few_meters_learns_and_polices(world, max_meter):
    world.push(chain("web", match=udp(5000), **POLICED))
    theirs = Meter(world.dpids["A"], 1, "packets", 5, 5)
    world.switch("A").rules[theirs.key] = theirs
    untouched = meters(world.switch("D"))
    small = shrink(world, "A", max_meter)
    world.until(lambda: world.chain("web").state == "active")
    world.settle()
    assert (world.problems(), world.crossed("A", "D")) == ([], ["FW"])
    assert list(meters(small).values()).count("kilobits") == 1
    assert meters(world.switch("D")) == untouched
    assert world.tables() == world.compiled_afresh()[0] | {theirs}
    world.restart()
    assert world.status().activity.rule_changes == 0


def test_a_chain_fails_when_its_switch_has_no_meter_left(world):
    shrink(world, "A", 2)
    assert world.push(chain("one", match=udp(5000), **POLICED)).ok
    outcome = world.push(chain("two", match=udp(5001), **POLICED))
    assert not outcome.ok and "meters of switch" in str(outcome)
    assert world.crossed("A", "D") == ["FW"]


def test_a_network_that_is_built_anew_starts_with_a_clean_record(world):
    """Mininet deletes its links before its switches, so they leave with no ports."""
    for run in range(1, 5):
        for switch in world.switches.values():
            for port in switch.ports.values():
                switch.tell(PortChanged(switch, port, removed=True))
            switch.close()
        world.run(1)
        for switch in world.switches.values():
            switch.rules = {}
            switch.ports = {
                number: port._replace(mac=f"{run}a{port.mac[2:]}")
                for number, port in switch.ports.items()
            }
            switch.connect()
        world.run(2)
        assert world.problems() == []
        assert sum(link.up for link in world.status().links) == len(world.cables)


@pytest.mark.parametrize(
    ("table", "match", "actions", "is_reported"),
    [
        (0, fields(eth_type=IPV4, ipv4_dst="10.0.0.4"), (output(NORMAL),), True),
        (5, (), (output(2),), True),
        (0, fields(eth_type=LLDP), (), True),
        (0, fields(eth_type=IPV4), (), False),
        (0, fields(eth_type=0x1234), (output(2),), False),
        (40, (), (output(2),), False),
    ],
)
def test_a_foreign_flow_that_shadows_ours_is_reported(web, table, match, actions, is_reported):
    switch = web.switch("A")
    flow = Flow(switch.dpid, table, 60_000, match, actions, None, None, None, 0x7)
    switch.rules[flow.key] = flow
    web.run(15)
    assert web.problems() == [("rules", "A (foreign flow)")] * is_reported
    assert all(f"table {table}, priority 60000" in x.message for x in web.status().problems)
    del switch.rules[flow.key]
    web.until(lambda: not web.problems(), 15)

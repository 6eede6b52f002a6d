"""Switches as real networks have them: misnumbered, of another version, or small."""

from concurrent.futures import Future

from controller.openflow.events import WrongVersion
from tests.controller.fakes import Switch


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

"""Hosts as real networks have them: mistaken, departed, quiet, or the machine itself."""

import pytest

from controller.discovery.hosts import MAX_HOSTS_PER_PORT
from controller.discovery.roll_call import QUIET_SECONDS
from controller.values.network import End, Host
from tests.controller.fakes import Switch
from tests.controller.simulation import World


@pytest.fixture
def pair(tmp_path):
    world = World(tmp_path, {"AB": 1})
    yield world
    world.store.close()


def macs(world) -> set[str]:
    return {host.mac for host in world.status().hosts}


def links(world) -> set[str]:
    return {link.source + link.target for link in world.status().links if link.up}


def cable_a_late_switch(world) -> Switch:
    """Switch C, which has not connected, on port 3 of B."""
    late = Switch(world, 3, "C")
    late.add_port(2)
    world.switch("B").add_port(3)
    world.restart()
    world.switches[3], world.dpids["C"] = late, 3
    world.cables |= {(2, 3): (3, 2), (3, 2): (2, 3)}
    world.delays |= {(2, 3): 0.001, (3, 2): 0.001}
    return late


@pytest.mark.parametrize("sender", ["its port", "its host"])
def test_a_late_switch_is_linked_whatever_came_from_it_before(pair, sender):
    late = cable_a_late_switch(pair)
    mac = late.ports[2].mac if sender == "its port" else pair.mac("C")
    pair.announce("B", mac, "10.0.0.3", port=3)
    pair.run(10)
    assert mac in macs(pair)
    late.connect()
    assert pair.until(lambda: {"BC", "CB"} <= links(pair)) < 3
    assert macs(pair) == {pair.mac("A"), pair.mac("B")}


def test_ports_that_were_stored_as_hosts_are_dropped_at_a_restart(pair):
    topology, (one, other) = pair.loop.topology, pair.ends["AB"]
    topology.links.forget(End(*one))
    for here, (dpid, port) in ((one, other), (other, one)):
        topology.switches[here[0]].edge_ports.add(here[1])
        topology.hosts.add(Host(pair.switches[dpid].ports[port].mac, *here))
    pair.run(3)
    assert links(pair) == set()
    pair.restart()
    pair.until(lambda: links(pair) == {"AB", "BA"}, 3)
    assert macs(pair) == {pair.mac("A"), pair.mac("B")}


def test_a_host_that_relays_lldp_and_answers_makes_no_link(pair):
    cable_a_late_switch(pair).connect()
    del pair.cables[2, 3], pair.cables[3, 2]
    for _ in range(60):
        pair.run(0.2)
        pair.from_host("A", pair.loop.explorer.lldp(End(3, 2), pair.now))
    pair.settle()
    assert links(pair) == {"AB", "BA"}
    assert pair.mac("A") in macs(pair)


def test_a_host_that_has_gone_ages_out_and_a_quiet_one_stays(pair):
    pair.departed.add(pair.mac("A"))
    pair.run(QUIET_SECONDS + 5)
    assert macs(pair) == {pair.mac("B")}
    changes = pair.status().activity.rule_changes
    pair.run(QUIET_SECONDS + 5)
    assert (macs(pair), pair.status().activity.rule_changes) == ({pair.mac("B")}, changes)


def test_a_full_port_makes_room_by_asking_who_is_still_there(pair):
    for number in range(MAX_HOSTS_PER_PORT - 1):
        pair.departed.add(mac := f"02:00:00:00:01:{number:02x}")
        pair.announce("A", mac, f"10.0.1.{number}")
    for _ in range(2):
        pair.announce("A", "02:00:00:00:02:01", "10.0.2.1")
        pair.run(2)
    assert macs(pair) == {pair.mac("A"), pair.mac("B"), "02:00:00:00:02:01"}

"""Hosts as real networks have them: mistaken, departed, quiet, or the machine itself."""

from ipaddress import ip_address

import pytest

from controller.discovery import frames
from controller.discovery.hosts import MAX_HOSTS_PER_PORT
from controller.discovery.roll_call import QUIET_SECONDS
from controller.status import PacketDescription
from controller.values.network import End, Host
from tests.controller.fakes import Switch
from tests.controller.simulation import World, chain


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


@pytest.mark.parametrize("macs_are_the_ports", [True, False])
def test_a_link_is_found_with_addressless_hosts_stored_at_both_ends(pair, macs_are_the_ports):
    topology, (one, other) = pair.loop.topology, pair.ends["AB"]
    cables, pair.cables = pair.cables, {}
    topology.links.forget(End(*one))
    for here, (dpid, port) in ((one, other), (other, one)):
        mac = (
            pair.switches[dpid].ports[port].mac if macs_are_the_ports else f"02:00:00:00:08:0{dpid}"
        )
        topology.switches[here[0]].edge_ports.add(here[1])
        topology.hosts.add(Host(mac, *here))
    pair.run(3)
    assert links(pair) == set()
    pair.cables = cables
    pair.restart()
    pair.until(lambda: links(pair) == {"AB", "BA"}, 3)
    assert macs(pair) == {pair.mac("A"), pair.mac("B")}


def test_a_host_that_relays_lldp_and_answers_makes_no_link(pair):
    cable_a_late_switch(pair).connect()
    del pair.cables[2, 3], pair.cables[3, 2]
    for _ in range(60):
        pair.run(0.2)
        pair.from_host("A", pair.loop.explorer.links.probes(End(3, 2), pair.now)[0])
    pair.settle()
    assert links(pair) == {"AB", "BA"}
    assert pair.mac("A") in macs(pair)


def test_a_host_that_has_gone_ages_out_and_a_quiet_one_stays(pair):
    pair.departed |= {pair.mac("A"), pair.mac("B")}
    pair.run(QUIET_SECONDS + 30)
    pair.departed.remove(pair.mac("B"))  # its link was full, and lost the questions
    assert macs(pair) == {pair.mac("A"), pair.mac("B")}
    pair.run(40)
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


def packet(world, destination: str, mac: str = frames.BROADCAST) -> bytes:
    """IPv4 from the host of A."""
    macs = bytes.fromhex((mac + world.mac("A")).replace(":", ""))
    ends = ip_address(world.address("A")).packed + ip_address(destination).packed
    return macs + bytes.fromhex("0800 4500 0014 0000 0000 4011 0000") + ends


def sought(world) -> list[str]:
    sent = (frames.read(data) for node, data in world.sent_to_hosts if node == "B")
    return [str(frame.destination) for frame in sent if frame.asks]


def test_every_address_that_never_answers_gets_its_turn(pair):
    ends = {f"10.0.1.{number}" for number in range(1, 101)}
    pair.push(*(chain(f"to-{end}", (), target=end) for end in ends), partial=True)
    pair.sent_to_hosts.clear()
    pair.run(2)
    assert set(sought(pair)) == ends


def test_a_host_that_scans_keeps_no_other_address_waiting(pair):
    pair.sent_to_hosts.clear()
    for number in range(1000):
        pair.from_host(
            "A", packet(pair, f"10.1.{number // 250}.{number % 250}", "02:00:00:00:09:09")
        )
    pair.run(0.05)
    pair.loop.seek({ip_address("10.0.0.9")})
    pair.run(0.3)
    assert "10.0.0.9" in sought(pair)
    assert len(sought(pair)) <= 64


def test_a_host_with_many_addresses_is_missed_as_soon_as_one_with_few(pair):
    for number in range(20, 30):
        pair.announce("A", "02:00:00:00:00:77", f"10.0.0.{number}")
    pair.step()
    hosts = pair.loop.topology.hosts
    pair.departed.add("02:00:00:00:00:77")
    hosts.doubt(hosts.by_mac["02:00:00:00:00:77"].end, pair.now)
    assert pair.until(lambda: "02:00:00:00:00:77" not in hosts.by_mac) < 2


def test_ip_in_a_broadcast_frame_is_flooded_only_while_nobody_answers_for_its_address(pair):
    pair.from_host("A", frame := packet(pair, "10.0.0.63"))
    pair.run(1)
    assert [node for node, data in pair.sent_to_hosts if data == frame] == ["B"]

    pair.sent_to_hosts.clear()  # its owner boots, and says nothing until it is asked
    pair.from_host("A", frame)
    pair.until(lambda: "10.0.0.63" in sought(pair), 1)
    pair.announce("B", "02:00:00:00:00:63", "10.0.0.63")
    pair.run(3)
    assert ("B", frame) not in pair.sent_to_hosts


def test_the_machine_is_a_host_at_its_own_port_and_at_no_other(pair):
    local = pair.switch("A").ports[2]._replace(number=0xFFFF_FFFE)  # it takes a port's MAC
    pair.switch("A").ports[local.number] = local
    pair.restart()
    pair.announce("B", local.mac, "10.0.0.9")
    pair.announce("A", local.mac, "10.0.0.9", port=local.number)
    pair.settle()
    pair.restart()
    [machine] = (host for host in pair.status().hosts if host.mac == local.mac)
    assert (machine.node, machine.port) == ("A", local.number)
    assert pair.tracer().packet(PacketDescription("10.0.0.2", "10.0.0.9")).delivered

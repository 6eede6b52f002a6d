"""Links, hosts and switches come and go, on a clock that the tests advance."""

import random
from dataclasses import replace
from ipaddress import ip_address
from itertools import cycle

import pytest

from controller.discovery import frames
from controller.discovery.hosts import MAX_HOSTS_PER_PORT
from controller.openflow.events import PortChanged, SwitchDisconnected, SwitchReturning
from tests.controller.conftest import LINKS
from tests.controller.simulation import World, chain, udp


def link(world, ends="CD"):
    return next(each for each in world.status().links if each.source + each.target == ends)


def place_of(world, address):
    return next((h.node, h.mac) for h in world.status().hosts if address in h.addresses)


def test_latency_is_declared_or_else_measured(world):
    assert {ends: link(world, ends).latency_ms for ends in LINKS} == LINKS
    world.push(links=[{"between": ["C", "D"], "latency": "9ms"}])
    assert (link(world).latency_ms, link(world).measured_latency_ms) == (9, 1)


def test_only_a_lasting_change_of_latency_counts(world):
    sent = world.status().activity.rule_changes
    for _ in range(5):
        world.set_delay("CD", 50)
        world.run(2)
        world.set_delay("CD", 2)
        world.run(1)
    assert (link(world).latency_ms, world.status().activity.rule_changes) == (1, sent)
    world.set_delay("CD", 50)
    world.run(6)
    assert link(world).latency_ms == 50


def test_busy_switches_do_not_make_their_links_look_slow(world):
    rng = random.Random(5)
    world.echo_seconds = lambda: rng.choice([0.0, 0.01, 0.01, 0.01])
    world.set_delay("CD", 15)
    world.run(10)
    assert link(world).latency_ms == 1


def test_a_few_late_echoes_do_not_hide_a_slow_link(world):
    echoes = cycle([0.1, *[0.0] * 6])
    world.echo_seconds = lambda: next(echoes)
    world.run(5)
    world.set_delay("CD", 40)
    world.run(10)
    assert link(world).latency_ms == 40


def test_frames_that_queue_behind_rules_do_not_make_a_link_look_slow(world):
    for switch in world.switches.values():
        switch.delay = 0.3
    world.set_delay("CD", 40)
    for number in range(30):
        world.push(chain(f"c{number}", match=udp(number + 1)))
    assert link(world).latency_ms == 1
    world.run(10)
    assert link(world).latency_ms == 40


def test_a_link_that_was_planned_too_slow_is_corrected_on_a_noisy_channel(world):
    world.set_delay("CD", 20)
    world.run(6)
    echoes = cycle([0.0, 0.02])
    world.echo_seconds = lambda: next(echoes)
    world.run(5)
    assert link(world).latency_ms == 20
    world.set_delay("CD", 0)
    world.run(5)
    assert link(world).latency_ms == 0


def test_a_flapping_link_waits_ever_longer(world):
    waits = []
    for _ in range(5):
        world.set_link("CD", up=False)
        world.run(0.1)
        world.set_link("CD", up=True)
        began = world.now
        while not link(world).up:
            world.run(0.25)
        waits.append(world.now - began)
    assert waits[0] < 2 and waits[-1] > 7


def test_a_link_that_is_silent_one_way_is_down_both_ways(world):
    world.silent.add(world.ends["CD"][0])
    world.run(3)
    assert not link(world, "CD").up and not link(world, "DC").up


def test_a_switch_gets_time_to_reconnect_before_its_chains_move(world):
    world.push(chain("web"), vnfs={"FW": {"nodes": ["B"]}})
    world.push(vnfs={"FW": {}})
    world.events.append(SwitchDisconnected(world.switch("B")))
    world.run(2)
    assert world.chain("web").nodes == ("B",) and not world.status().ready
    world.run(2)
    assert "B" not in world.chain("web").path and world.crossed("A", "D") == ["FW"]


def test_a_switch_that_leaves_while_being_read_back_is_not_awaited_for_long(world):
    switch = world.switch("B")
    world.events += [SwitchDisconnected(switch), SwitchReturning(switch.dpid)]
    world.run(5)
    assert not world.status().ready
    switch.close()
    world.run(4)
    assert world.status().ready


@pytest.mark.parametrize(("replaced", "hosts_left"), [("A", 5), ("AB", 0)])
def test_one_replaced_switch_is_no_new_network_but_two_are(world, replaced, hosts_left):
    for node in replaced:
        ports = world.switch(node).ports
        ports |= {number: port._replace(mac="0a" + port.mac[2:]) for number, port in ports.items()}
    world.restart()
    assert len(world.status().hosts) == hosts_left


def test_a_host_stays_at_its_new_port_when_the_old_one_goes_down(world):
    world.announce("F", world.mac("D"), "10.0.0.4")
    world.run(0.1)
    world.events.append(
        PortChanged(world.switch("D"), world.switch("D").ports[1]._replace(up=False))
    )
    world.announce("F", world.mac("D"), "10.0.0.4")
    world.run(2)
    assert place_of(world, "10.0.0.4") == ("F", world.mac("D"))


def test_chains_of_a_file_wait_for_the_whole_network(tmp_path):
    served = "chains: [{name: web, from: A, to: D, vnfs: [], users: 1, max_latency: 1s}]"
    world = World(tmp_path, LINKS, served)
    assert world.chain("web").path == tuple("ABCD")
    assert world.status().activity.rejections == {}
    world.store.close()


def test_an_address_moves_only_when_its_owner_stops_answering(world):
    thief = "02:00:00:00:00:99"
    world.announce("B", thief, "10.0.0.4")
    for _ in range(10):  # the owner answers each time that it is asked
        world.run(0.2)
        world.announce("D")
    assert place_of(world, "10.0.0.4") == ("D", world.mac("D"))
    for _ in range(2):
        world.announce("B", thief, "10.0.0.4")
        world.run(1)
    assert place_of(world, "10.0.0.4") == ("B", thief)


def test_a_host_that_moved_is_followed_by_its_chain(world):
    world.push(chain("web", target="10.0.0.4"))
    for _ in range(2):
        world.announce("F", world.mac("D"), "10.0.0.4")
        world.run(1)
    assert (world.chain("web").state, world.chain("web").path[-1]) == ("active", "F")


@pytest.mark.parametrize("replaced", [False, True])
def test_a_host_can_take_the_port_of_a_former_link(world, replaced):
    end, far = world.ends["CD"]
    del world.cables[end], world.cables[far]
    port = world.switch("C").ports[end[1]]
    world.events += [
        PortChanged(world.switches[end[0]], port._replace(up=False), replaced),
        PortChanged(world.switches[end[0]], port),
    ]
    for _ in range(1 if replaced else 2):
        world.run(1)
        world.announce("C", "02:00:00:00:00:77", "10.0.0.77")
        world.events[-1] = replace(world.events[-1], port=end[1])
    world.run(0.1)
    assert place_of(world, "10.0.0.77") == ("C", "02:00:00:00:00:77")


def test_a_port_holds_only_so_many_hosts(world):
    for number in range(200):
        world.announce("A", f"02:00:00:00:01:{number:02x}", f"10.0.1.{number}")
    world.run(0.1)
    assert sum(host.node == "A" for host in world.status().hosts) == MAX_HOSTS_PER_PORT


def test_mangled_frames_change_no_link(world):
    rng, signer = random.Random(3), frames.Signer()
    samples = [
        world.loop.explorer.links.probes(world.ends["CD"][0], world.now)[0],
        frames.question(ip_address("10.0.0.9")),
        frames.question(ip_address("fd00::9")),
        signer.probe(frames.Stamp(1, 1, 0.0)),
    ]
    links = world.status().links
    for _ in range(3000):
        data = bytearray(rng.choice(samples))
        data[6:12] = bytes.fromhex("020000000001")
        for _ in range(rng.randrange(3)):
            data[rng.randrange(len(data))] = rng.randrange(256)
        world.from_host("A", bytes(data[: rng.choice([len(data), rng.randrange(len(data))])]))
    world.run(1)
    assert world.status().links == links


def test_a_signed_frame_cannot_be_altered():
    signer = frames.Signer()
    frame = signer.lldp(7, 3, 1.5)
    assert signer.read_lldp(frame) == (7, 3, 1.5)
    assert frames.Signer().read_lldp(frame) is None
    for index in range(len(frame) - 38, len(frame) - 2):
        assert (
            signer.read_lldp(frame[:index] + bytes([frame[index] ^ 1]) + frame[index + 1 :]) is None
        )

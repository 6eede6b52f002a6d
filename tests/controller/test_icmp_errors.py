"""Which way the controller sends an ICMP error, and which errors the switches hand it."""

import random
import struct
import weakref
from ipaddress import ip_address
from types import SimpleNamespace

import pytest

from controller.control import flow_lookup
from controller.discovery import frames
from controller.openflow.tables import Tables
from controller.rules.flows import ICMP, TCP, UDP, Flow
from controller.rules.icmp_errors import RELAY_PRIORITY
from controller.rules.pipeline import Table, flow
from controller.rules.tags import ServiceTag
from tests.controller.host_frames import datagram
from tests.controller.simulation import chain, udp

TRACKER = {"Tracker": {"kind": "firewall", "track_connections": True, "cores_per_user": 0.01}}


def ipv4(source: str, destination: str, protocol: int, payload: bytes) -> bytes:
    ends = ip_address(source).packed + ip_address(destination).packed
    return struct.pack("!BBHIBBH", 0x45, 0, 20 + len(payload), 0, 64, protocol, 0) + ends + payload


def error(world, ports, sender="A", addressee="D", protocol=UDP) -> bytes:
    """A host's "port unreachable" about a packet between these ports."""
    near, far = world.address(sender), world.address(addressee)
    quoted = ipv4(far, near, protocol, struct.pack("!HH4x", *ports))
    macs = bytes.fromhex((world.mac(addressee) + world.mac(sender)).replace(":", ""))
    return macs + b"\x08\x00" + ipv4(near, far, ICMP, b"\x03\x03" + bytes(6) + quoted)


def ways(world, frame: bytes, node="A") -> list[str]:
    """The chains that the controller sends a frame into; "plain" is the way of other traffic."""
    sent, switch = [], world.switch(node)
    switch.send_frames = sent.extend
    world.from_host(node, frame)
    world.step()
    del switch.send_frames

    def route(actions) -> int | None:
        tags = (ServiceTag.from_mac(a.value) for a in actions if a.field == "eth_src")
        return next((tag.route for tag in tags if tag), None)

    served = world.loop.snapshot.served
    names = {route(served[name].compiled.entry.actions): name for name in served}
    return sorted((names | {None: "plain"})[route(a)] for a, data in sent if data == frame)


def relaying(world) -> set[str]:
    """The switches that hand errors to the controller."""
    flows = (rule for rule in world.tables() if isinstance(rule, Flow))
    return {world.switches[flow.dpid].name for flow in flows if flow.priority == RELAY_PRIORITY}


@pytest.fixture
def chains(world):
    assert world.push(
        chain("nat", ["NAT"], match=udp(1)),
        chain("range", ["FW", "NAT"], match=udp("1-2")),
        chain("tracked", ["Tracker"], match=udp(3)),
        chain("stateless", ["TM"], match=udp(4)),
        vnfs=TRACKER,
    ).ok
    world.settle()
    return world


@pytest.mark.parametrize("otherwise", ["plain", "icmp"])
def test_an_error_enters_only_a_chain_that_checks_it_or_that_matches_it(chains, otherwise):
    if otherwise == "icmp":
        assert chains.push(chain("icmp", match={"protocol": "icmp"})).ok
    out = [ways(chains, error(chains, (port, 9))) for port in range(1, 6)]
    assert out == [["nat"], ["range"], ["tracked"], [otherwise], [otherwise]]
    back = [ways(chains, error(chains, (9, port), "D", "A"), "D") for port in range(1, 6)]
    assert back == [[otherwise], [otherwise], ["tracked"], [otherwise], [otherwise]]
    assert ways(chains, error(chains, (1, 9), protocol=TCP)) == [otherwise]
    # What `trace` sends is a ping, which is no error.
    assert chains.crossed("A", "D", "icmp") == (["FW"] if otherwise == "icmp" else [])


def test_an_error_about_a_chain_that_is_down_is_dropped(world):
    world.runtime.fails = lambda _: True
    world.push(chain("nat", ["NAT"], match=udp(1)), partial=True)
    assert world.chain("nat").state == "failed"
    assert [ways(world, error(world, (port, 9))) for port in (1, 2)] == [[], ["plain"]]


def test_chains_that_differ_only_in_dscp_each_get_a_copy(world):
    marked = [chain(f"dscp{n}", ["NAT"], match=udp(1, dscp=n)) for n in (10, 46)]
    assert world.push(*marked, chain("rest", ["NAT"], match=udp(1))).ok
    assert ways(world, error(world, (1, 9))) == ["dscp10", "dscp46", "rest"]


def test_errors_need_the_controller_only_where_a_switch_cannot_tell_their_chain(world):
    world.push(chain("stateless", match=udp(1)), chain("all", ["NAT"]))
    world.settle()
    assert relaying(world) == set()
    world.push(chain("icmp", match={"protocol": "icmp"}))
    world.settle()
    assert (relaying(world), ways(world, error(world, (2, 9)))) == ({"A"}, ["all"])
    assert ways(world, error(world, (2, 9), addressee="B")) == []  # the switch has forwarded it
    world.delete("icmp")
    world.settle()
    assert relaying(world) == set()


def routers_error(world, node: str, near: str, far: str) -> bytes:
    """The error of a router on `node` about a packet that the host of `far` sent to `near`'s."""
    mac, address = "02:00:00:00:00:fe", "10.0.0.254"
    world.announce(node, mac, address)
    world.settle()
    frame = error(world, (1, 9), near, far)
    frame = frames.readdressed(frame, mac, world.mac(far))
    return frame[:26] + ip_address(address).packed + frame[30:]


@pytest.mark.parametrize("named_by", ["address", "mac"])
def test_a_routers_error_enters_a_chain_that_starts_at_one_host(world, named_by):
    assert world.push(chain("nat", ["NAT"], source=getattr(world, named_by)("A"))).ok
    assert ways(world, routers_error(world, "A", "A", "D")) == ["nat"]


def test_a_routers_error_enters_a_tracking_chain_that_ends_at_one_host(world):
    assert world.push(chain("tracked", ["Tracker"], target=world.address("D")), vnfs=TRACKER).ok
    assert ways(world, routers_error(world, "D", "D", "A"), "D") == ["tracked"]
    assert relaying(world) == {"D"}  # the chain itself matches every error from A to that host


def test_a_damaged_error_breaks_nothing_and_goes_one_way_at_most(chains):
    whole, dice = error(chains, (1, 9)), random.Random(0)
    for length in range(len(whole)):
        assert ways(chains, whole[:length]) in ([], ["plain"], ["nat"])
    for _ in range(100):
        damaged = bytearray(whole)
        damaged[dice.randrange(34, len(whole))] = dice.randrange(256)
        assert len(ways(chains, bytes(damaged))) <= 1
    about_another_host = whole[:54] + bytes([10, 0, 0, 2]) + whole[58:]
    assert ways(chains, about_another_host) == ["plain"]


def test_indexing_that_takes_too_much_time_drops_errors_for_a_while(chains, monkeypatch):
    held_flows = Tables.held_flows

    def slowly(tables):
        chains.now += 0.6
        return held_flows(tables)

    monkeypatch.setattr(Tables, "held_flows", slowly)
    out, back = error(chains, (3, 9)), error(chains, (9, 3), "D", "A")
    assert [ways(chains, out), ways(chains, back, "D")] == [["tracked"], []]
    assert ways(chains, out) == ["tracked"]  # that switch's index is up to date
    chains.run(1)
    assert ways(chains, back, "D") == ["tracked"]


def test_frames_that_no_relay_rule_can_have_sent_cause_no_indexing(world, monkeypatch):
    indexed = []
    monkeypatch.setattr(flow_lookup, "IndexedFlows", indexed.append)
    stranger = "02:00:00:00:00:77"
    request = datagram(stranger, "10.0.0.77", world.mac("D"), "10.0.0.4", (68, 67), b"no DHCP")
    for frame in (error(world, (1, 9)), request):
        world.from_host("A", frame)
    world.step()
    assert not indexed


def test_a_new_host_is_learned_from_its_error_while_there_is_no_time_to_index(chains):
    chains.loop._relays[0]._lookup._paid_off_at = chains.now + 60
    stranger = "02:00:00:00:00:77"
    chains.from_host("A", frames.readdressed(error(chains, (1, 9)), stranger, chains.mac("D")))
    chains.step()
    assert stranger in chains.loop.topology.hosts.by_mac


def test_a_switchs_index_goes_with_its_session():
    tables = Tables()
    sessions = {1: SimpleNamespace(tables=tables)}
    rule = flow(1, Table.CLASSIFIER, 1)
    tables.reset({rule.key: rule}, 0.0)
    lookup = flow_lookup.FlowLookup(SimpleNamespace(sessions=sessions), lambda: 0.0)
    index = weakref.ref(lookup.flows_of(1, bool))
    assert index() is lookup.flows_of(1, bool)
    del sessions[1], tables
    assert index() is None

"""Chains leave DHCP and link-local ICMPv6 alone, and nothing else passes as those."""

import pytest
from os_ken.lib.packet import ipv4, packet, packet_utils

from controller.discovery import frames
from controller.rules.tags import ServiceTag
from controller.status import PacketDescription
from tests.controller.host_frames import datagram, dhcp_message, unsolicited_advertisement
from tests.controller.simulation import World, chain

REQUEST, REPLY = (68, 67), (67, 68)


@pytest.fixture
def pair(tmp_path):
    """The client is on A and the server on B. The nth has fe80::n and fd00::n too."""
    world = World(tmp_path, {"AB": 1})
    for node, number in world.dpids.items():
        for address in (f"fe80::{number}", f"fd00::{number}"):
            world.from_host(node, unsolicited_advertisement(world.mac(node), address, address))
    world.settle()
    yield world
    world.store.close()


def push(world, *chains, **options) -> None:
    world.push(*chains or [chain("all", ["NAT"], target="B")], **options)
    world.settle()


def crossed(world, source, destination, protocol="icmp", ports=(0, 0)) -> list[str] | None:
    trace = world.tracer().packet(PacketDescription(source, destination, protocol, *ports))
    return [s.detail for s in trace.steps if s.kind == "vnf"] if trace.delivered else None


def from_client(world, payload=None, to="10.0.0.2") -> bytes:
    payload = payload or dhcp_message(world.mac("A"), reply=False)
    return datagram(world.mac("A"), "10.0.0.1", world.mac("B"), to, REQUEST, payload)


def from_server(world, payload=None, to="10.0.0.1", source="10.0.0.2") -> bytes:
    payload = payload or dhcp_message(world.mac("A"), reply=True)
    return datagram(world.mac("B"), source, world.mac("A"), to, REPLY, payload)


def relayed(world, node: str, data: bytes) -> list[str]:
    """How the controller sends a frame on: into a "chain", or "past" it."""
    sent, switch = [], world.switch(node)
    switch.send_frames = sent.extend
    world.from_host(node, data)
    world.step()
    del switch.send_frames
    ways = []
    for actions, frame in (each for each in sent if each[1][26:] == data[26:]):
        tags = [ServiceTag.from_mac(a.value) for a in actions if a.field == "eth_src"]
        ways.append("chain" if any(tags) else "past")
        assert any(tags) or packet.Packet(frame).get_protocol(ipv4.ipv4).ttl == 1
        assert packet_utils.checksum(frame[14:34]) == 0
    return ways


@pytest.mark.parametrize("state", ["active", "failed"])
def test_dhcp_and_link_local_pings_go_past_a_chain(pair, state):
    pair.runtime.fails = lambda _: state == "failed"
    push(pair, partial=True)
    assert pair.chain("all").state == state
    assert relayed(pair, "A", from_client(pair)) == ["past"]
    for offered in ("10.0.0.1", "10.0.0.77"):
        assert relayed(pair, "B", from_server(pair, to=offered)) == ["past"]
    assert crossed(pair, "10.0.0.1", "10.0.0.2", "udp", REQUEST) == []
    assert crossed(pair, "10.0.0.2", "10.0.0.1", "udp", REPLY) == []
    assert crossed(pair, "fe80::1", "fe80::2") == crossed(pair, "fe80::2", "fe80::1") == []
    assert crossed(pair, "fe80::2", "fe80::1", "udp", (547, 546)) == []


def test_a_chain_that_waits_for_an_address_lets_that_address_be_offered(pair):
    push(pair, chain("new", ["NAT"], "10.0.0.77", "B"), partial=True)
    assert relayed(pair, "B", from_server(pair, to="10.0.0.77")) == ["past"]


def test_anything_else_on_dhcps_ports_crosses_the_chain(pair):
    push(pair, chain("all", target="B"))
    for payload in (b"no DHCP", dhcp_message("02:00:00:00:09:09", reply=False), bytes(300)):
        assert relayed(pair, "A", from_client(pair, payload)) == ["chain"]
    for payload in (b"no DHCP", dhcp_message(pair.mac("B"), reply=True)):
        assert relayed(pair, "B", from_server(pair, payload)) == ["chain"]


def test_dhcp_with_a_server_beyond_a_gateway_crosses_the_chain(pair):
    push(pair, chain("all", target="B"))
    renewal = from_client(pair, to="192.0.2.67")
    pair.from_host("A", renewal)
    pair.until(lambda: pair.replayed, 2)
    assert relayed(pair, "A", renewal) == ["chain"]
    assert relayed(pair, "B", from_server(pair, source="192.0.2.67")) == ["chain"]
    assert crossed(pair, "10.0.0.1", "192.0.2.67", "udp", REQUEST) == ["FW"]


def test_a_packet_that_only_has_an_offers_ports_is_held_until_its_gateway_is_known(pair):
    sent = {"eth_src": pair.mac("B"), "eth_dst": pair.mac("A"), "vlan_vid": 0, "eth_type": 0x800}
    sent |= {"ipv4_src": "10.0.0.2", "ipv4_dst": "10.9.0.1", "ip_proto": 17}
    verdict = pair.switch("B").pipeline().process(sent | {"udp_src": 67, "udp_dst": 68}, 1, [2])
    assert [port for port, _ in verdict.outputs] == [0xFFFFFFFD]
    assert relayed(pair, "B", from_server(pair, b"no DHCP", to="10.9.0.1")) == []
    pair.until(lambda: pair.loop.topology.hosts.by_mac[pair.mac("B")].gateways, 1)


def test_a_servers_first_frame_may_be_an_offer_and_makes_no_gateway_of_the_client(pair):
    hosts = pair.loop.topology.hosts
    hosts.forget(pair.mac("B"))
    pair.settle()
    pair.from_host("B", offer := from_server(pair, to="10.0.0.77"))
    pair.until(lambda: (2, 1, offer) in pair.replayed, 1)
    assert relayed(pair, "B", offer) == ["past"]
    assert hosts.by_mac[pair.mac("B")].gateways == ()


def test_a_new_hosts_first_request_is_flooded_with_no_question_asked(pair):
    mac = "02:00:00:00:00:77"
    message = dhcp_message(mac, reply=False)
    discover = datagram(mac, "0.0.0.0", frames.BROADCAST, "255.255.255.255", REQUEST, message)
    pair.sent_to_hosts.clear()
    pair.from_host("A", discover)
    pair.run(0.1)
    assert pair.sent_to_hosts == [("B", discover)]


@pytest.mark.parametrize(("vnf", "link_local"), [("FW", ["FW"]), ("NAT", None)])
def test_other_link_local_packets_stay_in_the_chain_and_trace_knows_their_fate(
    pair, vnf, link_local
):
    push(pair, chain("all", [vnf], target="B"))
    assert crossed(pair, "fe80::1", "fe80::2", "tcp", (40_000, 80)) == link_local
    assert crossed(pair, "fe80::1", "fe80::2", "udp", (546, 547)) == link_local
    for ends in (("fe80::1", "fd00::2"), ("fd00::1", "fe80::2")):
        assert crossed(pair, *ends) == crossed(pair, *ends, "udp", (547, 546)) == link_local
    assert crossed(pair, "fd00::1", "fd00::2", "udp", (547, 546)) == [vnf]
    push(pair, chain("by", [], target="B", match={"src": "fe80::/10", "dst": "fe80::/10"}))
    assert crossed(pair, "fe80::1", "fe80::2", "tcp", (40_000, 80)) == []


def test_a_chain_that_names_such_traffic_gets_it_unless_another_outranks_it(pair):
    push(
        pair,
        chain("all", ["NAT"], target="B"),
        chain("wide", ["NAT"], target="B", match={"protocol": "udp", "dst_port": "1-1023"}),
        chain("dhcp", ["TM"], target="B", match={"protocol": "udp", "dst_port": "67-68"}),
        chain("near", ["WOC"], target="B", match={"dst": "fe80::/64"}),
    )
    assert crossed(pair, "10.0.0.1", "10.0.0.2", "udp", REQUEST) == ["TM"]
    assert relayed(pair, "B", from_server(pair, to="10.0.0.77")) == ["chain"]
    assert crossed(pair, "fe80::1", "fe80::2") == crossed(pair, "fe80::2", "fe80::1") == ["WOC"]
    assert pair.tracer().chain("near").chain == "near"
    pair.delete("dhcp")
    assert crossed(pair, "10.0.0.1", "10.0.0.2", "udp", REQUEST) == []
    push(pair, chain("all", ["NAT"], target="B", priority=1))
    assert crossed(pair, "fe80::1", "fe80::2") == []


def test_dhcp_that_one_chain_leaves_alone_falls_to_a_chain_that_names_it(pair):
    push(
        pair,
        chain("host", ["TM"], target="B", match={"src": "10.0.0.1", "dst": "10.0.0.2"}),
        chain("low", ["WOC"], target="B", match={"protocol": "udp", "dst_port": "67-100"}),
    )
    assert relayed(pair, "A", from_client(pair)) == ["past"]
    push(pair, chain("guard", ["FW"], target="B", match={"protocol": "udp", "dst_port": 67}))
    assert crossed(pair, "10.0.0.1", "10.0.0.2", "udp", REQUEST) == ["FW"]
    assert (
        relayed(pair, "A", from_client(pair)) == relayed(pair, "B", from_server(pair)) == ["chain"]
    )

"""Packets cross the right instances in the right order, by what is seen at their ports."""

import itertools
import random
from ipaddress import ip_address, ip_network

import pytest

from mininet_tests.steering.network import (
    UNCHAINED_PORT,
    assert_crosses,
    backwards,
    chain,
    definitions,
    route,
)

VOIP = ["NAT", "FW", "TM", "FW", "NAT"]
NAT_POOL = ip_network("10.200.0.0/16")


def test_requests_cross_the_vnfs_in_order_and_replies_in_reverse(lab):
    lab.apply(
        definitions(chain("c", ["FW", "TM", "IDPS", "WOC"]), FW="A", TM="B", IDPS="B", WOC="D")
    )
    for protocol, ipv6 in itertools.product(("tcp", "udp"), (False, True)):
        seen_from = assert_crosses(
            lab, route("FW@A", "TM@B", "IDPS@B", "WOC@D"), protocol, 80, ipv6=ipv6
        )
        assert seen_from == ("fd00::1" if ipv6 else "10.0.0.1")


def test_only_matching_traffic_takes_the_chain(lab):
    lab.apply(definitions(chain("c", ["TM"], match={"protocol": "tcp", "dst_port": 80}), TM="B"))
    assert_crosses(lab, route("TM@B"), "tcp", 80)
    assert_crosses(lab, [], "tcp", UNCHAINED_PORT)
    assert_crosses(lab, [], "udp", 80)
    assert_crosses(lab, [], "tcp", 80, client="h2")
    assert_crosses(lab, [], "tcp", 80, server="h3")


def test_replies_skip_a_chain_that_is_not_symmetric(lab):
    lab.apply(definitions(chain("c", ["TM"], symmetric=False), TM="B"))
    with lab.talk("h1", "h4", "udp", 80) as talk, lab.witness() as witness:
        exchange = talk.exchange()
    assert witness.visits(exchange.request) == route("TM@B")
    assert witness.visits(exchange.reply) == []


def test_voip_on_one_node_stays_on_that_switch(lab):
    lab.apply(definitions(chain("voip", VOIP), NAT="B", FW="B", TM="B"))
    for protocol in ("tcp", "udp"):
        assert_crosses(lab, route(*(f"{vnf}@B" for vnf in VOIP)), protocol, 5060)
    with lab.talk("h1", "h4", "udp", 5060) as talk, lab.witness(links=True) as witness:
        exchange = talk.exchange()
    assert witness.hops(exchange.request) == list("BCD")


def test_voip_spread_over_nodes_carries_ten_megabytes_each_way(lab):
    lab.apply(definitions(chain("voip", VOIP), NAT="B", FW="C", TM="D"))
    for protocol in ("tcp", "udp"):
        assert_crosses(lab, route("NAT@B", "FW@C", "TM@D", "FW@C", "NAT@B"), protocol, 5060)
    with lab.talk("h1", "h4", "tcp", 5060) as talk:
        with lab.capture("h4") as capture:
            assert talk.transfer(10_000_000)
        assert talk.transfer(10_000_000, download=True)
    segments = [
        f for f in capture.frames() if not f.outgoing and f.packet and f.packet.dst_port == 5060
    ]
    assert max(len(frame.data) for frame in segments) >= 1514  # more with offloads
    assert all(ip_address(frame.packet.source) in NAT_POOL for frame in segments)


def test_the_server_sees_the_translated_address_and_the_client_does_not(lab):
    lab.apply(definitions(chain("c", ["NAT", "FW"]), NAT="B", FW="C"))
    with lab.capture("h1") as at_client, lab.capture("h4") as at_server:
        with lab.talk("h1", "h4", "tcp", 80) as talk:
            exchange = talk.exchange()
        with lab.talk("h1", "h4", "udp", 80, ipv6=True) as talk:
            exchange6 = talk.exchange()
    assert ip_address(exchange.seen_from) in NAT_POOL
    assert ip_address(exchange6.seen_from) in ip_network("fd00::c1:0/112")
    assert at_server.frames(exchange.request)[0].packet[:2] == (exchange.seen_from, "10.0.0.4")
    assert at_client.frames(exchange.reply)[0].packet[:2] == ("10.0.0.4", "10.0.0.1")
    assert set(lab.chain("c").nat_addresses) >= {exchange.seen_from, exchange6.seen_from}


def test_two_chains_share_a_nat_and_then_part_ways(lab):
    left = chain("left", ["NAT", "TM"], match={"protocol": "udp", "dst_port": 1000})
    right = chain("right", ["NAT", "WOC"], match={"protocol": "udp", "dst_port": 2000})
    lab.apply(definitions(left, right, NAT="B", TM="C", WOC="E"))
    with (
        lab.witness() as witness,
        lab.stream("h1", "h4", 1000, rate=100) as first,
        lab.stream("h1", "h4", 2000, rate=100) as second,
    ):
        first.wait_for_echoes(30)
        second.wait_for_echoes(30)
    assert first.lost == second.lost == []
    for stream, last in ((first, "TM@C"), (second, "WOC@E")):
        expected = route("NAT@B", last)
        assert list(stream.routes(witness)) == [tuple(expected)]
        assert list(stream.routes(witness, reply=True)) == [tuple(backwards(expected))]
    assert sum("-NAT-" in namespace for namespace in lab.namespaces()) == 1


def test_a_path_that_doubles_back(lab):
    lab.apply(definitions(chain("c", ["FW", "TM", "WOC"], "A", "C"), FW="D", TM="E", WOC="A"))
    assert_crosses(lab, route("FW@D", "TM@E", "WOC@A"), "tcp", 80, server="h3")
    with lab.talk("h1", "h3", "udp", 80) as talk, lab.witness(links=True) as witness:
        exchange = talk.exchange(bytes(1400))
    assert witness.hops(exchange.request) == list("BCDCBEBABC")
    assert witness.hops(exchange.reply) == list("BABEBCDCBA")


@pytest.mark.parametrize("node", ["A", "C"])
def test_from_equal_to_to(lab, node):
    match = {"protocol": "tcp", "dst_port": 80}
    lab.apply(definitions(chain("c", ["NAT", "TM"], "A", "A", match=match), NAT=node, TM=node))
    for client, server in (("h1", "h6"), ("h6", "h1")):
        expected = route(f"NAT@{node}", f"TM@{node}")
        assert ip_address(assert_crosses(lab, expected, "tcp", 80, client, server)) in NAT_POOL


def test_ends_given_as_addresses_leave_their_neighbours_alone(lab):
    lab.apply(definitions(chain("c", ["TM"], "10.0.0.6", "10.0.0.4"), TM="C"))
    assert_crosses(lab, route("TM@C"), "tcp", 80, client="h6")
    assert_crosses(lab, [], "tcp", 80, client="h1")


def test_random_chains_side_by_side(lab):
    chance = random.Random(2019)
    hosts = {"A": "h1", "B": "h2", "C": "h3", "D": "h4", "E": "h5"}
    where = {vnf: chance.choice("ABCDE") for vnf in ("NAT", "FW", "TM", "WOC", "IDPS", "VOC")}
    chains = {
        port: chain(
            f"c{port}",
            chance.choices(list(where), k=chance.randint(1, 7)),
            *chance.sample("ABCDE", 2),
            match={"protocol": chance.choice(["tcp", "udp"]), "dst_port": port},
        )
        for port in range(1000, 1025)
    }
    lab.apply(definitions(*chains.values(), **where))
    for port, each in chains.items():
        expected = route(*(f"{vnf}@{where[vnf]}" for vnf in each["vnfs"]))
        ends = hosts[each["from"]], hosts[each["to"]]
        assert_crosses(lab, expected, each["match"]["protocol"], port, *ends)

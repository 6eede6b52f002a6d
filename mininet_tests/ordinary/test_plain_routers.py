"""Chains are crossed once where Linux routers and gateways stand between their ends.

a, a2 - s1 ------- s2 - b, b2, gw - far       10.1.0.0/24 is on s1, and 10.2.0.0/24 on s2.
         +-- r ---+                           The gateway gw masquerades, as Mininet's addNAT does.
"""

import json
import re
import socket
from types import SimpleNamespace

import pytest

from chainloom.lab.capture import Capture
from chainloom.lab.traffic import Conversation, new_marker
from controller.status import PacketDescription
from mininet_tests.ordinary.network import Machine
from mininet_tests.support import wait_for

VNFS = {"FW": {"deny": [{"protocol": "tcp", "dst_port": 23}]}}
MASQUERADE = """table ip nat { chain out { type nat hook postrouting priority srcnat;
    ip saddr 10.2.0.0/24 oifname "wan" masquerade; }; }"""


def host(network, name: str, bridge: str, subnet: int, number: int, *, routed=True) -> Machine:
    machine = network.host(name, bridge, f"10.{subnet}.0.{number}/24")
    machine.address6 = f"fd00:{subnet}::{number}"
    machine.run("ip", "address", "add", f"{machine.address6}/64", "dev", "eth0", "nodad")
    machine.forward(False)
    if routed:
        machine.run("ip", "route", "add", "default", "via", f"10.{subnet}.0.254")
        machine.run("ip", "route", "add", "default", "via", f"fd00:{subnet}::254")
    network.wait_for_port(f"{bridge}-{name}")
    return machine


@pytest.fixture(scope="module")
def net(own_network):
    network = own_network
    network.linked_bridge("s2", 2)
    network.settle("s2")
    router = host(network, "r", "s1", 1, 254, routed=False)
    network.second_leg(router, "r", "s2", "10.2.0.254/24", "fd00:2::254/64")
    router.forward(True)
    network.wait_for_port("s2-r")
    a, b = host(network, "a", "s1", 1, 1), host(network, "b", "s2", 2, 1)
    return SimpleNamespace(network=network, router=router, a=a, b=b)


@pytest.fixture
def push(net):
    def apply(vnfs, source="s1", target="s2", **fields):
        usual = {"name": "c", "users": 1, "max_latency": "1s", "vnfs": vnfs}
        chain = {"from": source, "to": target, **usual, **fields}
        net.network.apply(json.dumps({"vnfs": VNFS, "chains": [chain]}))

    yield apply
    print(net.network.log())
    if net.network.status().chains:
        net.network.client.delete(["c"])


def crossings(net, client, server, port=80, **options) -> tuple[int, int, int]:
    """How often a request and its reply enter a VNF, and how often the router sends them on."""
    network = net.network
    with (
        Capture(network.sandbox.network) as inside,
        Capture(net.router.network) as routed,
        Conversation(client, server, "udp", port, **options) as talk,
    ):
        request, reply, *_ = talk.exchange()

    def entries(marker: bytes) -> int:
        return sum(f.outgoing and not f.interface.startswith("s") for f in inside.frames(marker))

    sent_on = sum(f.outgoing for marker in (request, reply) for f in routed.frames(marker))
    return entries(request), entries(reply), sent_on


@pytest.mark.parametrize("ipv6", [False, True])
def test_the_first_packet_through_a_router_crosses_its_chain_once(net, push, ipv6):
    """Nothing has been routed yet, and the server has never spoken."""
    push(["FW"])
    request, reply, routed = crossings(net, net.a, net.b, ipv6=ipv6)
    assert (request, reply) == (1, 1)
    assert routed >= 2  # one that the controller had to hold passes the router again
    assert crossings(net, net.a, net.b, ipv6=ipv6) == (1, 1, 2)
    with Conversation(net.a, net.b, "tcp", 80, ipv6=ipv6) as talk:
        assert talk.transfer(200_000) and talk.transfer(200_000, download=True)
    with pytest.raises(TimeoutError):
        Conversation(net.a, net.b, "tcp", 23, ipv6=ipv6, timeout=0.5)


@pytest.mark.slow
def test_a_silent_server_gets_nothing_that_its_chain_denies(net, push):
    push(["FW"])
    silent = host(net.network, "b2", "s2", 2, 2)
    with Capture(silent.network) as arrived:
        with pytest.raises(TimeoutError):
            Conversation(net.a, silent, "tcp", 23, timeout=0.9)
        assert crossings(net, net.a, silent)[:2] == (1, 1)
    assert 23 not in {frame.packet.dst_port for frame in arrived.frames() if frame.packet}


@pytest.mark.slow
@pytest.mark.parametrize("node", ["s1", "s2"])
def test_a_chain_between_addresses_is_routed_and_traced(net, push, node):
    net.network.apply(json.dumps({"vnfs": {"TM": {"nodes": [node]}}}))
    push(["TM"], net.a.address, net.b.address)
    crossings(net, net.a, net.b)
    assert crossings(net, net.a, net.b) == (1, 1, 2)
    for reply in (False, True):
        trace = net.network.client.trace_chain("c", reply=reply)
        kinds = [step.kind for step in trace.steps if step.kind != "switch"]
        assert (trace.delivered, kinds) == (True, ["vnf", "router", "host"])


@pytest.mark.slow
def test_a_host_that_forges_a_routed_source_skips_nothing(net, push):
    push(["FW"])
    crossings(net, net.a, net.b)
    forger, marker = host(net.network, "a2", "s1", 1, 2), new_marker()
    forger.run("ip", "route", "add", "10.2.0.0/24", "dev", "eth0")
    assert forger.reaches(net.a)
    mac = next(h.mac for h in net.network.status().hosts if net.b.address in h.addresses)
    forger.run("ip", "neighbour", "replace", net.b.address, "lladdr", mac, "dev", "eth0")
    with (
        Capture(net.network.sandbox.network) as inside,
        forger.socket(kind=socket.SOCK_DGRAM) as out,
    ):
        out.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
        out.bind((net.a.address, 0))
        out.sendto(marker, (net.b.address, 80))
        wait_for(lambda: "s2-b" in {f.interface for f in inside.frames(marker)}, "the packet")
    assert any(not frame.interface.startswith("s") for frame in inside.frames(marker))
    routers = {h.addresses and h.mac for h in net.network.status().hosts if h.router}
    assert len(routers) == 2


@pytest.mark.slow
def test_nat_borrows_an_address_and_gives_it_up_when_it_is_claimed(net, push):
    """The server has no default route, so it cannot answer the pool."""
    network = net.network
    server = host(network, "lone", "s2", 3, 11, routed=False)
    client = host(network, "near", "s1", 3, 1, routed=False)
    push(["NAT", "FW", "TM", "WOC", "IDPS"], client.address, server.address)
    with Conversation(client, server, "tcp", 80, timeout=0.9) as talk:
        assert talk.exchange().seen_from == "10.3.0.254"
        assert talk.transfer(200_000) and talk.transfer(200_000, download=True)
        network.restart()
        network.settle("s1", "s2")
        assert talk.exchange().seen_from == "10.3.0.254"
    assert "10.3.0.254" in network.status().chains[0].nat_addresses
    assert network.client.trace_chain("c", reply=True).delivered

    owner = host(network, "owner", "s2", 3, 254, routed=False)
    assert owner.reaches(client)
    network.until(lambda status: "10.3.0.253" in status.chains[0].nat_addresses, "another address")
    network.settle()
    with Conversation(client, server, "tcp", 80) as talk:
        assert talk.exchange().seen_from == "10.3.0.253"

    push(["NAT"])
    with Conversation(client, server, "tcp", 80, ipv6=True) as talk:
        assert talk.exchange().seen_from == "fd00:3::fe"
        assert talk.transfer(200_000, download=True)


@pytest.mark.slow
def test_chains_reach_a_network_behind_a_gateway(net, push):
    network = net.network
    gateway = host(network, "gw", "s2", 2, 9, routed=False)
    client = host(network, "inner", "s1", 2, 7, routed=False)
    client.run("ip", "route", "add", "default", "via", gateway.address)
    network.sandbox.run("ip", "netns", "add", "far")
    gateway.run("ip", "link", "add", "wan", "type", "veth", "peer", "eth0", "netns", "far")
    far = Machine(network.sandbox, "far", "eth0", "192.168.77.2/24")
    gateway.run("ip", "address", "add", "192.168.77.1/24", "dev", "wan")
    gateway.run("ip", "link", "set", "wan", "up")
    gateway.run("nft", MASQUERADE)
    gateway.forward(True)

    push(["FW"], target=gateway.address)
    assert crossings(net, client, far) == (0, 0, 0)
    problem = wait_for(lambda: network.problem("host"), "the warning")
    push(["NAT", "FW"], target=problem.remedy.split("`")[1].removeprefix("to: "))
    assert network.status().problems == ()
    assert crossings(net, client, far) == (2, 2, 0)
    with Conversation(client, far, "tcp", 80) as talk:
        assert talk.transfer(200_000) and talk.transfer(200_000, download=True)
    for port, delivered in ((80, True), (23, False)):
        packet = PacketDescription(client.address, far.address, "tcp", dst_port=port)
        assert network.client.trace_packet(packet).delivered == delivered

    network.client.delete(["c"])
    net.router.run("ip", "link", "set", "eth1", "down")  # so that s2 has one gateway
    push(["NAT", "FW"])
    assert crossings(net, client, far) == (2, 2, 0)
    net.router.run("ip", "link", "set", "eth1", "up")
    network.wait_for_port("s2-r")


@pytest.mark.slow
def test_with_the_switches_unlinked_trace_follows_the_router_and_a_chain_names_it(net):
    network = net.network
    network.sandbox.run("ip", "link", "del", "s1-s2")
    network.until(lambda status: not any(link.up for link in status.links), "the link to go")
    network.settle()
    net.b.run("ip", "neighbour", "flush", "all")
    assert crossings(net, net.a, net.b)[:2] == (0, 0)
    network.settle()
    trace = network.client.trace_packet(PacketDescription(net.a.address, net.b.address))
    assert trace.delivered and "router" in {step.kind for step in trace.steps}
    chain = {"name": "c", "from": "s1", "to": "s2", "vnfs": [], "users": 1, "max_latency": "1s"}
    [change] = network.client.apply_text(json.dumps({"chains": [chain]})).changes
    # An earlier test leaves a second gateway on s2, and either may be the one that is named.
    assert re.search(r"the router at 10\.1\.0\.254 and 10\.2\.0\.(254|9) ", change.chain.reason)

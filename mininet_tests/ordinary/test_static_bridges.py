"""A host with two ports and a Linux bridge is cabled first, and declared as an instance later."""

import json

import pytest

from chainloom.lab.capture import Capture
from chainloom.lab.traffic import Conversation
from mininet_tests.ordinary.network import Machine
from mininet_tests.support import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def servers(own_network):
    """A server beside `h1`, and one behind a router. The bridge has learned all on one side."""
    network = own_network
    near, router = network.host("h2", "s1", "10.0.2.2/26"), network.host("r", "s1", "10.0.2.62/26")
    network.sandbox.run("ip", "netns", "add", "far")
    router.run("ip", "link", "add", "wan", "up", "type", "veth", "peer", "eth0", "netns", "far")
    router.run("ip", "address", "add", "10.0.3.1/24", "dev", "wan")
    router.forward(True)
    far = Machine(network.sandbox, "far", "eth0", "10.0.3.2/24")
    far.run("ip", "route", "add", "default", "via", "10.0.3.1")
    network.h1.run("ip", "route", "add", "default", "via", router.address)

    box = network.host("box", "s1", "10.0.9.1/24")
    network.second_leg(box, "box", "s1", port="s1-box2")
    box.run("ip", "address", "flush", "dev", "eth0")
    box.run("ip", "link", "add", "br0", "up", "type", "bridge")
    for interface in ("eth0", "eth1"):
        box.run("ip", "link", "set", interface, "master", "br0")
    wait_for(lambda: network.problem("link"), "the loop to be reported")
    hosts = network.h1, near, router

    def has_learned_all() -> bool:
        for host in hosts:
            host.run("ping", "-c1", "-W0.1", "10.0.2.50", check=False)  # its ARP is flooded
        learned = box.run("bridge", "fdb", "show", "br", "br0", "dynamic")
        return all(mac_of(host) in learned for host in hosts)

    wait_for(has_learned_all, "the bridge to learn the hosts")
    return box, near, far


def mac_of(host) -> str:
    return json.loads(host.run("ip", "-json", "link", "show", "eth0"))[0]["address"]


@pytest.mark.parametrize("vnfs", [["Box"], ["Box", "Tracker"], ["Tracker", "Box"]], ids="-".join)
def test_traffic_flows_through_it(network, servers, vnfs):
    box, *others = servers
    ports = (int(network.vsctl("get", "interface", p, "ofport")) for p in ("s1-box", "s1-box2"))
    instance = {"node": "s1", **dict(zip(("inside_port", "outside_port"), ports, strict=True))}
    definitions = {
        "Box": {"cores_per_user": 0.01, "instances": [instance]},
        "Tracker": {"cores_per_user": 0.01, "kind": "firewall", "track_connections": True},
    }
    chain = {"name": "c", "from": network.h1.address, "to": "s1", "vnfs": vnfs, "users": 1}
    network.apply(json.dumps({"vnfs": definitions, "chains": [chain | {"max_latency": "1s"}]}))
    for server in others:
        with Capture(box.network) as bridged, Conversation(network.h1, server, "tcp", 80) as talk:
            request, reply, *_ = talk.exchange()
            assert talk.transfer(200_000) and talk.transfer(200_000, download=True)
        for marker, way_out in ((request, "eth1"), (reply, "eth0")):
            assert {f.interface for f in bridged.frames(marker) if f.outgoing} == {way_out}
    network.until(lambda status: status.problems == (), "the loop's report to go")

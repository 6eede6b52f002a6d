"""Full links, BFD, spanning tree and other owners' flows, on plain Open vSwitch."""

import json

import pytest

from benchmarks.links import iperf
from chainloom.lab.traffic import Conversation
from mininet_tests.support import wait_for

pytestmark = pytest.mark.slow


def join(network, name: str, number: int, *settings: str):
    """Link a new switch to s1. Gives its host, once that is served."""
    network.linked_bridge(name, number, *settings)
    host = network.host(f"h{number}", name, f"10.0.2.{number}/26")
    wait_for(lambda: network.h1.reaches(host), "the new host to be served", 60)
    return host


def push(network, name: str, target: str, vnfs: list[str], bound: str = "1s") -> None:
    chain = {"name": name, "from": "s1", "to": target, "vnfs": vnfs, "max_latency": bound}
    network.apply(json.dumps({"chains": [chain | {"users": 1}]}))


def link_to(status, name: str):
    return next(link for link in status.links if (link.source, link.target) == ("s1", name))


def test_a_full_link_is_reported_and_stays_in_use_until_it_goes_silent(network):
    """Its queue outgrows the datapath's one socket, so the other links lose probes too."""
    server, _ = join(network, "slow", 41), join(network, "idle", 42)
    shaper = "tbf", "rate", "10mbit", "burst", "3000", "limit", "1500000"
    network.sandbox.run("tc", "qdisc", "add", "dev", "s1-slow", "root", *shaper)
    push(network, "video", "slow", ["TM"], bound="20ms")
    changes, readings = network.status().activity.rule_changes, []

    def stays_congested(status) -> bool:
        assert all(link.up for link in status.links)
        assert [chain.state for chain in status.chains] == ["active"]
        assert status.activity.rule_changes == changes
        readings.append(link_to(status, "slow").traffic.bytes)
        return link_to(status, "slow").congested and readings[-1] - readings[0] > 12e6

    with iperf(network.h1, server, 5001, "udp", megabits=20, seconds=90):
        wait_for(lambda: stays_congested(network.status()), "ten seconds of congestion", 60)
        [problem] = network.status().problems
        assert (problem.kind, problem.subject) == ("link", "s1 > slow")
        assert "Mbps" in problem.message and problem.message.endswith("Chains on it: video")

        silence = "tc", "qdisc", "replace", "dev", "s1-slow", "root", "pfifo", "limit", "0"
        network.sandbox.run(*silence)
        network.until(lambda status: not link_to(status, "slow").up, "the silence to be noticed")
    network.sandbox.run("tc", "qdisc", "del", "dev", "s1-slow", "root")
    network.until(lambda s: s.chains[0].state == "active" and not s.problems, "all to be well")
    network.client.delete(["video"])


def test_a_foreign_flow_that_skips_a_firewall_is_named(network):
    server = join(network, "shared", 43)
    push(network, "guarded", "shared", ["FW"])
    network.ofctl("add-flow", "s1", "udp,tp_dst=69,actions=drop")  # which an app may do
    network.ofctl("add-flow", "shared", f"ip,nw_dst={server.address},actions=normal")
    problem = wait_for(lambda: network.problem("rules"), "the report")
    assert problem.subject == "shared (foreign flow)"
    assert f"ipv4_dst={server.address}, to port NORMAL" in problem.message
    assert "actions=NORMAL" in network.sandbox.run(*problem.remedy.split("`")[1].split())
    network.ofctl("del-flows", "shared", "cookie=0/-1")
    network.until(lambda status: not status.problems, "it to clear")
    network.client.delete(["guarded"])


@pytest.mark.parametrize(("protocol", "number"), [("stp", 44), ("rstp", 46)])
def test_spanning_tree_is_named_while_it_blocks_and_then_leaves_chains_alone(
    network, protocol, number
):
    names, hosts = (f"{protocol}1", f"{protocol}2"), []
    quick = f"other_config:{protocol}-forward-delay=4", f"other_config:{protocol}-max-age=6"
    for offset, name in enumerate(names):
        network.bridge(name, number + offset, f"{protocol}_enable=true", *quick)
        network.connect(name)
        hosts.append(network.host(f"h{name}", name, f"10.0.2.{number + offset}/26"))
    network.link(*names)
    network.sandbox.run("ip", "link", "add", "loop1", "up", "type", "veth", "peer", "loop2")
    network.sandbox.run("ip", "link", "set", "loop2", "up")
    network.vsctl("add-port", names[0], "loop1", "--", "add-port", names[0], "loop2")

    def only_the_loop_is_blocked(status) -> bool:
        return [x.message.startswith("spanning tree keeps port loop") for x in status.problems] == [
            True
        ]

    network.until(only_the_loop_is_blocked, "the report")
    network.vsctl("del-port", "loop1", "--", "del-port", "loop2")
    network.sandbox.run("ip", "link", "del", "loop1")
    wait_for(lambda: hosts[0].reaches(hosts[1]), "the ports to forward", 60)
    network.until(lambda status: not status.problems, "the report to clear")

    def identities() -> str:
        return "".join(network.vsctl("get", "interface", name, "mac_in_use") for name in names)

    before = identities()
    chain = {"name": "web", "from": names[0], "to": names[1], "vnfs": ["FW", "TM"], "users": 1}
    network.apply(json.dumps({"chains": [chain | {"max_latency": "1s"}]}))
    with Conversation(*hosts, "tcp", 80) as talk:  # at once, with no listening and learning
        assert talk.transfer(200_000)
    ports = network.sandbox.run("ovs-appctl", f"{protocol}/show")
    assert ports.lower().count("forwarding") == 4  # the hosts' ports and the link's, and no VNF's
    assert (identities(), network.status().problems) == (before, ())
    network.client.delete(["web"])
    for name in names:
        network.vsctl("del-br", name)

"""With --emulate-costs, real packets wait as long as the model says."""

import json
import re

import pytest

from mininet_tests.live.common import udp
from mininet_tests.steering.network import chain, definitions, remove_chains
from mininet_tests.support import open_lab, wait_for
from mininet_tests.vnf.rig import EXAMPLE_PROGRAM

# Costs so large that no load on the machine can pass for one. Chains start on A.
NETWORK = f"""
defaults: {{cores: 64, context_switch_latency: 5ms, upscaling_latency: 3ms}}
nodes: {{A: {{}}, B: {{}}}}
links: [{{between: [A, B], latency: 0ms}}]
vnfs:
  Own: {{cores_per_user: 0.1, nodes: [A], command: [python3, {json.dumps(str(EXAMPLE_PROGRAM))}]}}
  NAT: {{nodes: [A]}}
  FW: {{nodes: [A]}}
  TM: {{nodes: [A], cores_per_user: 0.1}}
"""
PINGED = chain("pinged", ["FW", "Own"], "A", "B", match={"protocol": "icmp"}, users=9)
NEIGHBOUR = chain("neighbour", ["TM"], "A", "B", match=udp(9), users=25)  # three processes
STREAMED = chain("streamed", ["NAT", "FW"], "A", "B", match={"dst_port": 5000, "protocol": "udp"})
BULK = chain("bulk", ["NAT", "FW"], "A", "B", match={"protocol": "tcp"})


@pytest.fixture(scope="module")
def own_lab():
    with open_lab(NETWORK, "--emulate-costs") as lab:
        yield lab


@pytest.fixture
def lab(own_lab):
    yield own_lab
    remove_chains(own_lab)


def quickest_ping_ms(lab) -> float:
    report = lab.hosts["h1"].run("ping", "-c", "3", "-i", "0.02", lab.hosts["h2"].address)
    return float(re.search(r"min/avg/max/mdev = ([\d.]+)", report)[1])


def assert_pings_take(lab, one_way_ms: float) -> None:
    """None is quicker than that, there and back, and in time one is hardly slower."""

    def is_close() -> bool:
        quickest = quickest_ping_ms(lab)
        assert quickest >= 2 * one_way_ms
        return quickest < 2 * (one_way_ms + 4.5)  # less than one more context switch

    wait_for(is_close, f"pings to take {one_way_ms} ms each way", 60)


def relays(lab) -> list[str]:
    command = "grep -l 'chainloom-rela[y]' /proc/[0-9]*/cmdline | cut -d/ -f3"
    return lab.sandbox.run("sh", "-c", command).split()


def test_a_ping_slows_while_another_chain_is_on_its_node(lab):
    [change] = lab.apply(definitions(PINGED)).changes
    assert change.chain.emulated_ms == change.chain.latency_ms == 2 * (2 * 5 + 3)
    assert_pings_take(lab, 26)

    lab.apply(definitions(NEIGHBOUR))
    assert lab.chain("pinged").emulated_ms == lab.chain("pinged").latency_ms == 2 * (5 * 5 + 3)
    waits = {each.vnf: each.emulated_wait_ms for each in lab.status().instances}
    assert waits == {"FW": 28, "Own": 28, "TM": 34}
    assert_pings_take(lab, 56)
    wait_for(lambda: (lab.chain("pinged").measured_latency_ms or 0) > 50, "probes to feel it")
    for command in (["status"], ["trace", "--probe", "pinged"]):
        assert "Costs are emulated" in lab.chainloom(*command).stdout

    assert lab.client.delete(["neighbour"]).ok
    assert_pings_take(lab, 26)
    assert lab.status().problems == ()


@pytest.mark.slow
def test_waits_change_with_no_loss_or_reordering(lab):
    lab.apply(definitions(STREAMED, BULK))
    with lab.talk("h1", "h2", "tcp", 80) as talk:
        with lab.stream("h1", "h2", 5000, grace=30) as stream:
            for users in (10, 90, 1, 60, 1):
                lab.apply(definitions(NEIGHBOUR | {"users": users}))
                stream.wait_for_echoes(20)
            assert lab.client.delete(["neighbour"]).ok
        assert talk.transfer(200_000)  # afterwards, since TCP fills buffers until they drop
    assert stream.delivered == stream.echoed == list(range(stream.sent))


@pytest.mark.slow
def test_a_delay_that_somebody_ends_stops_no_traffic_and_comes_back(lab):
    lab.apply(definitions(PINGED))
    if lab.delay == "netem":
        for port in lab.vsctl("list-ports", "A").split():
            if port.startswith("cl"):
                lab.sandbox.run("tc", "qdisc", "del", "dev", port, "root")
    else:
        lab.sandbox.run("mount", "--bind", "/dev/null", "/dev/net/tun")  # so no other can work
        lab.sandbox.run("kill", "-KILL", *relays(lab))
        wait_for(lambda: len(lab.status().problems) == 2, "both instances to be reported")
        assert {each.kind for each in lab.status().problems} == {"emulation"}
        assert (lab.chain("pinged").state, lab.chain("pinged").emulated_ms) == ("active", 0)
        assert_pings_take(lab, 0)
        lab.sandbox.run("umount", "/dev/net/tun")
    # The next try can be half a minute away.
    wait_for(lambda: quickest_ping_ms(lab) > 52 and not lab.status().problems, "the waits", 90)
    assert_pings_take(lab, 26)


@pytest.mark.slow
def test_waits_outlive_the_controller_and_are_turned_off_and_on_without_loss(lab):
    lab.apply(definitions(PINGED, STREAMED))
    with lab.stream("h1", "h2", 5000, rate=200, grace=30) as stream:
        lab.controller.kill()
        assert_pings_take(lab, 36)

        lab.controller.start()
        lab.wait_until_settled()
        assert not lab.status().emulates_costs and lab.chain("pinged").emulated_ms is None
        assert_pings_take(lab, 0)
        wait_for(lambda: not relays(lab), "the relay to end")

        lab.controller.kill()
        lab.controller.start("--emulate-costs")
        lab.wait_until_settled()
        assert_pings_take(lab, 36)
    assert stream.lost == [] and len(stream.seen_from) == 1

    remove_chains(lab)
    wait_for(lambda: not relays(lab) and not lab.namespaces(), "nothing to be left")
    assert lab.sandbox.run("nft", "list", "ruleset") == ""
    assert " cw" not in lab.sandbox.run("ip", "link")

"""Stock Mininet's links of `bw=` and `delay=` are filled, and their chains stay up."""

import json
from pathlib import Path

import pytest

from benchmarks.links import bfd_transitions, iperf, wait_for_bfd
from mininet_tests.kernel.network import StockMininet
from mininet_tests.steering.network import chain
from mininet_tests.support import wait_for
from mininet_tests.support.rig import running_labs

MEGABITS, DELAY_MS = 1, 5


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    served = Path(tmp_path_factory.mktemp("served"), "network.yaml")
    served.write_text("defaults: {context_switch_latency: 0ms, upscaling_latency: 0ms}")
    with StockMininet(served, f"bw={MEGABITS},delay={DELAY_MS}ms") as lab:
        running_labs.append(lab)
        lab.start("--bfd")
        lab.type("pingall")  # a host's first frame changes rules
        wait_for(lambda: all(link.latency_ms for link in lab.status().links), "the latencies")
        tight = chain("tight", ["TM"], "s2", "s3", max_latency=f"{3 * DELAY_MS}ms")
        lab.apply(json.dumps({"chains": [tight]}))
        wait_for_bfd(lab, 4)
        yield lab
        running_labs.remove(lab)


def set_netem(lab, *settings: str) -> None:
    """Change the netem that Mininet has put below its htb, from s2 to s1."""
    where = "dev", "s2-eth3", "parent", "5:1", "handle", "10:"
    lab.sandbox.run("tc", "qdisc", "change", *where, "netem", *settings)


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
def test_a_full_link_is_congested_and_its_chain_stays_active(lab, protocol):
    changes, transitions = lab.wait_until_settled().activity.rule_changes, bfd_transitions(lab)
    sent = lab.link("s2", "s1").traffic.bytes

    def is_long_congested() -> bool:
        status = lab.status()
        assert [each.state for each in status.chains] == ["active"]
        assert all(each.up and each.latency_ms < 1.5 * DELAY_MS for each in status.links)
        full = lab.link("s2", "s1")
        return full.congested and full.traffic.bytes > sent + 8 * MEGABITS * 1e6 / 8

    # A host's own link is as slow, so it takes two of them to fill the next.
    hosts, load = lab.hosts, (protocol, 2 * MEGABITS, 60)
    with (
        iperf(hosts["h1"], hosts["h3"], 5001, *load),
        iperf(hosts["h2"], hosts["h4"], 5001, *load),
    ):
        wait_for(is_long_congested, "eight seconds of congestion", 60)
        # The second link is as slow, and may be full too.
        reported = {(x.kind, x.subject) for x in lab.status().problems}
        assert reported - {("link", "s1 > s3")} == {("link", "s2 > s1")}
    wait_for(lambda: not lab.status().problems, "the queue to drain", 90)
    assert (lab.status().activity.rule_changes, bfd_transitions(lab)) == (changes, transitions)


def test_a_new_delay_is_noticed_and_so_is_silence_under_load(lab):
    set_netem(lab, "delay", "8ms")
    wait_for(lambda: 7 < lab.link("s2", "s1").latency_ms < 10, "the new delay")
    with iperf(lab.hosts["h1"], lab.hosts["h3"], 5001, "udp", MEGABITS, 60):
        sent = lab.link("s2", "s1").traffic.bytes
        wait_for(lambda: lab.link("s2", "s1").traffic.bytes > sent + 100_000, "the load")
        set_netem(lab, "loss", "100%")
        wait_for(lambda: not lab.link("s2", "s1").up, "the silence to be noticed", 10)

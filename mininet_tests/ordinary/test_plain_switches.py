"""Switches that are set up otherwise than the manual says are served, or reported."""

import json
import re
import sqlite3
import sys
from contextlib import closing

import pytest

from chainloom.lab.traffic import Conversation
from mininet_tests.ordinary import small_switch
from mininet_tests.support import wait_for

pytestmark = pytest.mark.slow


def test_a_switch_may_connect_to_the_old_port(network):
    assert "listening for switches on 127.0.0.1:6653 and 127.0.0.1:6633" in network.log()
    network.bridge("miniedit", 0x21)
    network.connect("miniedit", 6633)
    network.settle("miniedit")


def test_a_switch_that_is_given_both_ports_stays(network):
    network.bridge("both", 0x25)
    network.vsctl("set-controller", "both", "tcp:127.0.0.1:6653", "tcp:127.0.0.1:6633")

    def ages() -> list[int]:
        records = network.vsctl("get", "bridge", "both", "controller").strip("[]\n").split(", ")
        status = "".join(network.vsctl("get", "controller", each, "status") for each in records)
        return [int(age) for age in re.findall(r'sec_since_connect="(\d+)"[^}]*ACTIVE', status)]

    wait_for(lambda: len(found := ages()) == 2 and min(found) >= 2, "both connections to last", 30)
    network.settle("both")
    assert network.status().problems == ()


def test_switches_that_share_a_dpid_are_reported_and_the_first_stays(network):
    other = network.host("h22", "s1", "10.0.2.22/26")
    network.bridge("core1", 1)
    network.link("s1", "core1")
    connections = network.log().count("switch s1 connected")
    network.connect("core1")
    problem = wait_for(lambda: network.problem("switch"), "the report")
    assert all(word in problem.message for word in ("core1", "s1", "0000000000000001"))
    network.settle("s1")
    assert other.reaches(network.h1)

    network.vsctl("set", "bridge", "core1", f"other-config:datapath-id={0x22:016x}")
    network.settle("core1")
    assert network.status().problems == ()
    assert network.log().count("switch s1 connected") == connections


def test_a_switch_limited_to_openflow_1_0_is_reported_once(network):
    network.bridge("old", 0x23, "protocols=OpenFlow10")
    network.connect("old")
    log = network.sandbox.directory / "ovs-vswitchd.log"
    attempt = "old<->tcp:127.0.0.1:6653: connected"
    wait_for(lambda: log.read_text().count(attempt) >= 3, "three attempts")
    problem = network.problem("switch")
    assert (problem.subject, "OpenFlow 1.0" in problem.message) == ("old", True)
    assert network.log().count("protocols=OpenFlow13`") == 1
    assert "unsupported version" not in network.log()

    network.sandbox.run(*problem.remedy.split("`")[1].split())
    network.settle("old")
    assert network.status().problems == ()


def test_a_switch_with_1024_meters_and_rules_of_others_serves_a_policed_chain(network):
    """The framework can parse neither the group nor the flow."""
    network.bridge("small", 0x24)
    network.link("s1", "small")
    client = network.host("h24", "small", "10.0.2.24/26")
    network.connect("small", small_switch.PORT)  # first, since that empties its tables
    network.ofctl("add-group", "small", "group_id=7,type=all,bucket=mod_tp_dst:53,output:9")
    network.ofctl("add-flow", "small", "table=40,tun_erspan_ver=1,tun_erspan_idx=5,actions=drop")
    network.ofctl("add-meter", "small", "meter=3,kbps,band=type=drop,rate=77")

    def theirs() -> list[str]:
        dumps = [network.ofctl(f"dump-{kind}", "small") for kind in ("groups", "meters")]
        lines = "".join([*dumps, network.ofctl("dump-flows", "small", "--no-stats")]).splitlines()
        return [line for line in lines if re.search("mod_tp_dst|tun_erspan_idx|rate=77$", line)]

    before = theirs()
    assert len(before) == 3
    relay = network.sandbox.popen([sys.executable, small_switch.__file__])
    network.settle("small")
    assert client.reaches(network.h1)
    network.apply("""
        chains:
          - {name: held, from: 10.0.2.24, to: 10.0.2.1, vnfs: [], users: 1, police: true,
             max_latency: 1s, bandwidth_per_user: 10Mbps}
    """)
    with Conversation(client, network.h1, "tcp", 80) as talk:
        assert talk.transfer(20_000)
    assert network.client.trace_chain("held").delivered  # it reads the rules back once more
    assert network.ofctl("dump-meters", "small").count("kbps") == 2
    assert (theirs(), network.status().problems) == (before, ())
    network.client.delete(["held"])
    relay.kill()
    network.vsctl("del-br", "small")


def test_a_latency_that_a_busy_machine_left_behind_is_corrected(network):
    network.linked_bridge("quick", 0x26)

    def planned(status) -> list[float]:
        return [x.latency_ms for x in status.links if "quick" in (x.source, x.target) and x.up]

    def inflate(state) -> None:
        with closing(sqlite3.connect(state)) as db, db:
            [text] = db.execute("SELECT json FROM documents WHERE name = 'topology'").fetchone()
            topology = json.loads(text)
            for link in topology["links"]:
                link[2] = 220_000_000
            db.execute("REPLACE INTO documents VALUES ('topology', ?)", [json.dumps(topology)])

    network.until(lambda status: len(planned(status)) == 2 and status.settled, "the link")
    network.restart(inflate)
    assert planned(network.status()) == [220, 220]
    network.until(lambda status: max(planned(status)) < 15, "the measurements to prevail")

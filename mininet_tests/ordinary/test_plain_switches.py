"""Switches that are set up otherwise than the manual says are served, or reported."""

from mininet_tests.support import wait_for


def test_a_switch_may_connect_to_the_old_port(network):
    assert "listening for switches on 127.0.0.1:6653 and 127.0.0.1:6633" in network.log()
    network.bridge("miniedit", 0x21)
    network.connect("miniedit", 6633)
    network.settle("miniedit")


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

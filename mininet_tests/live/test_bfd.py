"""`serve --bfd`: on the links alone, around a user's own settings, and undone afterwards."""

import json

import pytest

from benchmarks import links
from mininet_tests.steering.network import chain, definitions
from mininet_tests.support import wait_for

pytestmark = pytest.mark.slow

SQUARE = """
defaults: {cores: 64}
nodes: [A, B, C, D]
links: [{between: [A, B]}, {between: [B, C]}, {between: [C, D]}, {between: [D, A]}]
"""


def settings(lab) -> dict[str, dict[str, str]]:
    """The BFD settings and the external ids of the interfaces that have any."""
    columns = "--columns=name,bfd,external_ids"
    rows = json.loads(lab.vsctl("--format=json", columns, "list", "interface"))["data"]
    return {name: dict(bfd[1] + ids[1]) for name, bfd, ids in rows if bfd[1] or ids[1]}


def test_a_silent_link_is_routed_round_with_no_controller_and_settings_are_undone(start_lab):
    lab = start_lab(SQUARE, controller=False)
    users = lab.layout.cable("C", "D").interfaces
    for name in users:
        lab.vsctl("set", "interface", name, "bfd:enable=true", "bfd:min_rx=500")
    lab.vsctl("set", "interface", lab.layout.cable("A", "B").interfaces[0], "external_ids:a=b")
    before = settings(lab)
    lab.controller.start("--bfd")
    lab.connect_switches()
    lab.wait_for_discovery()
    lab.announce_hosts()
    links.wait_for_bfd(lab, 8)
    assert settings(lab).keys() == {name for x in lab.layout.cables for name in x.interfaces}
    assert all(settings(lab)[name] == before[name] for name in users)

    def is_answered() -> bool:
        ping = "ping", "-c1", "-W0.2", lab.hosts["h2"].address
        return " 0% packet loss" in lab.hosts["h1"].run(*ping, check=False)

    wait_for(is_answered, "the hosts to know each other's MACs")  # broadcasts have no detour
    assert lab.controller.stop() == 0
    lab.set_silent("A", "B", silent=True)
    wait_for(is_answered, "the detour")

    lab.set_silent("A", "B", silent=False)
    lab.controller.start()
    wait_for(lambda: settings(lab) == before, "a controller without --bfd to undo it")


def test_neither_load_nor_stopping_vnfs_takes_bfd_down_and_a_lasting_silence_is_reported(start_lab):
    lab = start_lab(SQUARE, "--bfd", "--stop-instances")
    links.wait_for_bfd(lab, 8)
    near, far = lab.layout.cable("A", "B").interfaces
    shaper = "tbf", "rate", "1mbit", "burst", "3000", "limit", "60000"
    lab.sandbox.run("tc", "qdisc", "add", "dev", near, "root", *shaper)

    def far_end_is_patient() -> bool:
        return "Remote Minimum TX Interval: 250ms" in lab.sandbox.run("ovs-appctl", "bfd/show", far)

    wait_for(far_end_is_patient, "the slow timers")
    transitions = links.bfd_transitions(lab)
    # The userspace datapath forwards nothing while it closes a port.
    lab.apply(definitions(chain("passing", ["NAT", "FW", "TM", "WOC", "VOC", "IDPS"], "A", "C")))
    lab.client.delete(["passing"])
    lab.wait_until_settled()
    with links.iperf(lab.hosts["h1"], lab.hosts["h2"], 5001, "udp", megabits=4, seconds=60):
        wait_for(lambda: any(link.congested for link in lab.status().links), "congestion")
        assert links.bfd_transitions(lab) == transitions

    lab.set_silent("C", "D", silent=True)
    wait_for(lambda: any("BFD is down" in x.message for x in lab.status().problems), "the report")
    assert lab.controller.stop() == 0
    assert settings(lab) == {}

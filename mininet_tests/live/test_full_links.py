"""Chains stay up on links that are full, and a real change of delay is still noticed."""

import pytest

from benchmarks import links
from mininet_tests.support import wait_for

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("protocol", "served"),
    [("tcp", links.UNDECLARED), ("udp", links.TRIANGLE)],
    ids=["tcp, measured latencies", "udp, declared latencies"],
)
def test_chains_stay_active_on_full_links(start_lab, protocol, served):
    lab = start_lab(links.TRIANGLE, served=served, shaped=True)
    links.push(lab, links.chains_over_each_link(protocol))
    lab.wait_until_settled()
    reported = set()

    def is_long_reported() -> bool:
        status = lab.status()
        assert all(x.up and x.latency_ms < links.BOUND_MS / 2 for x in status.links)
        assert {chain.state for chain in status.chains} == {"active"}
        reported.update((problem.kind, problem.subject) for problem in status.problems)
        has_lasted = lab.link("A", "B").traffic.bytes > 1.5e6  # twelve seconds' worth
        # The faster link's queue is short, and the load on the machine may hide it.
        return has_lasted and ("link", "A > B") in reported

    # The fastest link is left to the benchmark: filling it takes a core.
    with links.full_links(lab, protocol, seconds=120, count=2):
        wait_for(is_long_reported, "congestion", 90)
    assert {kind for kind, _ in reported} == {"link"}
    wait_for(lambda: not lab.status().problems, "the problems to clear")


def test_a_new_delay_is_noticed_under_traffic_that_leaves_room(start_lab):
    lab = start_lab(links.TRIANGLE, served=links.UNDECLARED, shaped=True)
    with links.iperf(lab.hosts["h3"], lab.hosts["h1"], 5001, "udp", megabits=0.2, seconds=120):
        lab.set_delay("C", "A", 100)
        wait_for(lambda: lab.link("C", "A").latency_ms > 90, "the new delay", 90)

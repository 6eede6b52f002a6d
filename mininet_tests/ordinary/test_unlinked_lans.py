"""Mininet's natnet example: three LANs that only stock Linux routers join.

h1 - s1 - nat1 - s0 - nat2 - s2 - h2       s0 has 10.0.0.0/8, and sN has 192.168.N.0/24.
                 h0
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from chainloom.lab.capture import Capture
from chainloom.lab.sandbox import Sandbox
from chainloom.lab.serving import listen_on_loopback
from controller.rules.tags import GATEWAY_MAC
from mininet_tests.ordinary.network import Network

pytestmark = pytest.mark.slow

NODES = {"10.0.0.1": "s0", "10.0.0.4": "s0", "10.0.0.5": "s0"} | {
    f"192.168.{lan}.{host}": f"s{lan}" for lan in (1, 2) for host in (1, 100)
}


class NatNet(Network):
    def __init__(self, sandbox: Sandbox, http) -> None:
        super().__init__(sandbox, http, empty=True)
        script, pipe = Path(__file__).with_name("natnet.py"), subprocess.PIPE
        mininet = sandbox.popen([sys.executable, "-P", script], stdin=pipe, stdout=pipe)
        pids = json.loads(mininet.stdout.readline())
        self.namespaces = {name: sandbox.network_of(pid) for name, pid in pids.items()}
        for router in ("nat1", "nat2"):
            assert self.run(router, "sysctl", "-n", "net.ipv4.conf.all.arp_ignore") == "0\n"
        self.settle("s0", "s1", "s2")
        for port in ("s0-eth1", "s0-eth2", "s0-eth3", "s1-eth1", "s1-eth2", "s2-eth1", "s2-eth2"):
            self.wait_for_port(port)

    def run(self, host: str, *command: str) -> str:
        return self.sandbox.run(*command, network=self.namespaces[host], check=False)

    def pings(self, host: str, address: str, *options: str) -> bool:
        return " 0% packet loss" in self.run(host, "ping", "-c1", "-W3", *options, address)

    def nodes(self) -> dict[str, str]:
        return {a: h.node for h in self.status().hosts for a in h.addresses if "." in a}


@pytest.fixture
def natnet():
    with listen_on_loopback(0) as http, Sandbox() as sandbox:
        network = NatNet(sandbox, http)
        yield network
        print(network.log())


def test_hosts_reach_the_outside_and_hear_nothing_from_another_lan(natnet):
    with Capture(natnet.namespaces["h2"]) as bystander:
        assert natnet.pings("h1", "10.0.0.4")  # its router's far leg, which has not spoken yet
        assert natnet.pings("h1", "10.0.0.1")
        natnet.run("nat1", "ip", "neighbour", "flush", "all")
        assert natnet.pings("nat1", "192.168.1.100", "-I", "10.0.0.4")
    elsewhere = {host.mac for host in natnet.status().hosts if host.node != "s2"}
    heard = bystander.frames()
    assert [frame for frame in heard if frame.source_mac in elsewhere] == []
    assert [f for f in heard if f.source_mac == GATEWAY_MAC and f.data[12:14] == b"\x08\x06"] == []
    assert natnet.pings("h2", "10.0.0.1") and natnet.pings("h2", "10.0.0.4")
    assert (natnet.nodes(), natnet.status().problems) == (NODES, ())


def test_chains_that_end_at_silent_routers_find_the_right_legs(natnet):
    usual = {"vnfs": ["FW"], "users": 1, "max_latency": "1s"}
    legs = "192.168.1.1", "192.168.2.1", "10.0.0.4", "10.0.0.5"
    chains = [{"name": leg, "from": NODES[leg], "to": f"via {leg}", **usual} for leg in legs]
    natnet.apply(json.dumps({"chains": chains}))
    assert natnet.nodes() == {leg: NODES[leg] for leg in legs}
    assert natnet.pings("h1", "10.0.0.1") and natnet.pings("h2", "10.0.0.1")
    assert (natnet.nodes(), natnet.status().problems) == (NODES, ())


def test_an_address_that_two_lans_use_is_reported(natnet):
    assert natnet.pings("h1", "192.168.1.1")
    natnet.run("h2", "ip", "address", "add", "192.168.1.100/24", "dev", "h2-eth0")
    natnet.pings("h2", "192.168.1.7")
    problem = natnet.until(lambda _: natnet.problem("host"), "the report")
    assert "192.168.1.100, which a host on another LAN has" in problem.message
    assert natnet.pings("h1", "10.0.0.1")

"""DHCP and link-local pings work beside chains that cannot carry them, and open no way round.

client - s1 - s2 - server, which runs dnsmasq
"""

import itertools
import json
import signal
import socket
import struct

import pytest

from chainloom.lab.capture import Capture
from chainloom.lab.traffic import new_marker
from controller.status import PacketDescription
from mininet_tests.support import wait_for

pytestmark = pytest.mark.slow

VNFS = {
    "Tracker": {"kind": "firewall", "track_connections": True, "cores_per_user": 0.01},
    "Closed": {"kind": "firewall", "deny": [{"protocol": "udp"}], "cores_per_user": 0.01},
}
UDHCPC_SCRIPT = """#!/bin/sh
[ "$1" = bound ] && ip address add "$ip/26" dev eth0
echo "$1 $ip" >> "$0.log"
"""
_numbers = itertools.count(10)


@pytest.fixture(scope="module")
def server(own_network):
    network = own_network
    network.linked_bridge("s2", 2)
    server = network.host("server", "s2", "10.0.2.2/26")
    for number, host in enumerate((network.h1, server), start=1):
        for prefix in ("fe80", "fd00"):
            host.run("ip", "address", "add", f"{prefix}::{number}/64", "dev", "eth0", "nodad")
    options = "--conf-file=/dev/null --port=0 --no-daemon --no-ping --leasefile-ro --quiet-dhcp"
    server.popen(["dnsmasq", *options.split(), "--dhcp-range=10.0.2.32,10.0.2.60"])
    wait_for(lambda: ":67 " in server.run("ss", "-uln"), "dnsmasq to listen")
    network.settle("s2")
    network.wait_for_port("s2-server")
    return server


def push(network, vnf: str, source="s1", target="s2", **fields) -> None:
    chain = {"name": "c", "from": source, "to": target, "vnfs": [vnf], "users": 1, **fields}
    network.apply(json.dumps({"vnfs": VNFS, "chains": [chain | {"max_latency": "1s"}]}))


def lease_and_renew(network, server) -> list:
    """Have a new host get a lease and renew it. Gives the DHCP frames that entered a VNF."""
    name = f"h{next(_numbers)}"
    client = network.host(name, "s1", "10.0.2.9/26")
    client.run("ip", "-4", "address", "flush", "dev", "eth0")
    network.wait_for_port(f"s1-{name}")
    script = network.sandbox.directory / name
    script.write_text(UDHCPC_SCRIPT)
    script.chmod(0o755)
    log = script.with_suffix(".log")
    log.touch()
    with Capture(network.sandbox.network) as switches:
        udhcpc = client.popen(["busybox", "udhcpc", "-f", "-n", "-i", "eth0", "-s", script])
        wait_for(lambda: "bound 10.0.2." in log.read_text(), "a lease", 10)
        with Capture(server.network) as at_server:
            udhcpc.send_signal(signal.SIGUSR1)
            wait_for(lambda: "renew 10.0.2." in log.read_text(), "its renewal", 10)
    udhcpc.kill()
    leased = log.read_text().split()[-1]
    requests = [f.packet for f in at_server.frames() if f.packet and f.packet.dst_port == 67]
    assert {(each.source, each.destination) for each in requests} == {(leased, server.address)}
    dhcp = [f for f in switches.frames() if f.packet and f.packet.dst_port in (67, 68)]
    return [frame for frame in dhcp if frame.outgoing and not frame.interface.startswith("s")]


def arrives(sender, receiver, source: tuple[str, int], destination: tuple[str, int]) -> bool:
    family, marker = socket.AF_INET6 if ":" in source[0] else socket.AF_INET, new_marker()
    header = struct.pack("!4H", source[1], destination[1], 8 + len(marker), 0)
    raw = family, socket.SOCK_RAW, socket.IPPROTO_UDP  # since dnsmasq has port 67
    with Capture(receiver.network) as heard, sender.socket(*raw) as out:
        out.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
        if family == socket.AF_INET6:
            out.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_CHECKSUM, 6)
        out.bind((source[0], 0))
        out.sendto(header + marker, (destination[0], 0))
        # A ping takes the same way, so once it is answered the datagram has had its time.
        sender.run("ping", "-c2", "-i0.2", "-W3", "-I", "eth0", receiver.address, check=False)
    return bool(heard.frames(marker))


@pytest.mark.parametrize(
    ("vnf", "ends"), [("NAT", "s1 s2"), ("Tracker", "s1 s2"), ("Tracker", "s2 s1")]
)
def test_a_host_gets_a_lease_and_pings_its_neighbour(network, server, vnf, ends):
    push(network, vnf, *ends.split())
    assert lease_and_renew(network, server) == []
    assert " 0% packet loss" in network.h1.run("ping", "-c1", "-W3", "fe80::2%eth0")
    network.settle()
    trace = network.client.trace_packet(PacketDescription("fe80::2", "fe80::1", "icmp"))
    assert (trace.delivered, trace.chain) == (True, None)
    assert arrives(server, network.h1, ("fe80::2", 547), ("fe80::1", 546))

    assert not arrives(network.h1, server, ("fe80::1", 7), ("fe80::2", 7))
    trace = network.client.trace_packet(PacketDescription("fe80::1", "fe80::2", "udp", 7, 7))
    assert not trace.delivered and "link-local" in trace.reason
    assert network.status().problems == ()


def test_no_other_packet_passes_a_firewall_as_dhcp_or_as_link_local(network, server):
    client = network.h1
    disguised = [
        (client, server, (client.address, 68), (server.address, 67)),
        (server, client, (server.address, 67), (client.address, 68)),
        (client, server, ("fe80::1", 547), ("fd00::2", 546)),
        (client, server, ("fd00::1", 547), ("fe80::2", 546)),
        (client, server, ("fe80::1", 7), ("fe80::2", 7)),
    ]
    for vnf, passes in (("TM", True), ("Closed", False)):
        push(network, vnf)
        assert [arrives(*each) for each in disguised] == [passes] * len(disguised)
    assert lease_and_renew(network, server) == []


def test_a_chain_that_names_dhcp_carries_it(network, server):
    push(network, "TM", match={"protocol": "udp", "dst_port": 67})
    entered = lease_and_renew(network, server)
    assert {frame.packet.dst_port for frame in entered} == {67, 68}

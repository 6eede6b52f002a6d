"""ICMP errors follow their connection through NATs and tracking firewalls, and open no other way.

client - near - s1 --- s2 - far - server      `near` and `far` are Linux routers, and each passes
                                              at most 1,300 bytes on to the host behind it.
"""

import json
import socket
import struct
from ipaddress import ip_address
from types import SimpleNamespace

import pytest

from chainloom.lab.capture import Capture
from chainloom.lab.traffic import Conversation, new_marker
from mininet_tests.ordinary.network import Machine
from mininet_tests.support import wait_for

pytestmark = pytest.mark.slow

BOTH_IP_VERSIONS = pytest.mark.parametrize("ipv6", [False, True], ids=["ipv4", "ipv6"])
NAT, OTHER_NAT, TRACKER, BOTH, STATELESS, NO_CHAIN = range(80, 86)  # each chain's port
VNFS_BY_PORT = {
    NAT: ["NAT"],
    OTHER_NAT: ["TM", "NAT"],
    TRACKER: ["Tracker"],
    BOTH: ["Tracker", "NAT"],
    STATELESS: ["TM"],
}
VNFS = {
    "Tracker": {"kind": "firewall", "track_connections": True, "cores_per_user": 0.01},
    "FW": {"deny": [{"protocol": "icmp"}]},
}
UNREACHABLE, TIME_EXCEEDED = (3, 1), (11, 3)  # the types in IPv4 and in IPv6


def chain(name: str, vnfs: list[str], **match) -> dict:
    usual = {"from": "s1", "to": "s2", "users": 1, "max_latency": "1s"}
    return {"name": name, "vnfs": vnfs, "match": match, **usual}


def side(network, name: str, bridge: str, number: int) -> tuple[Machine, Machine]:
    """A router on a switch, and the host behind it. The other side has the other `number`."""
    router, other = network.host(name, bridge, f"10.5.0.{number}/24"), 3 - number
    network.sandbox.run("ip", "netns", "add", f"{name}-host")
    router.run("ip", "link", "add", "lan", "type", "veth", "peer", "eth0", "netns", f"{name}-host")
    host = Machine(network.sandbox, f"{name}-host", "eth0", f"192.168.{number}.2/24")
    host.address6 = f"fd00:{number}::2"
    router.forward(True)
    router.run("ethtool", "-K", "lan", "tx", "off")
    router.run("sysctl", "net.ipv4.icmp_ratelimit=0", "net.ipv6.icmp.ratelimit=0")
    host.run("sysctl", "net.ipv4.icmp_ratelimit=0", "net.ipv6.icmp.ratelimit=0")
    on_router = f"""
        link set lan up
        address add 192.168.{number}.1/24 dev lan
        address add fd00:{number}::1/64 dev lan nodad
        address add fd00:5::{number}/64 dev eth0 nodad
        route add {host.address} dev lan mtu lock 1300
        route add {host.address6} dev lan mtu lock 1300
        route add 192.168.{other}.0/24 via 10.5.0.{other}
        route add fd00:{other}::/64 via fd00:5::{other}
        route add 10.200.0.0/16 dev eth0
        route add fd00::c1:0/112 dev eth0
    """
    on_host = f"""
        address add {host.address6}/64 dev eth0 nodad
        route add default via 192.168.{number}.1
        route add default via fd00:{number}::1
    """
    router.run("ip", "-batch", "-", input=on_router)
    host.run("ip", "-batch", "-", input=on_host)
    network.wait_for_port(f"{bridge}-{name}")
    return router, host


@pytest.fixture(scope="module")
def ends(own_network):
    network = own_network
    network.linked_bridge("s2", 2)
    network.settle("s2")
    (_, client), (far, server) = side(network, "near", "s1", 1), side(network, "far", "s2", 2)
    for ipv6 in (False, True):  # so that the routers are known, and have found each other
        Conversation(client, server, "tcp", NO_CHAIN, ipv6=ipv6).close()
    chains = [
        chain(f"{protocol}{port}", vnfs, protocol=protocol, dst_port=port)
        for port, vnfs in VNFS_BY_PORT.items()
        for protocol in ("tcp", "udp")
    ]
    network.apply(json.dumps({"vnfs": VNFS, "chains": chains}))
    return SimpleNamespace(client=client, server=server, far=far)


@pytest.fixture
def net(ends, network):
    for host in (ends.client, ends.server):
        for version in ("-4", "-6"):
            host.run("ip", version, "route", "flush", "cache")  # the path MTUs
    yield ends
    if any(each.name == "icmp" for each in network.status().chains):
        network.client.delete(["icmp"])
        network.settle()


def errors(capture: Capture, containing: bytes = b"", *, outgoing: bool = False) -> list:
    """The ICMP errors that came in by any interface, or went out."""

    def is_error(frame) -> bool:
        protocol = frame.packet and frame.packet.protocol
        if protocol == socket.IPPROTO_ICMP:
            return icmp_type(frame) in (3, 11, 12)
        return protocol == socket.IPPROTO_ICMPV6 and icmp_type(frame) < 128

    return [f for f in capture.frames(containing) if f.outgoing == outgoing and is_error(f)]


def icmp_type(frame) -> int:
    start = 18 if frame.data[12:14] == b"\x81\x00" else 14
    return frame.data[start + (20 if frame.data[start] >> 4 == 4 else 40)]


def visits(switches: Capture, containing: bytes = b"") -> int:
    """How many times an error was handed to a VNF."""
    sent = errors(switches, containing, outgoing=True)
    return sum(not frame.interface.startswith("s") for frame in sent)


def address(host: Machine, ipv6: bool) -> bytes:
    return ip_address(host.address6 if ipv6 else host.address).packed


def send_error(sender: Machine, addressee: Machine, ports: tuple[int, int], ipv6: bool) -> bytes:
    """Send a "port unreachable" about a UDP packet that never was. Gives the marker in it."""
    marker = new_marker()
    datagram = struct.pack("!4H", *ports, 8 + len(marker), 0) + marker
    quoted_ends = address(addressee, ipv6) + address(sender, ipv6)
    if ipv6:
        header = struct.pack("!IHBB", 6 << 28, len(datagram), socket.IPPROTO_UDP, 64)
        error = bytes([1, 4]) + bytes(6) + header + quoted_ends + datagram  # the kernel sums it
        raw = sender.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
    else:
        header = struct.pack("!BBHIBBH", 0x45, 0, 20 + len(datagram), 0, 64, socket.IPPROTO_UDP, 0)
        rest = bytes(4) + header + quoted_ends + datagram
        error = b"\x03\x03" + (-int.from_bytes(b"\x03\x03" + rest) % 0xFFFF).to_bytes(2) + rest
        raw = sender.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
    with raw:
        raw.sendto(error, (addressee.address6 if ipv6 else addressee.address, 0))
    return marker


@BOTH_IP_VERSIONS
@pytest.mark.parametrize("download", [True, False], ids=["download", "upload"])
@pytest.mark.parametrize("port", [NAT, OTHER_NAT, TRACKER, BOTH])
def test_a_transfer_finds_the_path_mtu_through_its_own_chain(net, network, port, download, ipv6):
    with (
        Capture(network.sandbox.network) as switches,
        Capture(net.far.network) as outside,
        Capture((net.server if download else net.client).network) as sender,
        Conversation(net.client, net.server, "tcp", port, ipv6=ipv6, timeout=3) as talk,
    ):
        assert talk.transfer(50_000, download=download)
    assert errors(sender) and visits(switches) >= len(errors(sender)) * len(VNFS_BY_PORT[port])
    assert bool(outside.frames(address(net.client, ipv6))) == (port == TRACKER)


@BOTH_IP_VERSIONS
@pytest.mark.parametrize("from_client", [True, False], ids=["request", "reply"])
@pytest.mark.parametrize("types", [UNREACHABLE, TIME_EXCEEDED], ids=["unreachable", "expired"])
@pytest.mark.parametrize("port", [NAT, TRACKER, STATELESS, NO_CHAIN])
def test_the_sender_of_a_datagram_hears_its_error_once(
    net, network, port, types, from_client, ipv6
):
    vnfs = [] if port == STATELESS else VNFS_BY_PORT.get(port, [])
    with (
        Conversation(net.client, net.server, "udp", port, ipv6=ipv6) as talk,
        Capture(network.sandbox.network) as switches,
        Capture((net.client if from_client else net.server).network) as at_sender,
    ):
        talk.client.send(b"open")
        talk.server.connect(talk.server.recvfrom(100)[1])
        sender, receiver = (talk.client, talk.server) if from_client else (talk.server, talk.client)
        if types == UNREACHABLE:
            receiver.close()
        else:  # it expires in the router on the other side
            hops = (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS) if ipv6 else (0, socket.IP_TTL)
            sender.setsockopt(*hops, 2 + len(vnfs))
        sender.send(marker := new_marker())
        [error] = wait_for(lambda: errors(at_sender, marker), "the error", 3)
        if types == UNREACHABLE:
            with pytest.raises(ConnectionRefusedError):
                sender.recv(1)
    assert (icmp_type(error), visits(switches, marker)) == (types[ipv6], len(vnfs))
    assert (address(net.client, ipv6) in error.data) == (from_client or port != NAT)


@BOTH_IP_VERSIONS
def test_an_error_about_no_connection_of_its_chain_is_dropped(net, ipv6):
    with Capture(net.server.network) as server, Capture(net.client.network) as client:
        forged = [send_error(net.client, net.server, (p, 9), ipv6) for p in (NAT, TRACKER)]
        forged.append(send_error(net.server, net.client, (9, TRACKER), ipv6))
        out = send_error(net.client, net.server, (NO_CHAIN, 9), ipv6)
        back = send_error(net.server, net.client, (9, NO_CHAIN), ipv6)
        wait_for(lambda: errors(server, out) and errors(client, back), "the errors of no chain")
        Conversation(net.client, net.server, "tcp", BOTH, ipv6=ipv6).close()  # it comes last
    assert [errors(server, marker) + errors(client, marker) for marker in forged] == [[], [], []]


@BOTH_IP_VERSIONS
def test_a_chain_for_icmp_keeps_all_but_the_errors_of_real_connections(net, network, ipv6):
    network.apply(json.dumps({"chains": [chain("icmp", ["FW"], protocol="icmp")]}))
    with (
        Capture(network.sandbox.network) as switches,
        Capture(net.server.network) as server,
        Capture(net.client.network) as client,
    ):
        ports = NAT, TRACKER, STATELESS, NO_CHAIN
        forged = [send_error(net.client, net.server, (port, 9), ipv6) for port in ports]
        forged += [send_error(net.server, net.client, (9, port), ipv6) for port in ports]
        wait_for(lambda: all(visits(switches, each) for each in forged), "each to reach a VNF")
        with Conversation(net.client, net.server, "tcp", NAT, ipv6=ipv6, timeout=3) as talk:
            assert talk.transfer(50_000, download=True)
    assert not any(errors(server, marker) or errors(client, marker) for marker in forged)

"""Links and hosts are found on plain Open vSwitch, however they come and go."""

import json
import socket
import subprocess

import pytest

from chainloom.lab.traffic import Conversation
from controller.discovery.hosts import MAX_HOSTS_PER_PORT
from mininet_tests.ordinary.network import Machine
from mininet_tests.support import wait_for

pytestmark = pytest.mark.slow


def macs(status) -> set[str]:
    return {host.mac for host in status.hosts}


def addresses(status) -> set[str]:
    return {address for host in status.hosts for address in host.addresses}


def linked(status, one: str, other: str) -> bool:
    return {(one, other), (other, one)} <= {(x.source, x.target) for x in status.links if x.up}


def test_switches_that_connect_late_are_linked(network):
    """One has only let its port's kernel speak; the other has forwarded by itself."""
    network.bridge("late", 0x11)
    network.bridge("alone", 0x12, "fail_mode=standalone")
    far = network.host("h11", "late", "10.0.2.11/26"), network.host("h12", "alone", "10.0.2.12/26")
    for bridge in ("late", "alone"):
        network.link("s1", bridge)
    port = network.sandbox.run("cat", "/sys/class/net/late-s1/address").strip()
    network.until(lambda status: port in macs(status), "the port's own IPv6 to pass for a host")
    wait_for(lambda: far[1].reaches(network.h1), "a ping through the switch with no controller")

    network.restart()  # with both mistakes stored
    network.vsctl("set-fail-mode", "alone", "secure")
    for bridge in ("late", "alone"):
        network.connect(bridge)
    network.until(lambda s: linked(s, "s1", "late") and linked(s, "s1", "alone"), "both links")
    network.settle()
    assert port not in macs(network.status())
    assert far[0].reaches(far[1])


def test_hosts_that_have_gone_make_room_and_a_quiet_one_stays(network):
    quiet = network.host("h13", "s1", "10.0.2.13/26")
    network.until(lambda _: quiet.reaches(network.h1), "the host to be served")

    def announce(number: int) -> None:
        mac, address = bytes([2, 0, 0, 0, 9, number]), socket.inet_aton(f"10.0.9.{number}")
        arp = bytes.fromhex("0806 0001 0800 0604 0001") + mac + address + bytes(6) + address
        quiet.send_frame(b"\xff" * 6 + mac + arp)

    def is_known(status, *numbers: int) -> bool:
        unknown = [number for number in numbers if f"10.0.9.{number}" not in addresses(status)]
        for number in unknown[:8]:
            announce(number)
        assert quiet.address in addresses(status)
        return not unknown

    network.until(lambda status: is_known(status, *range(1, MAX_HOSTS_PER_PORT)), "a full port")
    network.until(lambda status: is_known(status, 200), "room for one more")
    network.until(
        lambda s: sum(a.startswith("10.0.9.") for a in addresses(s)) == 1, "the rest to go"
    )
    assert quiet.address in addresses(network.status())


def test_a_silent_host_is_found_among_many_addresses_that_never_answer(network):
    ends = [f"10.0.3.{number}" for number in range(1, 71)]
    last = network.host("h14", "s1", "10.0.4.14/24")
    for end in ends[::10]:
        last.run("ip", "address", "add", end, "dev", "eth0")
    usual = {"from": "10.0.2.1", "vnfs": [], "users": 1, "max_latency": "1s"}
    chains = [{"name": f"to-{end}", "to": end, **usual} for end in ends]
    network.client.apply_text(json.dumps({"chains": chains}), partial=True)
    network.until(lambda status: addresses(status) >= set(ends[::10]), "every host that answers")
    network.client.delete([each["name"] for each in chains])


def test_the_bridges_own_address_and_an_internal_port_are_served(network):
    sandbox = network.sandbox
    # The userspace datapath lets the kernel see, and answer, ARP on every port.
    sandbox.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore")
    machine = Machine(sandbox, None, "s1", "10.0.2.16/26")
    network.vsctl("add-port", "s1", "inner", "--", "set", "interface", "inner", "type=internal")
    sandbox.run("ip", "netns", "add", "h17")
    sandbox.run("ip", "link", "set", "inner", "netns", "h17")
    inner = Machine(sandbox, "h17", "inner", "10.0.2.17/26")
    network.wait_for_port("inner")
    for client, server in ((network.h1, machine), (inner, network.h1), (machine, inner)):
        with Conversation(client, server, "tcp", 22) as talk:
            assert talk.transfer(100_000)

    network.apply("""
        vnfs: {FW: {deny: [{protocol: tcp, dst_port: 23}]}}
        chains: [{name: in, from: 10.0.2.17, to: 10.0.2.16, vnfs: [FW], users: 1, max_latency: 1s}]
    """)
    with Conversation(inner, machine, "tcp", 22) as talk:
        assert talk.transfer(100_000)
    with pytest.raises(TimeoutError):
        Conversation(inner, machine, "tcp", 23, timeout=0.5)
    network.client.delete(["in"])


def test_a_small_subnets_broadcast_is_flooded_and_unicast_in_a_broadcast_frame_is_not(network):
    listener = network.host("h18", "s1", "10.0.2.19/26")  # it could be a /30's broadcast
    network.wait_for_port("s1-h18")
    with (
        listener.socket(kind=socket.SOCK_DGRAM) as inbox,
        network.h1.socket(kind=socket.SOCK_DGRAM) as out,
    ):
        inbox.bind(("", 7000))
        inbox.settimeout(5)
        out.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        everyone = "lladdr", "ff:ff:ff:ff:ff:ff", "dev", "eth0"
        network.h1.run("ip", "neighbour", "replace", listener.address, *everyone)
        out.sendto(b"unicast", (listener.address, 7000))
        out.sendto(b"broadcast", ("10.0.2.63", 7000))
        assert inbox.recv(100) == b"broadcast"


def test_frames_that_are_dropped_are_counted_and_reported(network):
    """One host tags its frames, and another uses its second interface's address on its first."""
    tagged = network.host("h19", "s1", "10.0.2.29/26")
    double = network.host("h20", "s1", "10.0.2.20/26")
    network.linked_bridge("other", 0x13)
    network.second_leg(double, "h20", "other", "10.0.2.21/26")
    network.settle("other")
    network.wait_for_port("other-h20")
    double.run("ping", "-c1", "-W1", "-I", "eth1", network.h1.address)
    double.run("ip", "neighbour", "flush", "all")
    double.popen(["ping", "-c4", "-I", "10.0.2.21", tagged.address], stdout=subprocess.DEVNULL)

    def reported(status) -> bool:
        tagged.send_frame(b"\xff" * 6 + bytes.fromhex("020000000a19 8100 0064 0806") + bytes(46))
        text = " ".join(problem.message for problem in status.problems)
        return "for VLAN 100" in text and "uses 10.0.2.21, which another MAC" in text

    network.until(reported, "both reports")

"""An address moves to another host, which announces it as keepalived does: five times at once."""

import itertools
import json
import socket
import time

import pytest

from mininet_tests.support import wait_for
from tests.controller.host_frames import arp_request, unsolicited_advertisement

pytestmark = pytest.mark.slow

_numbers = itertools.count(40)


@pytest.fixture(scope="module")
def servers(own_network):
    network = own_network
    network.linked_bridge("s2", 2)
    servers = network.host("old", "s1", "10.0.2.2/26"), network.host("new", "s2", "10.0.2.3/26")
    network.h1.run("ip", "address", "add", "fd00::1/64", "dev", "eth0", "nodad")
    network.settle("s2")
    for server, port in zip(servers, ("s1-old", "s2-new"), strict=True):
        # As keepalived sets them, so that only the interface with an address answers for it.
        server.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore")
        server.run("sh", "-c", "echo 0 > /proc/sys/net/ipv4/conf/all/rp_filter")
        network.wait_for_port(port)
    return servers


class SharedAddress:
    """An address that either server can take, with a virtual MAC or with its own."""

    def __init__(self, version: int, virtual_mac: bool) -> None:
        number = next(_numbers)
        self.address = f"10.0.2.{number}" if version == 4 else f"fd00::{number}"
        self._prefix = f"{self.address}/{32 if version == 4 else 64}"
        self._family = socket.AF_INET if version == 4 else socket.AF_INET6
        self._mac = f"00:00:5e:00:01:{number}" if virtual_mac else None
        self._interface = f"vrrp.{number}" if virtual_mac else "eth0"

    def take(self, server) -> None:
        interface = self._interface
        if self._mac:
            macvlan = "address", self._mac, "type", "macvlan", "mode", "private"
            server.run("ip", "link", "add", "link", "eth0", interface, "up", *macvlan)
        options = ["nodad"] if self._family == socket.AF_INET6 else []
        server.run("ip", "address", "add", self._prefix, "dev", interface, *options)
        mac = json.loads(server.run("ip", "-json", "link", "show", interface))[0]["address"]
        announce = arp_request if self._family == socket.AF_INET else unsolicited_advertisement
        for _ in range(5):
            server.send_frame(announce(mac, self.address, self.address), interface)

    def give_up(self, server) -> None:
        if self._mac:
            server.run("ip", "link", "del", self._interface)
        else:
            server.run("ip", "address", "del", self._prefix, "dev", "eth0")

    def is_served_by(self, server, client) -> bool:
        """Whether a datagram gets there and back."""
        with (
            server.socket(self._family, socket.SOCK_DGRAM) as inbox,
            client.socket(self._family, socket.SOCK_DGRAM) as out,
        ):
            inbox.bind((self.address, 7000))
            for end in (inbox, out):
                end.settimeout(0.1)
            out.sendto(b"who", (self.address, 7000))
            try:
                inbox.sendto(*inbox.recvfrom(10))
                return out.recv(10) == b"who"
            except TimeoutError:
                return False


def push_chain(network, target: str) -> None:
    chain = {"name": "c", "from": "s1", "to": target, "vnfs": ["FW"], "users": 1}
    network.apply(json.dumps({"chains": [chain | {"max_latency": "1s"}]}))


def served_through_a_chain(network, shared: SharedAddress, server) -> None:
    shared.take(server)
    push_chain(network, shared.address)
    wait_for(lambda: shared.is_served_by(server, network.h1), "the first owner to answer")


def seconds_until_served(network, shared: SharedAddress, server) -> float:
    began = time.monotonic()
    wait_for(lambda: shared.is_served_by(server, network.h1), "the new owner to answer", 4)
    seconds = time.monotonic() - began
    print(f"served again after {seconds:.2f} s")
    return seconds


@pytest.mark.parametrize("virtual_mac", [False, True])
@pytest.mark.parametrize("version", [4, 6])
def test_the_client_is_served_again_within_two_seconds(network, servers, version, virtual_mac):
    (old, new), shared = servers, SharedAddress(version, virtual_mac)
    served_through_a_chain(network, shared, old)
    shared.give_up(old)
    shared.take(new)
    assert seconds_until_served(network, shared, new) < 2
    assert network.status().chains[0].path[-1] == "s2"
    assert network.status().problems == ()


def test_an_owner_keeps_its_address_for_as_long_as_it_answers(network, servers):
    (old, new), shared = servers, SharedAddress(4, virtual_mac=False)
    served_through_a_chain(network, shared, old)
    shared.take(new)
    for _ in range(15):  # each takes 0.1 s, so this is longer than an unanswered challenge lasts
        assert not shared.is_served_by(new, network.h1)
    wait_for(lambda: shared.is_served_by(old, network.h1), "the owner to answer", 1)
    shared.give_up(old)
    assert seconds_until_served(network, shared, new) < 2


@pytest.mark.parametrize("virtual_mac", [False, True])
def test_a_gateway_fails_over_too(network, servers, virtual_mac):
    """Each server stands for a router, and for the network behind it."""
    (old, new), shared, beyond = servers, SharedAddress(4, virtual_mac), SharedAddress(4, False)
    beyond.address = beyond.address.replace("10.0.2.", "192.0.2.")
    for server in servers:
        server.run("ip", "link", "set", "lo", "up")
        server.run("ip", "address", "add", beyond.address, "dev", "lo")
    shared.take(old)
    network.h1.run("ip", "route", "add", beyond.address, "via", shared.address)
    push_chain(network, f"via {shared.address}")
    wait_for(lambda: beyond.is_served_by(old, network.h1), "the first gateway to answer")
    shared.give_up(old)
    shared.take(new)
    assert seconds_until_served(network, beyond, new) < 2
    assert network.status().chains[0].path[-1] == "s2"

"""Two LANs, A-B and C-D, which no link joins. A stock Linux router has a leg on B and one on C."""

from ipaddress import ip_address, ip_interface
from itertools import product

import pytest

from controller.discovery import frames, multihoming
from controller.rules.flows import IPV4
from controller.rules.tags import GATEWAY_MAC
from controller.values.network import shared_bits
from tests.controller.host_frames import arp_reply, arp_request, datagram, unsolicited_advertisement
from tests.controller.simulation import World, chain

LEG_PORT = 8
MACS = {"B": "02:00:00:00:01:fe", "C": "02:00:00:00:02:fe"}
LEGS = {"B": ip_interface("10.0.0.254/24"), "C": ip_interface("192.168.1.1/24")}
NEAR, FAR = (str(leg.ip) for leg in LEGS.values())


class Lans(World):
    """Each leg answers ARP for the addresses of both. A reply to a ping leaves by its route."""

    answers_pings = True

    def __init__(self, directory) -> None:
        super().__init__(directory, {"AB": 1, "CD": 1})
        for node in LEGS:
            self.switch(node).add_port(LEG_PORT)
        self.restart()
        self.sent_to_hosts.clear()

    def address(self, node: str) -> str:
        return super().address(node) if node in "AB" else f"192.168.1.{100 + self.dpids[node]}"

    def transmit(self, end, data: bytes) -> None:
        super().transmit(end, data)
        node, frame = self.switches[end[0]].name, frames.read(data)
        if end[1] != LEG_PORT or str(frame.destination) not in (NEAR, FAR):
            return
        address, peer = str(frame.destination), str(frame.source)
        if frame.asks:
            self.from_host(node, arp_reply(MACS[node], address, frame.source_mac, peer), LEG_PORT)
        elif frames.eth_type(data) == IPV4 and self.answers_pings:
            for out in (out for out, leg in LEGS.items() if frame.source in leg.network):
                self.from_host(out, arp_request(MACS[out], address, peer), LEG_PORT)

    def watch_legs(self, seconds: float) -> set[tuple[str, str]]:
        """Every address that a leg had at any moment, with the leg's switch."""
        owned, handle = set(), self.loop.handle

        def look():
            for node, mac in MACS.items():
                host = self.loop.topology.hosts.by_mac.get(mac)
                owned.update((node, str(address)) for address in (host.addresses if host else ()))

        self.loop.handle = lambda event: (handle(event), look())
        self.run(seconds)
        look()
        return owned

    def heard_by(self, data: bytes) -> set[str]:
        return {node for node, sent in self.sent_to_hosts if sent == data}


@pytest.fixture
def lans(tmp_path):
    world = Lans(tmp_path)
    yield world
    world.store.close()


def test_held_frames_broadcasts_and_questions_for_a_host_stay_on_its_lan(lans):
    newcomer, stranger = "02:00:00:00:00:77", "02:00:00:00:09:09"
    sent = {
        arp_request(newcomer, "10.0.0.77", "10.0.0.9"): {"B"},
        unsolicited_advertisement(newcomer, "fd00::77", "fd00::77"): {"B"},
        arp_reply(newcomer, "10.0.0.78", lans.mac("D"), "10.0.0.9"): set(),
        datagram(lans.mac("A"), "10.0.0.1", frames.BROADCAST, "10.0.0.63"): {"B"},
    }
    for data in (*sent, datagram(lans.mac("A"), "10.0.0.1", stranger, "10.0.0.99")):
        lans.from_host("A", data)
    lans.run(1)
    assert {data: lans.heard_by(data) for data in sent} == sent
    assert lans.heard_by(frames.question(ip_address("10.0.0.99"))) == {"A", "B"}


def test_a_link_that_fails_parts_a_lan_until_it_returns(lans):
    for number, (up, heard_by) in enumerate(((False, set()), (True, {"B"}))):
        lans.set_link("AB", up=up)
        lans.run(3)
        lans.from_host("A", data := arp_request(lans.mac("A"), f"10.0.0.7{number}", "10.0.0.9"))
        lans.run(1)
        assert lans.heard_by(data) == heard_by


@pytest.mark.parametrize("answers_pings", [True, False])
def test_a_question_on_every_lan_gives_each_address_to_its_own_leg(lans, answers_pings):
    lans.answers_pings = answers_pings
    lans.loop.seek({leg.ip for leg in LEGS.values()})
    assert lans.watch_legs(2) == {("B", NEAR), ("C", FAR)}
    assert lans.push(chain("out", source="D", target=f"via {FAR}")).ok
    assert lans.problems() == []


def test_a_packet_for_the_far_leg_makes_the_near_one_a_gateway_and_not_its_owner(lans):
    lans.announce("B", MACS["B"], NEAR, LEG_PORT)
    lans.from_host("A", data := datagram(lans.mac("A"), "10.0.0.1", MACS["B"], FAR))
    assert lans.watch_legs(2) == {("B", NEAR), ("C", FAR)}
    assert [replayed for *_, replayed in lans.replayed] == [data]


def test_a_leg_may_ask_with_the_other_legs_address(lans):
    for _ in range(4):
        lans.sent_to_hosts.clear()
        lans.from_host("B", data := arp_request(MACS["B"], FAR, "10.0.0.1"), LEG_PORT)
        assert lans.watch_legs(1) == {("C", FAR)}
        assert lans.heard_by(data) == {"A", "B"}
    assert lans.problems() == []


def test_an_address_that_was_guessed_goes_to_the_leg_that_uses_it(lans):
    lans.answers_pings = False
    lans.from_host("B", arp_reply(MACS["B"], FAR, GATEWAY_MAC, "0.0.0.0"), LEG_PORT)
    assert lans.watch_legs(1) == {("B", FAR)}
    lans.answers_pings = True
    lans.from_host("C", data := arp_request(MACS["C"], FAR, lans.address("D")), LEG_PORT)
    lans.run(0.2)
    assert lans.watch_legs(1) == {("C", FAR)}
    assert lans.heard_by(data) == {"C", "D"}


@pytest.mark.parametrize("peer", [NEAR, "10.0.0.9", "10.0.0.253"])
def test_an_owner_that_was_guessed_and_answers_keeps_its_address_from_another_machine(lans, peer):
    lans.answers_pings = False
    lans.from_host("B", arp_reply(MACS["B"], NEAR, GATEWAY_MAC, "0.0.0.0"), LEG_PORT)
    lans.run(1)
    for _ in range(3):
        lans.from_host("D", arp_request(lans.mac("D"), NEAR, peer))
        lans.run(1)
        assert lans.loop.topology.hosts.by_address[ip_address(NEAR)].mac == MACS["B"]


def test_an_address_that_was_guessed_moves_to_another_lan_once_its_owner_is_silent(lans):
    lans.from_host("B", arp_reply(MACS["B"], "10.0.0.50", GATEWAY_MAC, "0.0.0.0"), LEG_PORT)
    assert lans.watch_legs(1) == {("B", "10.0.0.50")}
    lans.from_host("D", arp_request(lans.mac("D"), "10.0.0.50", "10.0.0.50"))
    lans.run(2)
    assert lans.loop.topology.hosts.by_address[ip_address("10.0.0.50")].mac == lans.mac("D")


def test_each_lan_may_have_the_same_link_local_address(lans):
    for node in "BCBCBC":
        lans.sent_to_hosts.clear()
        data = unsolicited_advertisement(MACS[node], "fe80::1", "fe80::1")
        lans.from_host(node, data, LEG_PORT)
        lans.run(1)
        assert lans.heard_by(data) == ({"A", "B"} if node == "B" else {"C", "D"})
    assert lans.problems() == []


def test_an_address_or_a_mac_that_two_lans_use_is_a_problem(lans):
    for _ in range(12):
        lans.from_host("C", arp_request(lans.mac("C"), "10.0.0.1", "10.0.0.9"))
        lans.from_host("D", arp_request(lans.mac("A"), "192.168.1.7", "192.168.1.9"))
        lans.run(0.2)
        lans.announce("A")
    assert set(lans.problems()) == {("host", "port 1 of C (lan)"), ("host", "port 1 of D (mac)")}
    assert any("10.0.0.1, which a host on another LAN" in p.message for p in lans.status().problems)


@pytest.mark.parametrize("legs", ["B", "BC"])
def test_guessing_many_owners_does_not_compare_each_with_every_address(lans, legs, monkeypatch):
    compared = []
    monkeypatch.setattr(
        multihoming, "shared_bits", lambda *pair: compared.append(pair) or shared_bits(*pair)
    )
    for node in legs:
        lans.announce(node, MACS[node], str(LEGS[node].ip), LEG_PORT)
    addresses = [ip_address("10.0.0.100") + number for number in range(12)]
    for address, node in product(addresses, legs):
        lans.from_host(node, arp_reply(MACS[node], str(address), GATEWAY_MAC, "0.0.0.0"), LEG_PORT)
    lans.run(0.2)
    compared.clear()
    lans.run(1)
    assert {lans.loop.topology.hosts.by_address[a].mac for a in addresses} == {MACS["B"]}
    assert len(compared) <= 2 * len(legs) * len(addresses)

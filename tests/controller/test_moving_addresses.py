"""An address moves from the host of B to C, whose announcements the client on A must hear."""

import pytest

from controller.discovery import frames
from controller.rules.flows import ICMPV6, IPV6, NEIGHBOUR_ADVERTISEMENT
from controller.rules.pipeline import Table
from controller.rules.tags import GATEWAY_MAC
from controller.status import PacketDescription
from tests.controller.host_frames import arp_reply, arp_request, datagram, unsolicited_advertisement
from tests.controller.simulation import HOST_PORT, World, chain

VIRTUAL_MAC = "00:00:5e:00:01:07"
ANNOUNCEMENTS = {
    "request": ("10.0.0.100", lambda mac, address: arp_request(mac, address, address)),
    "reply": ("10.0.0.100", lambda mac, a: arp_reply(mac, a, frames.BROADCAST, a)),
    "advertisement": ("fd00::100", lambda mac, a: unsolicited_advertisement(mac, a, a)),
    "from link-local": ("fd00::100", lambda mac, a: unsolicited_advertisement(mac, "fe80::9", a)),
}


class Failover(World):
    def __init__(self, directory, style: str, virtual_mac: bool) -> None:
        self.old_owner_answers = False
        super().__init__(directory, {"AB": 1, "BC": 1})
        self.shared, announcement = ANNOUNCEMENTS[style]
        self.old_mac, new_mac = (VIRTUAL_MAC if virtual_mac else self.mac(node) for node in "BC")
        self.announcement = announcement(new_mac, self.shared)
        self.from_host("B", announcement(self.old_mac, self.shared))
        self.step()
        assert self.push(chain("web", target=self.shared)).ok
        self.sent_to_hosts.clear()

    def transmit(self, end, data: bytes) -> None:
        super().transmit(end, data)
        asked = frames.read(data)
        if self.old_owner_answers and end == (2, HOST_PORT) and asked.source_mac == GATEWAY_MAC:
            self.from_host("B", arp_reply(self.old_mac, self.shared, GATEWAY_MAC, "0.0.0.0"))

    def take_over(self) -> None:
        for _ in range(5):
            self.from_host("C", self.announcement)

    def client_has_heard(self) -> bool:
        return ("A", self.announcement) in self.sent_to_hosts


@pytest.fixture
def failover(tmp_path, style, virtual_mac):
    world = Failover(tmp_path, style, virtual_mac)
    yield world
    world.store.close()


@pytest.mark.parametrize("virtual_mac", [False, True])
@pytest.mark.parametrize("style", ANNOUNCEMENTS)
def test_the_client_hears_of_the_move_once_its_chain_has_followed(failover):
    failover.take_over()
    failover.until(failover.client_has_heard, 1)
    assert (failover.chain("web").state, failover.chain("web").path[-1]) == ("active", "C")
    assert failover.tables() >= failover.compiled_afresh()[0]


@pytest.mark.parametrize(("style", "virtual_mac"), [("request", False), ("request", True)])
def test_an_old_owner_may_give_the_address_up_a_little_later(failover):
    failover.old_owner_answers = True
    for _ in range(3):
        failover.take_over()
        failover.run(1)
    assert (failover.client_has_heard(), failover.chain("web").path[-1]) == (False, "B")
    failover.old_owner_answers = False
    failover.until(failover.client_has_heard, 1.5)
    failover.settle()
    assert (failover.chain("web").path[-1], failover.problems()) == ("C", [])


@pytest.mark.parametrize(("style", "virtual_mac"), [("request", False)])
def test_an_owner_that_answers_keeps_its_address_and_is_soon_left_in_peace(failover):
    failover.old_owner_answers = True
    failover.take_over()
    failover.run(6)
    failover.old_owner_answers = False
    failover.run(3)
    assert (failover.client_has_heard(), failover.chain("web").path[-1]) == (False, "B")


@pytest.mark.parametrize(("style", "virtual_mac"), [("advertisement", False)])
def test_the_switch_holds_an_advertisement_for_anothers_address_from_any_source(failover):
    failover.from_host("C", unsolicited_advertisement(failover.mac("C"), "fe80::3", "fe80::3"))
    failover.settle()
    packet = {"eth_src": failover.mac("C"), "eth_dst": "33:33:00:00:00:01", "vlan_vid": 0}
    packet |= {"eth_type": IPV6, "ipv6_src": "fe80::3", "ipv6_dst": "ff02::1"}
    packet |= {"ip_proto": ICMPV6, "icmpv6_type": NEIGHBOUR_ADVERTISEMENT}
    for target, last_table in (("fe80::3", Table.TRANSIT), (failover.shared, Table.LEARNING)):
        pipeline = failover.switch("C").pipeline()
        verdict = pipeline.process(packet | {"ipv6_nd_target": target}, HOST_PORT, range(9))
        assert verdict.matched[-1].table == last_table


@pytest.mark.parametrize(("style", "virtual_mac"), [("request", True)])
def test_a_gateway_that_moves_with_its_mac_is_reached_before_its_old_rules_have_drained(failover):
    def hand_over_a_packet() -> str:
        failover.replayed.clear()
        failover.from_host("A", datagram(failover.mac("A"), "10.0.0.1", VIRTUAL_MAC, "192.0.2.9"))
        failover.until(lambda: failover.replayed, 0.5)
        trace = failover.tracer().packet(PacketDescription("10.0.0.1", "192.0.2.9"))
        assert (trace.reason, trace.chain) == (None, "web")
        return trace.steps[-1].node

    assert failover.push(chain("web", target=f"via {failover.shared}")).ok
    assert hand_over_a_packet() == "B"
    failover.take_over()
    failover.until(failover.client_has_heard, 1)
    assert hand_over_a_packet() == "C"

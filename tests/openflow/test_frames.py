"""The frames that discovery writes by hand are those of the framework's packet library."""

from ipaddress import ip_address

from os_ken.lib.packet import arp, ethernet, icmpv6, ipv4, ipv6, lldp, packet, udp

from controller.discovery import frames
from controller.rules.tags import GATEWAY_MAC, PROBE_DESTINATION, PROBE_PORT, PROBE_SOURCE

ASKER = "02:00:00:00:00:01"


def built(destination: str, kind: int, *layers) -> bytes:
    frame = packet.Packet(protocols=[ethernet.ethernet(destination, GATEWAY_MAC, kind), *layers])
    frame.serialize()
    return bytes(frame.data)


def test_arp_and_neighbour_discovery():
    asking = arp.arp_ip(arp.ARP_REQUEST, GATEWAY_MAC, "0.0.0.0", "00:00:00:00:00:00", "10.0.0.9")
    padded = frames.question(ip_address("10.0.0.9")).ljust(60, b"\0")
    assert padded == built("ff:ff:ff:ff:ff:ff", 0x0806, asking)

    asking = icmpv6.nd_neighbor(0, "fd00::9", icmpv6.nd_option_sla(hw_src=GATEWAY_MAC))
    header = ipv6.ipv6(nxt=58, src="fe80::cc2:ffff:feff:fffe", dst="ff02::1:ff00:9")
    expected = built("33:33:ff:00:00:09", 0x86DD, header, icmpv6.icmpv6(135, data=asking))
    assert frames.question(ip_address("fd00::9")) == expected

    telling = icmpv6.nd_neighbor(0b011, "fd00::9", icmpv6.nd_option_tla(hw_src=GATEWAY_MAC))
    header = ipv6.ipv6(nxt=58, src="fd00::9", dst="fd00::1")
    expected = built(ASKER, 0x86DD, header, icmpv6.icmpv6(136, data=telling))
    assert frames.advertisement(ASKER, ip_address("fd00::1"), ip_address("fd00::9")) == expected


def test_lldp_and_probes():
    signer = frames.Signer()
    chassis, port, *_ = packet.Packet(signer.lldp(0xAB, 7, 0.0)).get_protocol(lldp.lldp).tlvs
    assert (chassis.chassis_id, port.port_id) == (b"dpid:00000000000000ab", b"7")

    probe = signer.probe(frames.Stamp(1, 2, 0.0))
    header = ipv4.ipv4(proto=17, src=str(PROBE_SOURCE), dst=str(PROBE_DESTINATION))
    expected = built(GATEWAY_MAC, 0x0800, header, udp.udp(PROBE_PORT, PROBE_PORT), probe[42:])
    assert probe == expected[:40] + bytes(2) + expected[42:]  # UDP's checksum is optional

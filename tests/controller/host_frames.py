"""Frames as hosts send them, built by the framework's library."""

from os_ken.lib.packet import arp, dhcp, ethernet, icmpv6, ipv4, ipv6, packet, udp

from controller.discovery.frames import BROADCAST
from controller.rules.flows import ARP, ICMPV6, IPV4, IPV6, UDP


def _frame(*layers) -> bytes:
    frame = packet.Packet(protocols=list(layers))
    frame.serialize()
    return bytes(frame.data)


def arp_request(mac: str, source: str, target: str) -> bytes:
    body = arp.arp(src_mac=mac, src_ip=source, dst_mac="00:00:00:00:00:00", dst_ip=target)
    return _frame(ethernet.ethernet(BROADCAST, mac, ARP), body)


def arp_reply(mac: str, source: str, to_mac: str, target: str) -> bytes:
    body = arp.arp(opcode=2, src_mac=mac, src_ip=source, dst_mac=to_mac, dst_ip=target)
    return _frame(ethernet.ethernet(to_mac, mac, ARP), body)


def unsolicited_advertisement(mac: str, source: str, target: str) -> bytes:
    override = icmpv6.nd_neighbor(1, target, icmpv6.nd_option_tla(hw_src=mac))
    return _frame(
        ethernet.ethernet("33:33:00:00:00:01", mac, IPV6),
        ipv6.ipv6(nxt=ICMPV6, src=source, dst="ff02::1"),
        icmpv6.icmpv6(icmpv6.ND_NEIGHBOR_ADVERT, data=override),
    )


def datagram(mac: str, source: str, to_mac: str, target: str, ports=(9, 9), payload=b"x") -> bytes:
    header = ipv4.ipv4(proto=UDP, src=source, dst=target)
    return _frame(ethernet.ethernet(to_mac, mac, IPV4), header, udp.udp(*ports), payload)


def dhcp_message(client_mac: str, *, reply: bool) -> bytes:
    """The payload of a DHCP request, or of its acknowledgement."""
    kind = dhcp.option(
        dhcp.DHCP_MESSAGE_TYPE_OPT, bytes([dhcp.DHCP_ACK if reply else dhcp.DHCP_REQUEST])
    )
    operation = dhcp.DHCP_BOOT_REPLY if reply else dhcp.DHCP_BOOT_REQUEST
    return bytes(dhcp.dhcp(operation, client_mac, dhcp.options([kind]), hlen=6).serialize())

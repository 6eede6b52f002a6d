"""The addresses that switches and VNF instances agree on.

A frame inside a chain carries its service tag in the source MAC, and every VNF must hand that
MAC back unchanged, but for a cell, which is known by its slot. Forward traffic enters an instance
by its inside port and leaves by its outside port; replies go the other way.
"""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Network
from socket import AF_INET6, inet_ntop
from typing import NamedTuple

TAG_PREFIX = "0e:c1:"
SLOT_PREFIX = "0e:c2:00:00:"
# The source of frames that leave a chain, and the owner of every NAT address.
GATEWAY_MAC = "0e:c2:ff:ff:ff:fe"
# No frame comes from it, so a switch that is not ours never learns to withhold frames to it.
UNLEARNED_MAC = "0e:c2:ff:ff:ff:fd"
# The destination of a frame whose tag or label has no rule, by which the last table drops it.
DISCARD_MAC = "0e:c2:ff:ff:ff:fc"
GROUP_MAC = "01:00:00:00:00:00", "01:00:00:00:00:00"  # with its mask: broadcast and multicast
UNICAST_MAC = "00:00:00:00:00:00", "01:00:00:00:00:00"

# Latency probes are UDP between two documentation addresses; built-in VNFs let them pass.
PROBE_SOURCE = IPv4Address("192.0.2.1")
PROBE_DESTINATION = IPv4Address("192.0.2.2")
PROBE_PORT = 49_601

MAX_ROUTE = 2**24 - 1
MAX_POSITION = 2**7 - 1


class ServiceTag(NamedTuple):
    """Which version of which chain a frame is in, and how many of its VNFs it has crossed."""

    route: int
    reply: bool
    position: int

    @property
    def mac(self) -> str:
        """The prefix, three bytes of route, then one bit of direction and seven of position."""
        bits = self.route << 8 | self.reply << 7 | self.position
        return TAG_PREFIX + bits.to_bytes(4).hex(":")

    @classmethod
    def from_mac(cls, mac: str) -> "ServiceTag | None":
        """The tag in a source MAC, if it holds one."""
        if not mac.startswith(TAG_PREFIX):
            return None
        bits = int(mac.removeprefix(TAG_PREFIX).replace(":", ""), 16)
        return cls(bits >> 8, bool(bits & 0x80), bits & MAX_POSITION)


def slot_mac(slot: int) -> str:
    """The destination MAC of a frame sent into a visit that has a slot, in either direction.

    The slot is both the conntrack zone and the index of the address to translate to. Each
    visit of each chain has its own, so a reply's address alone tells its chain. A cell has
    this as its own MAC.
    """
    return SLOT_PREFIX + slot.to_bytes(2).hex(":")


def is_reserved(mac: str) -> bool:
    """Whether no host may use this MAC."""
    return mac.startswith(("0e:c1:", "0e:c2:"))


@dataclass(frozen=True, slots=True)
class NatPool:
    """The addresses that NATs translate to, for the servers that can answer them."""

    ipv4: IPv4Network = IPv4Network("10.200.0.0/16")  # noqa: RUF009
    ipv6: IPv6Network = IPv6Network("fd00::c1:0/112")  # noqa: RUF009

    @property
    def slots(self) -> range:
        """The indices of the addresses that may be handed out."""
        return range(1, min(self.ipv4.num_addresses, self.ipv6.num_addresses, 2**16) - 1)

    def of(self, version: int) -> IPv4Network | IPv6Network:
        """The addresses of one IP version. The first is no slot's, and is used to try servers."""
        return self.ipv4 if version == 4 else self.ipv6

    def addresses(self, slot: int) -> tuple[str, str]:
        """The IPv4 and the IPv6 address that a slot translates to, as `ipaddress` writes them."""
        ipv6 = self.ipv6[slot]
        text = inet_ntop(AF_INET6, ipv6.packed)  # many times faster, and alike but for ::a.b.c.d
        return str(self.ipv4[slot]), str(ipv6) if "." in text else text

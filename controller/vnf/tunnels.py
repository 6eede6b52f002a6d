"""Whether the hosts' largest packets fit through a switch's VXLAN and Geneve tunnels.

A tunnel's port has no MTU. What counts is that of the way to its far end: the route says what this
machine can send, and pings that may not be fragmented show what arrives.
"""

import socket
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from controller.values.instances import PortFault
from controller.values.network import Address
from controller.vnf import tools
from controller.vnf.ovs import Layout

# Ethernet with a chain's VLAN tag, the tunnel's header and UDP. Then comes the outer IP header.
_WRAPPING = 18 + 8 + 8
_IP_HEADER, _ICMP_HEADER = {4: 20, 6: 40}, 8
_MTU_OPTION = {4: (socket.IPPROTO_IP, 14), 6: (socket.IPPROTO_IPV6, 24)}
_PING_SECONDS = 5.0
_PINGS_AT_ONCE = 16


class Tunnels:
    """It remembers what its pings showed, and repeats them only now and then."""

    def __init__(self) -> None:
        self._too_large: Mapping[tuple[Address, int], bool] = {}
        self._ping_at = 0.0

    def find_faults(self, layout: Layout, host_mtu: int) -> dict[tuple[str, str], PortFault]:
        """The faults by port and setting. It may wait a few seconds."""
        dpids = layout.dpids_by_bridge()
        needs = {
            name: (far, host_mtu + _WRAPPING + _IP_HEADER[far.version])
            for name, port in layout.ports.items()
            if (far := port.tunnel_to) and dpids.get(port.bridge) in layout.controlled
        }
        routes = {far: _route_mtu(far) for far, _ in needs.values()}
        self._ping({(far, size) for far, size in needs.values() if (routes[far] or 0) >= size})
        faults = {}
        for name, (far, size) in needs.items():
            if (route := routes[far]) and route < size:
                cause = f"the route to {far} has an MTU of {route}"
            elif self._too_large.get((far, size)):
                cause = f"only smaller pings come back from {far}"
            else:
                continue
            faults[name, "mtu"] = PortFault(
                dpids[layout.ports[name].bridge],
                name,
                f"tunnel {name} needs an MTU of {size} for hosts with {host_mtu}, but {cause}: "
                "full-size packets are lost or cut into fragments",
                f"raise the MTU to {size} on the whole way to {far}, or lower the hosts'",
            )
        return faults

    def _ping(self, tries: set[tuple[Address, int]]) -> None:
        if tries == self._too_large.keys() and time.monotonic() < self._ping_at:
            return
        with ThreadPoolExecutor(_PINGS_AT_ONCE) as pool:
            found = pool.map(lambda each: _is_too_large(*each), tries)
            self._too_large = dict(zip(tries, found, strict=True))
        # A fault is looked at again sooner, both to be sure of it and to see it mended.
        self._ping_at = time.monotonic() + (0 if any(self._too_large.values()) else _PING_SECONDS)


def _route_mtu(far: Address) -> int | None:
    family = socket.AF_INET if far.version == 4 else socket.AF_INET6
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((str(far), 9))  # which sends nothing
        return probe.getsockopt(*_MTU_OPTION[far.version])
    return None


def _is_too_large(far: Address, size: int) -> bool:
    """A far end that answers no ping at all shows nothing."""

    def answers(payload: int) -> bool:
        options = "-q", "-n", "-M", "do", "-c", "1", "-W", "1", "-s", str(payload)
        with suppress(tools.InstanceError):
            return bool(tools.run(["ping", *options, str(far)]))
        return False

    large = size - _IP_HEADER[far.version] - _ICMP_HEADER
    return not answers(large) and answers(0) and not answers(large)

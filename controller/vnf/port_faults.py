"""Which settings of the local switches' ports, and of their far ends, lose packets."""

import shlex
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from controller.values.instances import PortFault
from controller.vnf.links import Interface
from controller.vnf.names import is_instance_port
from controller.vnf.ovs import Layout

Interfaces = Mapping[str, Interface]


class Finding(NamedTuple):
    """A port, and which `setting` is wrong there."""

    port: str
    setting: str
    message: str
    remedy: str


def find_faults(
    layout: Layout, near: Interfaces, far_ends: Interfaces
) -> dict[tuple[str, str], PortFault]:
    """The faults by port and setting. `near` are the ports' interfaces; both are by port."""
    # A veth between two ports is a link. The switch sends whole frames, whatever it offloads.
    links = {port: end.name for port, end in far_ends.items() if not end.entry and end.name in near}
    hosts = {port: end for port, end in far_ends.items() if end.is_hosts and port not in links}
    findings = [
        *_unfinished_checksums(layout, hosts),
        *_narrow_host_ports(near, hosts),
        *_narrow_links(layout, near, hosts, links),
        *_blocked_ports(layout, near),
    ]
    dpids = layout.dpids_by_bridge()
    return {
        (port, setting): PortFault(dpids[bridge], port, message, remedy)
        for port, setting, message, remedy in sorted(findings)
        if (bridge := layout.ports[port].bridge) in dpids
    }


def host_mtus(layout: Layout, far_ends: Interfaces) -> tuple[int, int]:
    """The largest of the hosts on bridges with a controller, and that of the smallest port; or 0.

    Hosts behind network cards and taps cannot be seen, so the second is a guess at theirs.
    """
    bridges = {name for dpid in layout.controlled for name in layout.bridges[dpid]}
    hosts, ports = [], []
    for name, port in layout.ports.items():
        if port.bridge in bridges and port.mtu and not is_instance_port(name):
            ports.append(port.mtu)
            if (end := far_ends.get(name)) and end.is_hosts:
                hosts.append(end.mtu)
            elif port.is_internal:
                hosts.append(port.mtu)
    return max(hosts, default=0), min(ports, default=0)


def _unfinished_checksums(layout: Layout, hosts: Interfaces) -> Iterator[Finding]:
    for port, host in hosts.items():
        if host.offloads_checksums and layout.ports[port].bridge in layout.without_offloads:
            command = shlex.join([*host.entry, "ethtool", "-K", host.name, "tx", "off"])
            yield Finding(
                port,
                "offload",
                f"{host.name}, behind port {port}, has TX checksum offload on, which the userspace"
                " datapath does not complete: ping works, but its TCP and UDP are lost",
                f"run `{command}`, or start Mininet with `--link tcu`",
            )


def _blocked_ports(layout: Layout, near: Interfaces) -> Iterator[Finding]:
    """The ports that have a carrier, and that the switch itself keeps from forwarding."""
    for name, port in layout.ports.items():
        if name not in near and not (port.tunnel_to or port.patch_peer):
            continue
        if port.stp_state:
            turn_off = "ovs-vsctl", "set", "bridge", port.bridge, "stp_enable=false"
            yield Finding(
                name,
                "stp",
                f"spanning tree keeps port {name} from forwarding: it is {port.stp_state}",
                f"run `{shlex.join(turn_off)} rstp_enable=false`, and likewise for the other "
                "bridges; Chainloom makes no loops, and needs no spanning tree",
            )
        elif port.bfd_is_down and port.bfd_owner:
            yield Finding(
                name,
                "bfd",
                f"BFD is down at port {name}, so the switch sends no traffic over its link",
                "mend the link; if it does carry frames, see that its far end runs BFD too",
            )


def _narrow_host_ports(near: Interfaces, hosts: Interfaces) -> Iterator[Finding]:
    for port, host in hosts.items():
        if near[port].mtu < host.mtu:
            yield Finding(
                port,
                "mtu",
                f"port {port} has an MTU of {near[port].mtu}, but {host.name} behind it has"
                f" {host.mtu}: full-size packets are lost",
                f"run {_raising(port, host.mtu)}, or lower the host's MTU to {near[port].mtu}",
            )


def _narrow_links(
    layout: Layout, near: Interfaces, hosts: Interfaces, links: Mapping[str, str]
) -> Iterator[Finding]:
    """A chain may lead over any link, so each must suit every host of its network."""
    networks = _networks(layout, links)
    sizes = {port: host.mtu for port, host in hosts.items()}
    sizes |= {name: p.mtu for name, p in layout.ports.items() if p.is_internal and p.mtu}
    largest = {
        networks[layout.ports[port].bridge]: port
        for port in sorted(sizes, key=lambda port: (sizes[port], port))
    }
    for port, other in links.items():
        host = largest.get(networks[layout.ports[port].bridge])
        mtu = min(near[port].mtu, near[other].mtu)
        if port < other and host and mtu < (needed := sizes[host]):
            commands = [_raising(end, needed) for end in (port, other) if near[end].mtu < needed]
            yield Finding(
                port,
                "mtu",
                f"the link between ports {port} and {other} has an MTU of {mtu}, but the host at"
                f" port {host} has {needed}: full-size packets are lost",
                f"run {' and '.join(commands)}, or lower the hosts' MTU to {mtu}",
            )


def _networks(layout: Layout, links: Mapping[str, str]) -> dict[str, str]:
    """For each bridge, one that stands for all that veths and patch ports join it to."""
    ports = layout.ports
    neighbours: dict[str, set[str]] = {port.bridge: set() for port in ports.values()}
    for name, port in ports.items():
        if other := ports.get(links.get(name) or port.patch_peer or ""):
            neighbours[port.bridge].add(other.bridge)
    networks: dict[str, str] = {}
    for first in neighbours:
        waiting = [first]
        while waiting:
            if (bridge := waiting.pop()) not in networks:
                networks[bridge] = first
                waiting += neighbours[bridge]
    return networks


def _raising(port: str, mtu: int) -> str:
    return f"`ip link set {shlex.quote(port)} mtu {mtu}`"

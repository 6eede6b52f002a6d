"""From definitions to a layout: choose the names, ports and addresses that they leave open."""

import itertools
import re
import unicodedata
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv6Address

from chainloom.lab.errors import LabError
from chainloom.lab.layout import Cable, HostSpec, Layout, Port, Switch
from placement.definitions import Definitions, HostDefinition

# An interface name has 15 characters, and "-eth" and a port number take up to seven.
_LABEL_LENGTH = 8
_RESERVED_LABELS = frozenset({"lo", "all", "default", "bonding", "c0"})


def lay_out(definitions: Definitions) -> Layout:
    """A switch for each node, and a host on each unless `hosts` says otherwise."""
    if not definitions.nodes:
        raise LabError("the files define no nodes, so there is no network to emulate")
    wanted_hosts = definitions.hosts or {
        f"h{number}": HostDefinition.model_construct(node=node)
        for number, node in enumerate(definitions.nodes, start=1)
    }
    taken = set(_RESERVED_LABELS)
    host_labels = _labels(list(wanted_hosts), "h", taken)
    switches = _switches(definitions, _labels(list(definitions.nodes), "s", taken))
    ports = {node: _free_ports(definitions, switch) for node, switch in switches.items()}
    hosts = _hosts(wanted_hosts, host_labels, ports)
    cables = tuple(
        Cable((next(ports[link.between[0]]), next(ports[link.between[1]])), link.latency_ns or 0)
        for link in definitions.links
    )
    return Layout(switches, cables, hosts)


def _labels(names: list[str], prefix: str, taken: set[str]) -> dict[str, str]:
    """Names that are safe for an interface and in a shell, as near the user's as can be."""
    labels = {}
    shortened = {
        name: re.sub(r"[^A-Za-z0-9_]", "", unicodedata.normalize("NFKD", name))[:_LABEL_LENGTH]
        for name in names
    }
    numbered = (f"{prefix}{number}" for number in itertools.count(1))
    for name in sorted(names, key=lambda name: shortened[name] != name):
        label = shortened[name]
        if label in taken or not label[:1].isalpha():
            label = next(label for label in numbered if label not in taken and label not in names)
        taken.add(label)
        labels[name] = label
    return labels


def _switches(definitions: Definitions, bridges: dict[str, str]) -> dict[str, Switch]:
    declared = {node.dpid for node in definitions.nodes.values()}
    free = (dpid for dpid in itertools.count(1) if dpid not in declared)
    return {
        name: Switch(name, bridges[name], next(free) if node.dpid is None else node.dpid)
        for name, node in definitions.nodes.items()
    }


def _free_ports(definitions: Definitions, switch: Switch) -> Iterator[Port]:
    """The ports of a switch in order, but for those declared for static instances."""
    declared = {
        number
        for vnf in definitions.vnfs
        for instance in definitions.vnf(vnf).instances
        if instance.node == switch.node
        for number in (instance.inside_port, instance.outside_port)
    }
    return (Port(switch, number) for number in itertools.count(1) if number not in declared)


def _hosts(
    wanted: dict[str, HostDefinition], labels: dict[str, str], ports: dict[str, Iterator[Port]]
) -> dict[str, HostSpec]:
    """The nth host is 10.0.0.n and fd00::n, unless it or another host declares that address."""
    used = {each for host in wanted.values() for each in (host.address, host.address6, host.mac)}
    hosts = {}
    for number, (name, host) in enumerate(wanted.items(), start=1):
        candidates = (IPv4Address("10.0.0.0") + n for n in itertools.count(number))
        candidates6 = (IPv6Address(f"fd00::{n}") for n in itertools.count(number))
        macs = ("02:00:" + n.to_bytes(4).hex(":") for n in itertools.count(number))
        address = host.address or next(free for free in candidates if free not in used)
        address6 = host.address6 or next(free for free in candidates6 if free not in used)
        mac = host.mac or next(free for free in macs if free not in used)
        used |= {address, address6, mac}
        hosts[name] = HostSpec(name, labels[name], next(ports[host.node]), mac, address, address6)
    return hosts

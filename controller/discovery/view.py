"""The discovered topology joined with the definitions: one view to place on, one to compile."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from controller.discovery.links import Direction
from controller.discovery.topology import Topology
from controller.values.network import Adjacency, Fabric, Switch
from placement.definitions import Definitions, LinkDefinition
from placement.model import Link, Network


@dataclass(frozen=True, slots=True, eq=False)  # caches key on its identity
class NetworkView:
    """`dpids` and `host_switches` include dead switches, which `network` and `fabric` leave out.

    `host_switches` is by IP and by MAC address.
    """

    network: Network
    fabric: Fabric
    dpids: Mapping[str, int]
    names: Mapping[int, str]
    host_switches: Mapping[str, int]
    declared_links: Mapping[frozenset[str], LinkDefinition]

    def link(self, direction: Direction) -> Link:
        return _link(direction, self.names, self.declared_links)


def survey(
    topology: Topology, definitions: Definitions, confined: Mapping[str, frozenset[str]]
) -> NetworkView:
    """`confined` narrows where some VNFs may run, because their instances failed elsewhere."""
    names = _name_switches(topology, definitions)
    live = {dpid: s for dpid, s in sorted(topology.switches.items()) if s.presence != "dead"}
    declared = {link.ends: link for link in definitions.links}

    link_ports: dict[int, list[int]] = {dpid: [] for dpid in live}
    links: dict[tuple[str, str], Link] = {}
    adjacencies: dict[tuple[int, int], Adjacency] = {}
    # Of parallel links the first carries the traffic, and the others stand by.
    for direction in sorted(topology.links.working(), key=lambda d: sorted((d.source, d.target))):
        link = _link(direction, names, declared)
        link_ports[direction.source.dpid].append(direction.source.port)
        links.setdefault((link.source, link.target), link)
        ends = direction.source.dpid, direction.target.dpid
        adjacencies.setdefault(ends, Adjacency(direction.source.port, link.latency_ns))

    vnfs = definitions.model_vnfs()
    for name in confined.keys() & vnfs.keys():
        allowed = vnfs[name].allowed_nodes
        narrowed = confined[name] if allowed is None else allowed & confined[name]
        vnfs[name] = replace(vnfs[name], allowed_nodes=narrowed)
    nodes = {names[dpid]: definitions.node(names[dpid]) for dpid in live}
    switches = {
        dpid: Switch(tuple(sorted(link_ports[dpid])), tuple(sorted(s.edge_ports)), s.has_meters)
        for dpid, s in live.items()
    }
    hosts = sorted(topology.hosts.by_mac.values(), key=lambda host: host.mac)
    return NetworkView(
        Network(nodes, links, vnfs, definitions.node_model),
        Fabric(switches, adjacencies, tuple(host for host in hosts if host.dpid in live)),
        {name: dpid for dpid, name in names.items()},
        names,
        {str(address): host.dpid for host in hosts for address in (host.mac, *host.addresses)},
        declared,
    )


def _link(
    direction: Direction,
    names: Mapping[int, str],
    declared: Mapping[frozenset[str], LinkDefinition],
) -> Link:
    ends = names[direction.source.dpid], names[direction.target.dpid]
    written = declared.get(frozenset(ends))
    if written is None:
        return Link(*ends, direction.latency_ns)
    latency_ns = direction.latency_ns if written.latency_ns is None else written.latency_ns
    return Link(*ends, latency_ns, written.bandwidth_bps)


def _name_switches(topology: Topology, definitions: Definitions) -> dict[int, str]:
    """The name declared for the datapath id, else the switch's own if no other has it."""
    declared = {node.dpid: name for name, node in definitions.nodes.items() if node.dpid}
    taken = set(declared.values())
    names = {}
    # The living choose first: a dead switch may have been replaced by one of its name.
    by_presence = sorted(topology.switches.items(), key=lambda s: (s[1].presence == "dead", s[0]))
    for dpid, switch in by_presence:
        own = f"{switch.name}-{dpid:x}" if switch.name in taken else switch.name
        names[dpid] = declared.get(dpid, own)
        taken.add(names[dpid])
    return names

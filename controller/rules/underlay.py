"""The parts that do not belong to a chain, and which of them a change of the network concerns."""

from collections.abc import Iterator
from itertools import product

from controller.rules import routers, switching
from controller.rules.flows import fields
from controller.rules.numbering import Numbering
from controller.rules.parts import Part, PartKey
from controller.rules.pipeline import TREE_LABELS, Table, flow, safe_order
from controller.rules.tags import NatPool
from controller.rules.transport import Hop, Transport, enter_path
from controller.values.network import Address, Fabric


class Underlay:
    """One state of the network, for which it compiles switches, flooding, hosts and paths."""

    def __init__(self, fabric: Fabric, earlier: "Underlay | None" = None) -> None:
        self.fabric = fabric
        self.switches = frozenset(fabric.switches)
        self.hosts = {host.mac: host for host in fabric.hosts}
        self.inhabited = frozenset(host.dpid for host in fabric.hosts)
        self.routers = routers.Routers.among(self.hosts)
        self.routed: dict[str | None, tuple[Address, ...]] = {
            host.mac: tuple(filter(host.routed.__contains__, host.addresses))
            for host in fabric.hosts
            if host.routed
        }
        same_links = earlier and earlier.fabric.adjacencies == fabric.adjacencies
        self.transport: Transport = (
            earlier.transport if earlier and same_links else Transport(fabric.adjacencies)
        )

    def changed_parts(self, old: "Underlay") -> Iterator[PartKey]:
        """The parts that may differ from those of `old`, but for changes of shortest paths."""
        switches = {dpid for dpid, _ in self.fabric.switches.items() ^ old.fabric.switches.items()}
        yield from product(("learning", "switch", "unclaimed"), switches)
        yield from (("gateway", pair) for pair in product(switches, self.routers.gateways))
        yield "tree", None
        if self.transport.flood_tree != old.transport.flood_tree:
            switches |= self.switches
        yield from (("spread", dpid) for dpid in switches)
        yield from (("flood", dpid) for dpid in switches)

        macs = {mac for mac, _ in self.hosts.items() ^ old.hosts.items()}
        came_or_went, either = self.inhabited ^ old.inhabited, self.inhabited | old.inhabited
        yield from (("host", mac) for mac in macs)
        if self.routers != old.routers:
            macs.update(self.hosts)
        if self.routers != old.routers or came_or_went:
            gateways = {*self.routers.gateways, *old.routers.gateways}
            yield from (("gateway", pair) for pair in product(either, gateways))
        for pairs in (product(either, macs), product(came_or_went, {*self.hosts, *old.hosts})):
            yield from (("destination", pair) for pair in pairs)
        for one, other in product(came_or_went, either):
            yield from (("route", (one, other)), ("route", (other, one)))

    def routes(self) -> Iterator[PartKey]:
        """The parts that join switches with hosts or gateways, whether or not there is a path."""
        yield from (("route", pair) for pair in product(self.inhabited, repeat=2))
        yield from (("gateway", pair) for pair in product(self.inhabited, self.routers.gateways))

    def compile(self, key: PartKey, numbering: Numbering, pool: NatPool) -> Part | None:
        """The part with this key; None if its subject is gone."""
        tree, switches = self.transport.flood_tree, self.fabric.switches
        match key:
            case Hop():
                return self.transport.compile_hop(key, numbering)
            case "switch", int(dpid) if dpid in switches:
                fixed = *switching.fixed_rules(dpid, pool), *routers.fixed_rules(dpid)
                of_ports = switching.port_rules(dpid, switches[dpid])
                return Part(tuple(sorted((*fixed, *of_ports), key=safe_order)))
            case "learning", int(dpid) if dpid in switches:
                return Part(tuple(switching.learning_rules(dpid, switches[dpid])))
            case "unclaimed", int(dpid) if dpid in switches:
                return Part((switching.unclaimed_rule(dpid),))
            case "tree", _:
                numbering.number(tree.name, TREE_LABELS)
                return Part(names=(tree.name,))
            case "spread", int(dpid) if dpid in switches:
                label, ports = numbering.number(tree.name, TREE_LABELS), tree.ports.get(dpid, ())
                return Part((switching.spread_rule(dpid, switches[dpid], label, ports),))
            case "flood", int(dpid) if dpid in switches:
                label = numbering.number(tree.name, TREE_LABELS)
                return Part(tuple(switching.flood_rules(dpid, label)), self.switches)
            case "host", str(mac) if mac in self.hosts:
                host = self.hosts[mac]
                return Part((*switching.local_host_rules(host), *routers.sender_rules(host)))
            case "destination", (int(dpid), str(mac)) if (
                dpid in self.inhabited and mac in self.hosts
            ):
                by_mac = switching.destination_rules(dpid, self.hosts[mac])
                return Part((*by_mac, *routers.address_rules(dpid, self.hosts[mac], self.routers)))
            case "gateway", (int(dpid), str(mac)) if dpid in self.inhabited and (
                gateway := self.routers.gateways.get(mac)
            ):
                links = switches[dpid].link_ports
                return routers.way_to_gateway(dpid, links, mac, gateway, self.transport, numbering)
            case "route", (int(source), int(target)) if {source, target} <= self.inhabited:
                return self._route(source, target, numbering)
        return None

    def _route(self, source: int, target: int, numbering: Numbering) -> Part | None:
        path = self.transport.shortest_path(source, target)
        if path is None or source == target:
            return None
        rule = flow(
            source, Table.FORWARDING, 1, fields(metadata=target), enter_path(path, numbering)
        )
        return Part((rule,), frozenset(path), (Hop("path", path),), shortest=(path,))

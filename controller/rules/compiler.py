"""From a fabric and its chains to the rules that every switch should hold."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain as joined

from controller.memo import Memo
from controller.rules import switching
from controller.rules.flows import Rule, fields
from controller.rules.numbering import Fragment, Name, Numbering
from controller.rules.pipeline import Table, flow
from controller.rules.steering import ChainRules, Steering, compile_chain
from controller.rules.tags import NatPool
from controller.rules.transport import Carrier, Transport, enter_path
from controller.values.network import Fabric, Host, Path, Switch

Part = Fragment | ChainRules


@dataclass(frozen=True, slots=True)
class Tables:
    rules: frozenset[Rule] = frozenset()
    names: frozenset[Name] = frozenset()
    chains: Mapping[str, ChainRules] = field(default_factory=dict)


class Compiler:
    """The result depends on the arguments and the numbering alone.

    The object only remembers the parts of its last result, so that one more chain or host
    costs the work of one.
    """

    def __init__(self, numbering: Numbering, pool: NatPool) -> None:
        self._numbering = numbering
        self._pool = pool
        self._transport = Transport({}, numbering)
        self._for_hosts = Carrier(self._transport)
        self._for_chains = Carrier(self._transport)
        self._chains = Memo[Steering, ChainRules]()
        self._plain: tuple[Fabric | None, list[Part]] = None, []
        self._pieces: dict[Hashable, Fragment] = {}
        self._joined: tuple[dict[int, Part], Fragment] = {}, Fragment(frozenset())

    def transport(self, fabric: Fabric) -> Transport:
        if fabric.adjacencies != self._transport.adjacencies:
            self._transport = transport = Transport(fabric.adjacencies, self._numbering)
            self._for_hosts, self._for_chains = Carrier(transport), Carrier(transport)
        return self._transport

    def compile(self, fabric: Fabric, chains: Mapping[str, Steering]) -> Tables:
        transport = self.transport(fabric)
        if self._plain[0] != fabric:
            self._plain = fabric, list(self._compile_plain(fabric, transport))

        compiled = self._chains.map(
            lambda chain: compile_chain(chain, self._numbering, self._pool), chains
        )
        paths = frozenset[Path]().union(*(chain.paths for chain in compiled.values()))
        whole = self._join([*self._plain[1], self._for_chains.carry(paths), *compiled.values()])
        return Tables(whole.rules, whole.names, compiled)

    def _compile_plain(self, fabric: Fabric, transport: Transport) -> Iterator[Fragment]:
        """The rules for traffic that no chain claims."""
        known, self._pieces = self._pieces, {}

        def piece(make: Callable[..., Iterable[Rule]], *arguments: Hashable) -> Fragment:
            key = make, arguments
            self._pieces[key] = known.get(key) or Fragment(frozenset(make(*arguments)))
            return self._pieces[key]

        tree = transport.flood_tree()
        yield Fragment(frozenset(), frozenset({tree.name}))
        for dpid, switch in fabric.switches.items():
            yield piece(self._switch_rules, dpid, switch, tree.label, tree.ports.get(dpid, ()))
        inhabited = tuple(sorted({host.dpid for host in fabric.hosts}))
        for host in fabric.hosts:
            yield piece(_host_rules, host, inhabited)
        paths = []
        for source in inhabited:
            found = (transport.shortest_path(source, target) for target in inhabited)
            paths.append(tuple(path for path in found if path and len(path) > 1))
            yield piece(self._forwarding_rules, paths[-1])
        yield self._for_hosts.carry(frozenset(joined(*paths)))

    def _switch_rules(
        self, dpid: int, switch: Switch, tree_label: int, tree_ports: tuple[int, ...]
    ) -> Iterator[Rule]:
        yield from switching.fixed_rules(dpid, self._pool)
        yield from switching.port_rules(dpid, switch)
        yield from switching.flood_rules(dpid, switch, tree_label, tree_ports)

    def _forwarding_rules(self, paths: tuple[Path, ...]) -> Iterator[Rule]:
        for path in paths:
            onward = enter_path(path, self._numbering)
            yield flow(path[0], Table.FORWARDING, 1, fields(metadata=path[-1]), onward)

    def _join(self, parts: list[Part]) -> Fragment:
        """The union of the parts, from the last union if no part has gone."""
        present = dict(zip(map(id, parts), parts, strict=True))
        known, whole = self._joined
        new = [present[key] for key in present.keys() - known.keys()]
        if len(known) + len(new) != len(present):
            new, whole = parts, Fragment(frozenset())
        if new:
            rules = whole.rules.union(*(part.rules for part in new))
            whole = Fragment(rules, whole.names.union(*(part.names for part in new)))
        self._joined = present, whole
        return whole


def _host_rules(host: Host, inhabited: tuple[int, ...]) -> Iterator[Rule]:
    yield from switching.local_host_rules(host)
    for dpid in inhabited:
        yield from switching.destination_rules(dpid, host)

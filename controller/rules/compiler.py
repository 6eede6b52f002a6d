"""From a fabric and its chains to the rules that every switch should hold."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from controller.rules import switching
from controller.rules.fabric import Fabric, Path
from controller.rules.numbering import Fragment, Name, Numbering
from controller.rules.pipeline import Table, flow
from controller.rules.steering import ChainRules, Steering, compile_chain
from controller.rules.transport import Transport, enter_path
from controller.rules.values import Rule, fields
from controller.tags import NatPool

Part = Fragment | ChainRules


@dataclass(frozen=True, slots=True)
class Tables:
    rules: frozenset[Rule] = frozenset()
    names: frozenset[Name] = frozenset()
    chains: Mapping[str, ChainRules] = field(default_factory=dict)


class Compiler:
    """The result depends on the arguments and the numbering alone.

    The object only remembers the parts of its last result, so that one more chain costs one
    chain's work.
    """

    def __init__(self, numbering: Numbering, pool: NatPool) -> None:
        self._numbering = numbering
        self._pool = pool
        self._transport = Transport({}, numbering)
        self._chains: dict[str, tuple[Steering, ChainRules]] = {}
        self._plain: tuple[Fabric, Fragment, frozenset[Path]] | None = None
        self._carried: tuple[frozenset[Path], Fragment] | None = None
        self._joined: tuple[dict[int, Part], Fragment] = {}, Fragment(frozenset())

    def transport(self, fabric: Fabric) -> Transport:
        if fabric.wires != self._transport.wires:
            self._transport = Transport(fabric.wires, self._numbering)
            self._carried = None
        return self._transport

    def compile(self, fabric: Fabric, chains: Collection[Steering]) -> Tables:
        transport = self.transport(fabric)
        if self._plain is None or self._plain[0] != fabric:
            self._plain = fabric, *self._compile_plain(fabric, transport)
        _, plain, paths = self._plain

        known, self._chains = self._chains, {}
        for chain in chains:
            entry = known.get(chain.name)
            if entry is None or entry[0] != chain:
                entry = chain, compile_chain(chain, self._numbering, self._pool)
            self._chains[chain.name] = entry
        compiled = {name: rules for name, (_, rules) in self._chains.items()}

        paths = paths.union(*(chain.paths for chain in compiled.values()))
        if self._carried is None or self._carried[0] != paths:
            self._carried = paths, transport.compile(paths)
        whole = self._join([plain, self._carried[1], *compiled.values()])
        return Tables(whole.rules, whole.names, compiled)

    def _join(self, parts: list[Part]) -> Fragment:
        """The union of the parts, from the last union if no part has gone."""
        present = {id(part): part for part in parts}
        known, whole = self._joined
        if not known.keys() <= present.keys():
            known, whole = {}, Fragment(frozenset())
        if new := [present[key] for key in present.keys() - known.keys()]:
            rules = whole.rules.union(*(part.rules for part in new))
            whole = Fragment(rules, whole.names.union(*(part.names for part in new)))
        self._joined = present, whole
        return whole

    def _compile_plain(
        self, fabric: Fabric, transport: Transport
    ) -> tuple[Fragment, frozenset[Path]]:
        """Rules for traffic that no chain claims, and the paths that it takes."""
        tree = transport.flood_tree()
        inhabited = sorted({host.dpid for host in fabric.hosts})
        paths = frozenset(
            path
            for source in inhabited
            for target in inhabited
            if source != target and (path := transport.shortest_path(source, target))
        )

        def rules() -> Iterator[Rule]:
            for dpid, switch in fabric.switches.items():
                yield from switching.fixed_rules(dpid, self._pool)
                yield from switching.port_rules(dpid, switch)
                yield from switching.flood_rules(dpid, switch, tree)
            for host in fabric.hosts:
                yield from switching.local_host_rules(host)
                for dpid in inhabited:
                    yield from switching.destination_rules(dpid, host)
            for path in sorted(paths):
                onward = enter_path(path, self._numbering)
                yield flow(path[0], Table.FORWARDING, 1, fields(metadata=path[-1]), onward)

        return Fragment(frozenset(rules()), frozenset({tree.name})), paths

"""The entries of all documents, gathered by section and not yet validated."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from placement.definitions.entries import is_blank
from placement.definitions.names import read_name
from placement.reader.faults import Faults
from placement.reader.located import Located, unknown_key
from placement.reader.tree import List, Map

SECTIONS = ("defaults", "nodes", "links", "vnfs", "services", "chains", "hosts", "node_model")
# As in Compose files, such a key is only a place to keep anchors.
_IGNORED_PREFIX = "x-"


class Named(NamedTuple):
    name: str
    entry: Located


@dataclass(slots=True)
class Sections:
    """`links` keeps each document's apart: two documents may describe one link, one may not."""

    faults: Faults
    defaults: list[Located] = field(default_factory=list)
    node_models: list[Located] = field(default_factory=list)
    nodes: list[Named] = field(default_factory=list)
    links: list[list[Located]] = field(default_factory=list)
    vnfs: list[Named] = field(default_factory=list)
    services: list[Named] = field(default_factory=list)
    hosts: list[Named] = field(default_factory=list)
    chains: list[Located] = field(default_factory=list)

    def add(self, document: Located) -> None:
        if is_blank(document.value):
            return
        if not isinstance(document.value, Map):
            self.faults.add(document.mismatch("sections such as 'nodes:' and 'chains:'"))
            return
        for key, value in document.value.items():
            section = document.child(key)
            if key not in SECTIONS:
                if not key.startswith(_IGNORED_PREFIX):
                    self.faults.add(section.fault(unknown_key(key, SECTIONS)))
            elif value and not is_blank(value):
                self._add_section(key, section)

    def _add_section(self, key: str, section: Located) -> None:
        match key:
            case "defaults":
                self.defaults.append(section)
            case "node_model":
                self.node_models.append(section)
            case "nodes":
                self.nodes += self._by_name(section)
            case "vnfs":
                self.vnfs += self._by_name(section)
            case "services":
                self.services += self._by_name(section)
            case "hosts":
                self.hosts += self._by_name(section)
            case "links":
                self.links.append(self._items(section))
            case "chains":
                self.chains += self._items(section)

    def _items(self, section: Located) -> list[Located]:
        if isinstance(section.value, List):
            return [section.child(index) for index in range(len(section.value))]
        self.faults.add(section.mismatch("a list, with '- ' before each entry"))
        return []

    def _by_name(self, section: Located) -> Iterator[Named]:
        """The entries of a mapping. A list of bare names stands for empty entries."""
        if isinstance(section.value, Map):
            written = [(key, section.child(key)) for key in section.value]
        elif isinstance(section.value, List) and all(isinstance(n, str) for n in section.value):
            written = [(str(at.value), at._replace(value="")) for at in self._items(section)]
        else:
            self.faults.add(section.mismatch("a mapping from names to entries"))
            return
        for key, entry in written:
            try:
                name = read_name(key)
            except ValueError as error:
                self.faults.add(entry.fault(str(error) if key.strip() else "the name is empty"))
                continue
            blank = is_blank(entry.value)
            yield Named(name, entry._replace(value=Map(entry.line)) if blank else entry)

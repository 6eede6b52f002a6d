"""SNDlib's networks, native and XML. Demands, costs and optional modules are not read."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

from placement.definitions.quantities import quote
from placement.networks import NetworkError
from placement.networks.drafts import Draft, Graph

_NODE = re.compile(r"([^\s()]+)(?:\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\))?")
_LINK = re.compile(r"[^\s()]+\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)\s*([^\s()]+)?.*")
_SECTION = re.compile(r"([A-Z_-]+)\s*\((\s*\))?")
_UNITS = {"BITPERSEC": "bps", "KBITPERSEC": "kbps", "MBITPERSEC": "Mbps", "GBITPERSEC": "Gbps"}


def parse_native(text: str) -> Graph:
    """The graph of a file in the native, plain-text format."""
    if (kind := re.search(r"^\?SNDlib.*type: *(\w+)", text, re.MULTILINE)) and kind[1] != "network":
        raise NetworkError(f"is an SNDlib {kind[1]}; give the network's file")
    draft, unit = Draft(), None
    for number, section, line in _records(text):
        if section == "META" and (stated := re.fullmatch(r"unit\s*=\s*(\S+)", line)):
            unit = stated[1]
        elif section == "NODES":
            if not (node := _NODE.fullmatch(line)):
                raise NetworkError("expected a node, as in 'Oslo ( 10.7 59.9 )'", number)
            at = (_number(node[2], number), _number(node[3], number)) if node[2] else None
            draft.add_node(node[1], {}, at, number)
        elif section == "LINKS":
            if not (link := _LINK.fullmatch(line)):
                raise NetworkError(
                    "expected a link, as in 'L1 ( Oslo Bergen ) 0 0 0 0 ( )'", number
                )
            draft.add_link(link[1], link[2], _capacity(draft, link[3], unit, number), number)
    return draft.graph()


def parse_xml(text: str) -> Graph:
    """The graph of a file in the XML format."""
    root = ElementTree.fromstring(text)
    if (nodes := root.find("{*}networkStructure/{*}nodes")) is None:
        raise NetworkError("is XML with the root <network>, but lacks SNDlib's <networkStructure>")

    def child(element: ElementTree.Element, *path: str) -> str:
        return element.findtext("/".join(f"{{*}}{step}" for step in path), "").strip()

    draft, unit = Draft(), child(root, "meta", "unit")
    for node in nodes.iterfind("{*}node"):
        x, y = child(node, "coordinates", "x"), child(node, "coordinates", "y")
        placed = x and y and nodes.get("coordinatesType") != "pixel"
        draft.add_node(node.get("id", ""), {}, (_number(x), _number(y)) if placed else None)
    for link in root.iterfind("{*}networkStructure/{*}links/{*}link"):
        capacity = _capacity(draft, child(link, "preInstalledModule", "capacity"), unit)
        draft.add_link(child(link, "source"), child(link, "target"), capacity)
    return draft.graph()


def _records(text: str) -> Iterator[tuple[int, str, str]]:
    """Each line within a section, with its number and the section's name."""
    section, opened, depth = "", 0, 0
    for number, written in enumerate(text.split("\n"), 1):
        line = written.partition("#")[0].strip()
        if not line or line.startswith("?"):
            continue
        if not depth:
            if not (heading := _SECTION.fullmatch(line)):
                raise NetworkError("expected a section, such as 'NODES ('", number)
            section, opened, depth = heading[1], number, 0 if heading[2] else 1
        elif line == ")":
            depth -= 1
        else:
            yield number, section, line
            # An admissible path spans lines.
            depth += line.count("(") - line.count(")") if section != "META" else 0
    if depth:
        raise NetworkError(f"the section {section} is never closed; is the file cut short?", opened)


def _number(text: str, line: int = 0) -> float:
    try:
        return float(text)
    except ValueError:
        raise NetworkError(f"{quote(text)} is not a number", line) from None


def _capacity(draft: Draft, text: str | None, unit: str | None, line: int = 0) -> dict[str, object]:
    """A link with nothing installed is one whose size is still to be chosen, so it has no limit."""
    if not text or text == "UNLIMITED" or not _number(text, line):
        return {}
    if unit not in _UNITS:
        draft.warn("installed capacities have no known unit, and are read as Mbit/s")
    return {"bandwidth": text + _UNITS.get(unit or "", "Mbps")}

"""Each published format as a networkx multigraph."""

import re
import warnings
from importlib import resources
from json import loads
from typing import TypeAlias
from xml.etree.ElementTree import ParseError

import networkx as nx

from placement.definitions.names import unknown
from placement.extras import MissingExtraError
from placement.networks import NetworkError

Graph: TypeAlias = "nx.Graph[object]"


def parse(format_name: str, text: str) -> Graph:
    parser = {"GraphML": _graphml, "GML": _gml, "topohub": _node_link}[format_name]
    try:
        with warnings.catch_warnings(action="ignore"):
            return parser(text)
    except ParseError as error:
        raise NetworkError(f"not valid XML: {error}", error.position[0]) from None
    except NetworkError:
        raise
    # On malformed input, networkx's parsers let out whatever error they run into.
    except Exception as error:
        place = re.search(r" at \((\d+), \d+\)$", str(error))
        cause = "nesting is too deep" if isinstance(error, RecursionError) else str(error)[:200]
        raise NetworkError(
            f"not valid {format_name}: {cause}", int(place[1]) if place else 0
        ) from None


def _graphml(text: str) -> Graph:
    if (start := text.find("<!ENTITY")) >= 0:
        raise NetworkError("XML entities are not supported", text.count("\n", 0, start) + 1)
    return nx.parse_graphml(text.lstrip(), force_multigraph=True)


def _gml(text: str) -> Graph:
    # The Topology Zoo has parallel links in files that do not declare themselves multigraphs.
    text = re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    return nx.parse_gml(text, label="id")


def _node_link(text: str) -> Graph:
    data = loads(text)
    graph: Graph = nx.MultiGraph()
    positions = [node.get("pos") for node in data["nodes"]]
    # Synthetic networks lie on a plane, not on the globe.
    on_globe = all(at and abs(at[0]) <= 180 and abs(at[1]) <= 90 for at in positions)
    for node, at in zip(data["nodes"], positions, strict=True):
        place = {"longitude": at[0], "latitude": at[1]} if on_globe else {}
        graph.add_node(node["id"], label=node.get("name"), **place)
    for edge in data["edges"]:
        graph.add_edge(edge["source"], edge["target"], dist=edge.get("dist"))
    return graph


def load_topohub(name: str) -> bytes:
    try:
        root = resources.files("topohub") / "data"
    except ModuleNotFoundError:
        raise NetworkError(str(MissingExtraError("this network", "topohub"))) from None
    files = {}
    folders = [("", root)]
    while folders:
        prefix, folder = folders.pop()
        for entry in folder.iterdir():
            if entry.is_dir():
                folders.append((f"{prefix}{entry.name}/", entry))
            elif entry.name.endswith(".json"):
                files[prefix + entry.name.removesuffix(".json")] = entry
    wanted = name.casefold()
    found = sorted(
        key for key in files if wanted in (key.casefold(), key.casefold().split("/")[-1])
    )
    if len(found) > 1:
        raise NetworkError(f"names several networks; choose one, such as {' or '.join(found[:3])}")
    if not found:
        raise NetworkError(unknown("topohub network", name, sorted(files)))
    return files[found[0]].read_bytes()

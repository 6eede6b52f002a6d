"""Each published format as a networkx multigraph."""

import re
import warnings
from importlib import resources
from json import JSONDecodeError
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx

from placement.definitions.names import unknown
from placement.extras import MissingExtraError
from placement.networks import NetworkError, json_graphs, recognition, sndlib
from placement.networks.attributes import BANDWIDTH, CORES, LATENCY, Quantity
from placement.networks.drafts import Graph


def parse(format_name: str, text: str) -> Graph:
    """The graph in a text of a format that `recognition` named. Raises NetworkError."""
    parsers = {
        recognition.GRAPHML: _graphml,
        recognition.GML: _gml,
        recognition.SNDLIB_NATIVE: sndlib.parse_native,
        recognition.SNDLIB_XML: lambda text: sndlib.parse_xml(_plain_xml(text)),
        recognition.NODE_LINK: json_graphs.parse_node_link,
        recognition.TOPOHUB: json_graphs.parse_node_link,
        recognition.MINIEDIT: json_graphs.parse_miniedit,
    }
    if (parser := parsers.get(format_name)) is None:
        raise NetworkError(recognition.unreadable(format_name))
    try:
        with warnings.catch_warnings(action="ignore"):
            return parser(text)
    except ParseError as error:
        raise NetworkError(f"not valid XML: {error}", error.position[0]) from None
    except JSONDecodeError as error:
        raise NetworkError(f"not valid JSON: {error.msg}", error.lineno) from None
    except NetworkError:
        raise
    # On malformed input, networkx's parsers let out whatever error they run into.
    except Exception as error:
        place = re.search(r" at \((\d+), \d+\)$", str(error))
        cause = "nesting is too deep" if isinstance(error, RecursionError) else str(error)[:200]
        raise NetworkError(
            f"not valid {format_name}: {cause}", int(place[1]) if place else 0
        ) from None


def _plain_xml(text: str) -> str:
    if (start := text.find("<!ENTITY")) >= 0:
        raise NetworkError("XML entities are not supported", text.count("\n", 0, start) + 1)
    return text.lstrip()


def _graphml(text: str) -> Graph:
    graph: Graph = nx.parse_graphml(_plain_xml(text), force_multigraph=True)
    # networkx leaves the defaults of a file's keys to its caller.
    nodes, links = [d for _, d in graph.nodes(data=True)], [d for *_, d in graph.edges(data=True)]
    _apply_default(CORES, graph.graph.get("node_default", {}), nodes)
    for quantity in (LATENCY, BANDWIDTH):
        _apply_default(quantity, graph.graph.get("edge_default", {}), links)
    return graph


def _apply_default(
    quantity: Quantity, defaults: dict[str, Any], subjects: list[dict[str, Any]]
) -> None:
    """Only where no attribute gives the quantity. A negative default stands for none."""
    for name, value in defaults.items():
        if str(name).lower() in quantity.names and not str(value).startswith("-"):
            for data in subjects:
                if not any(str(written).lower() in quantity.names for written in data):
                    data[name] = value
            return


def _gml(text: str) -> Graph:
    # The Topology Zoo has parallel links in files that do not declare themselves multigraphs.
    text = re.sub(r"\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    return nx.parse_gml(text, label="id")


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

"""Published networks as definitions: GraphML, GML and topohub."""

import re

from placement.definitions import Definitions

__all__ = ["NetworkError", "is_network", "load_topohub", "read_network"]

_SNIFFED_CHARACTERS = 4_096
_GRAPHML = re.compile(r"\s*<(?:\?xml|graphml|!--|!DOCTYPE)")
_GML = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)


class NetworkError(ValueError):
    """A network that cannot be read. `line` is 0 where the parser gives none."""

    def __init__(self, cause: str, line: int = 0) -> None:
        super().__init__(cause)
        self.line = line


def _format(name: str, text: str) -> str | None:
    start = text[:_SNIFFED_CHARACTERS]
    if name.startswith("topohub:"):
        return "topohub"
    if name.lower().endswith(".graphml") or _GRAPHML.match(start):
        return "GraphML"
    if name.lower().endswith(".gml") or _GML.search(start):
        return "GML"
    return None


def is_network(name: str, text: str) -> bool:
    """Whether a file's name or its first lines show it to be a graph rather than YAML."""
    return _format(name, text) is not None


def read_network(name: str, text: str) -> Definitions:
    """The nodes and links of a file that `is_network`. Raises NetworkError."""
    # These import networkx, which reading YAML should not wait for.
    from placement.networks import conversion, formats

    return conversion.to_definitions(name, formats.parse(_format(name, text) or "GML", text))


def load_topohub(name: str) -> bytes:
    """The data of a topohub network such as topozoo/Abilene. Raises NetworkError."""
    from placement.networks import formats

    return formats.load_topohub(name)

"""Published networks as definitions.

recognition   which format a file is in
formats       the parser of each format; `sndlib` and `json_graphs` hold ours, built on `drafts`
conversion    from a graph to nodes and links, by `attributes` and `distance`
islands       the parts of a network that no link joins
"""

from placement.definitions import Definitions
from placement.networks.recognition import text_format

__all__ = ["NetworkError", "is_network", "load_topohub", "read_network"]


class NetworkError(ValueError):
    """A network that cannot be read. `line` is 0 where the parser gives none."""

    def __init__(self, cause: str, line: int = 0) -> None:
        super().__init__(cause)
        self.line = line


def is_network(name: str, text: str) -> bool:
    """Whether a file's name or its first lines show it to be in another format than YAML."""
    return text_format(name, text) is not None


def read_network(name: str, text: str) -> Definitions:
    """The nodes and links of a file that `is_network`. Raises NetworkError."""
    # These import networkx, which reading YAML should not wait for.
    from placement.networks import conversion, formats

    return conversion.to_definitions(name, formats.parse(text_format(name, text) or "YAML", text))


def load_topohub(name: str) -> bytes:
    """The data of a topohub network such as topozoo/Abilene. Raises NetworkError."""
    from placement.networks import formats

    return formats.load_topohub(name)

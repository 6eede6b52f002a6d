"""Short ways to read YAML text."""

from typing import Any

import pytest

from placement.definitions import Definitions
from placement.reader import DefinitionError, Source, read_sources

NETWORK = "nodes: [a, b]\nlinks: [{between: [a, b], latency: 5ms}]\n"


def read(*files: str, **options: Any) -> Definitions:
    """Read texts as the files 1.yaml, 2.yaml and so on."""
    sources = [Source(f"{number}.yaml", text.encode()) for number, text in enumerate(files, 1)]
    return read_sources(sources, **options)


def faults(*files: str, **options: Any) -> list[str]:
    with pytest.raises(DefinitionError) as caught:
        read(*files, **options)
    return str(caught.value).splitlines()


def chain(fields: str, ends: str = "from: a, to: b") -> str:
    """A file with one chain, named c."""
    return f"chains: [{{name: c, {ends}, {fields}}}]\n"

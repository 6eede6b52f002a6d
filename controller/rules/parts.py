"""The rules of the network, in parts that are compiled and installed each by itself."""

from collections.abc import Hashable
from typing import NamedTuple

from controller.rules.flows import Rule
from controller.rules.numbering import Name
from controller.values.network import Path

# A kind and a subject, such as ("chain", "web"), ("hop", path) or ("host", mac).
PartKey = tuple[str, Hashable]


class Part(NamedTuple):
    """The rules of one chain, hop, host or switch. A rule comes after those that it refers to.

    Its packets cross the switches `crosses`, by the rules of the parts that it `needs`. The
    `spares` serve it only after a failure. `names` stand for the numbers that are its own, and
    `shortest` are the shortest paths that it was worked out from.

    A `placeholder` is never installed. It stands for a part that cannot be compiled yet, and
    keeps the rules that it will replace from being removed meanwhile.
    """

    rules: tuple[Rule, ...] = ()
    crosses: frozenset[int] = frozenset()
    needs: tuple[PartKey, ...] = ()
    spares: tuple[PartKey, ...] = ()
    names: tuple[Name, ...] = ()
    shortest: tuple[Path, ...] = ()
    placeholder: bool = False

"""Spares a step the chains that did not change since it last ran."""

from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

Input = TypeVar("Input")
Output = TypeVar("Output")


class Memo(Generic[Input, Output]):
    """Remembers one round and no more. An unchanged input gives the very same output object."""

    def __init__(self) -> None:
        self._context: object = None
        self._inputs: Mapping[str, Input] = {}
        self._outputs: dict[str, Output] = {}

    def map(
        self,
        function: Callable[[Input], Output],
        inputs: Mapping[str, Input],
        context: object = None,
    ) -> Mapping[str, Output]:
        """`context` is whatever else the function reads."""
        known, outputs = (self._inputs, self._outputs) if context == self._context else ({}, {})
        items = list(inputs.items())
        # Most rounds only add, and lists compare far faster than a loop can.
        if items[: len(known)] == list(known.items()):
            outputs = outputs | {name: function(value) for name, value in items[len(known) :]}
        else:
            outputs = {
                name: outputs[name]
                if name in known and same(known[name], value)
                else function(value)
                for name, value in items
            }
        self._context, self._inputs, self._outputs = context, inputs, outputs
        return outputs


def same(one: object, other: object) -> bool:
    """Equality that does not look inside an object to compare it with itself."""
    return one is other or one == other

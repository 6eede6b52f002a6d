"""What a study can vary, and how its values are shown."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter

from placement.definitions import quantities
from placement.definitions.collection import read_node_model
from placement.definitions.entries import Entry, OneOrMore
from placement.definitions.names import Name, read_name
from placement.model import NANOCORES_PER_CORE, NS_PER_MS, NodeModel

Point = Mapping[str, Any]
"""One value for each parameter that is set, in the model's units."""

MIXED = "mixed"
Percent = Annotated[quantities.Ratio, Field(le=100)]
_Model = Annotated[NodeModel, BeforeValidator(read_node_model)]


class Mix(NamedTuple):
    """Services and their weights. The name "mixed" stands for the paper's four, equally."""

    weights: tuple[tuple[str, Decimal], ...]

    def __str__(self) -> str:
        if len(self.weights) == 1:
            return self.weights[0][0]
        return " + ".join(f"{weight} {service}" for service, weight in self.weights)


def _read_mix(value: object) -> Mix:
    if not isinstance(value, dict):
        return Mix(((read_name(value), Decimal(1)),))
    read_weight = TypeAdapter(quantities.Ratio).validate_python
    weights = tuple((read_name(name), read_weight(weight)) for name, weight in value.items())
    if not any(weight for _, weight in weights):
        raise ValueError("needs a service with a weight above zero")
    return Mix(weights)


class Grid(Entry):
    """One value or a list for each parameter. Every combination is a point."""

    network: OneOrMore[Annotated[str, BeforeValidator(quantities.scalar)]] | None = None
    chains: OneOrMore[Annotated[int, BeforeValidator(quantities.whole(1, 10**6))]] | None = None
    mix: OneOrMore[Annotated[Mix, PlainValidator(_read_mix)]] | None = None
    share_of: OneOrMore[Name] | None = None
    node_model: OneOrMore[_Model] | None = None
    score_model: OneOrMore[_Model] | None = None
    users: OneOrMore[quantities.Users] | None = None
    cores: OneOrMore[quantities.PositiveCores] | None = None
    context_switch_latency: OneOrMore[quantities.Duration] | None = None
    upscaling_latency: OneOrMore[quantities.Duration] | None = None
    overhead_ratio: OneOrMore[quantities.Ratio] | None = None
    link_bandwidth: OneOrMore[quantities.PositiveRate] | None = None
    max_latency: OneOrMore[quantities.PositiveDuration] | None = None
    total_users: OneOrMore[quantities.Users] | None = None
    share: OneOrMore[Percent] | None = None

    @property
    def given(self) -> dict[str, tuple[Any, ...]]:
        return {name: values for name, values in self if values is not None}


class Parameter(NamedTuple):
    """An axis title, the form of a value in a legend, and the unit that values are shown in."""

    title: str
    legend: str = "{}"
    unit: str = ""
    scale: int = 1

    @property
    def heading(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title


PARAMETERS = {
    "network": Parameter("Network"),
    "chains": Parameter("Chains", "{} chains"),
    "mix": Parameter("Service mix"),
    "share_of": Parameter("Service with a fixed share"),
    "node_model": Parameter("Node model", "{} model"),
    "score_model": Parameter("Scoring model", "scored by {}"),
    "users": Parameter("Users per chain", "{} users each"),
    "cores": Parameter("Cores per node", "{} cores", scale=NANOCORES_PER_CORE),
    "context_switch_latency": Parameter("Context switching ω", "ω = {} ms", "ms", NS_PER_MS),
    "upscaling_latency": Parameter("Upscaling κ", "κ = {} ms", "ms", NS_PER_MS),
    "overhead_ratio": Parameter("Overhead ratio h", "h = {}"),
    "link_bandwidth": Parameter("Link bandwidth", "{} Gbps links", "Gbps", 10**9),
    "max_latency": Parameter("Latency bound", "bound {} ms", "ms", NS_PER_MS),
    "total_users": Parameter("Users in the network", "{} users"),
    "share": Parameter("Share of the chains", "share {}%", "%"),
}


def shown(name: str, value: object) -> float | str:
    """A value as a number in its parameter's unit, or as text. One that is not set is empty."""
    if isinstance(value, int | Decimal):
        number = Decimal(value) / PARAMETERS[name].scale
        return int(number) if number == int(number) else float(number)
    return "" if value is None else str(value)


def describe(point: Point, names: Iterable[str]) -> str:
    """As in "100 chains, ω = 0.4 ms"."""
    return ", ".join(PARAMETERS[n].legend.format(shown(n, point[n])) for n in names if n in point)


def varying(points: Iterable[Point]) -> list[str]:
    """The parameters that tell these points apart."""
    points = list(points)
    return [name for name in PARAMETERS if len({point.get(name) for point in points}) > 1]

"""Latency from geography."""

from math import asin, cos, radians, sin, sqrt
from typing import NamedTuple

from placement.definitions import NodeDefinition

EARTH_RADIUS_KM = 6_371
# Light in fibre covers about 200 km in a millisecond.
FIBRE_NS_PER_KM = 5_000


class Position(NamedTuple):
    latitude: float
    longitude: float


def position(node: NodeDefinition | None) -> Position | None:
    if node is None or node.latitude is None or node.longitude is None:
        return None
    return Position(node.latitude, node.longitude)


def fibre_latency_ns(a: Position, b: Position) -> int:
    """The delay of fibre along the great circle, to the microsecond."""
    north, east = radians(b.latitude - a.latitude), radians(b.longitude - a.longitude)
    narrowing = cos(radians(a.latitude)) * cos(radians(b.latitude))
    haversine = sin(north / 2) ** 2 + narrowing * sin(east / 2) ** 2
    kilometres = 2 * EARTH_RADIUS_KM * asin(min(1.0, sqrt(haversine)))
    return round(round(kilometres * FIBRE_NS_PER_KM), -3)

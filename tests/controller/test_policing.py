"""The meters of `police: true`."""

import pytest

from controller.rules.flows import Meter
from tests.controller.simulation import chain

LARGEST_GSO_FRAME_KILOBITS = (65_535 + 18) * 8 / 1000


@pytest.mark.parametrize("kilobits", [1, 100, 1_000, 20_000])
def test_the_burst_is_most_of_a_second_and_holds_any_gso_packet(world, kilobits):
    assert world.push(chain("c", police=True, bandwidth_per_user=f"{kilobits}kbps")).ok
    meters = [r for r in world.tables() if isinstance(r, Meter) and r.unit == "kilobits"]
    assert [meter.rate for meter in meters] == [kilobits] * 2
    least = max(0.8 * kilobits, LARGEST_GSO_FRAME_KILOBITS)
    assert all(least <= meter.burst < 1.1 * least for meter in meters)

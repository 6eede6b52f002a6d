import pytest

from tests.controller.simulation import World

LINKS = {"AB": 1, "BC": 1, "CD": 1, "AE": 3, "EF": 3, "FD": 3, "BE": 2.5, "CF": 2.5}


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path, LINKS)
    yield world
    world.store.close()

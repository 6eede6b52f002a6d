import pytest

from tests.controller.simulation import World, chain, udp

LINKS = {"AB": 1, "BC": 1, "CD": 1, "AE": 3, "EF": 3, "FD": 3, "BE": 2.5, "CF": 2.5}


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path, LINKS)
    yield world
    world.store.close()


@pytest.fixture
def web(world):
    """The world with one chain, `web`: UDP port 5000 from A to D, through a firewall on A."""
    world.push(chain("web", match=udp(5000)), vnfs={"FW": {"nodes": ["A"]}})
    world.settle()
    return world

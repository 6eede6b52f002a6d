import pytest

from mininet_tests.steering.network import NETWORK, remove_chains
from mininet_tests.support import open_lab


@pytest.fixture(scope="module")
def shared_lab():
    with open_lab(NETWORK) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """The shared lab, with no chain."""
    yield shared_lab
    remove_chains(shared_lab)

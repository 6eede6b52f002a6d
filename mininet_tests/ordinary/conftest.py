import pytest

from chainloom.lab.sandbox import Sandbox
from chainloom.lab.serving import listen_on_loopback
from mininet_tests.ordinary.network import Network


@pytest.fixture(scope="session")
def shared_network():
    with listen_on_loopback(0) as http, Sandbox() as sandbox:
        yield Network(sandbox, http)


@pytest.fixture
def network(shared_network):
    yield shared_network
    print(shared_network.log())  # shown if the test failed

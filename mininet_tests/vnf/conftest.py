import pytest

from chainloom.lab.sandbox import Sandbox
from mininet_tests.vnf.rig import Driver, Rig


@pytest.fixture(scope="session")
def rig():
    with Sandbox() as sandbox:
        yield Rig(sandbox)


@pytest.fixture(scope="session")
def shared_runtime(rig, tmp_path_factory):
    return Driver(rig.sandbox, tmp_path_factory.mktemp("state"))


@pytest.fixture
def runtime(rig, shared_runtime):
    rig.set_flows([])
    yield shared_runtime
    shared_runtime.ensure()
    shared_runtime.send("reopen")  # the next test must not inherit this one's failures
    assert rig.leftovers() == []

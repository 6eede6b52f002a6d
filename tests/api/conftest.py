from collections.abc import Iterator

import pytest

from tests.api.support import FakeService, Served, serving


@pytest.fixture(scope="module")
def _running(tmp_path_factory: pytest.TempPathFactory) -> Iterator[tuple[FakeService, Served]]:
    service = FakeService()
    with serving(service, tmp_path_factory.mktemp("state"), ["sdn.example"]) as served:
        yield service, served


@pytest.fixture
def service(_running: tuple[FakeService, Served]) -> FakeService:
    """The stand-in behind `served`, as new."""
    vars(_running[0]).update(vars(FakeService()))
    return _running[0]


@pytest.fixture
def served(_running: tuple[FakeService, Served], service: FakeService) -> Served:
    return _running[1]

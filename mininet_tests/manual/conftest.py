from contextlib import closing

import pytest

from chainloom.lab.sandbox import Sandbox
from mininet_tests.manual.workstation import Workstation


@pytest.fixture
def workstation(tmp_path):
    with Sandbox() as sandbox, closing(Workstation(sandbox, tmp_path)) as workstation:
        yield workstation

import sys

import pytest


@pytest.fixture(autouse=True)
def _own_import_path(monkeypatch):
    """Loading a study with a solver of its own adds the study's folder to the path."""
    monkeypatch.setattr(sys, "path", list(sys.path))

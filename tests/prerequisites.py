"""What a user's machine may lack, though CI's may not."""

import os
from importlib.util import find_spec

import pytest

_NO_RYU = "Ryu is not installed: deploy/install-ryu.sh needs an environment with Python 3.11"


def require_ryu() -> None:
    """Skip the calling test if Ryu is missing; in CI, fail it."""
    if find_spec("ryu") is None:
        if os.environ.get("CI", "").lower() in ("true", "1"):
            pytest.fail(_NO_RYU)
        pytest.skip(_NO_RYU)

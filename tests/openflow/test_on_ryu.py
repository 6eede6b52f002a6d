"""Runs this folder's tests on Ryu. That takes a process, since each runs one framework."""

import os
import subprocess
import sys
from pathlib import Path


def test_the_server_and_users_apps_on_ryu():
    files = [Path(__file__).with_name(name) for name in ("test_server.py", "test_user_apps.py")]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files],
        env={**os.environ, "CHAINLOOM_TEST_FRAMEWORK": "ryu"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr

"""A user's module that has the name of one of our packages."""

import subprocess
import sys
from pathlib import Path

import pytest


def python(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


@pytest.mark.parametrize("file", ["controller.py", "placement.py", "controller/__init__.py"])
def test_the_client_names_the_file_and_does_not_run_it(file: str) -> None:
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text("print('ran')")
    Path("script.py").write_text("import chainloom.client")
    done = python("script.py")
    assert done.stdout == ""
    assert f"{Path(file.split('/')[0]).resolve()} hides Chainloom's package" in done.stderr


def test_the_command_line_works_beside_such_files() -> None:
    for name in ("controller.py", "placement.py"):
        Path(name).write_text("raise SystemExit('ran')")
    done = python("-m", "chainloom", "status", "--help")
    assert (done.returncode, done.stderr) == (0, "")

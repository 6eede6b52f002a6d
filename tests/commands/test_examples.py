"""Runs the offline commands that each example lists in its opening comment."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.commands.support import run

EXAMPLES = Path(__file__).parents[2] / "examples"
_OFFLINE_COMMAND = re.compile(r"^# +chainloom ((?:plan|check|validate \w+\.json).*)$", re.MULTILINE)
OFFLINE = [
    path for path in sorted(EXAMPLES.glob("*.yaml")) if _OFFLINE_COMMAND.search(path.read_text())
]


def test_the_offline_examples_are_found() -> None:
    assert {"abilene", "crowded", "edge", "services"} <= {path.stem for path in OFFLINE}


@pytest.mark.parametrize("example", OFFLINE, ids=lambda path: path.name)
def test_example(example: Path) -> None:
    shutil.copy(example, ".")
    for command in _OFFLINE_COMMAND.findall(example.read_text()):
        result = run(*shlex.split(command))
        assert result.exit_code == 0, f"{command}\n{result.output}"
        assert re.search(r"Placed (\d+) of \1 chains|^Valid", result.stdout, re.MULTILINE)

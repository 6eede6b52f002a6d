"""The bounds in pyproject.toml."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
DECLARED = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["ilp"]]


@pytest.mark.parametrize(
    ("package", "version"),
    [
        pytest.param("click", "8.3.2", id="click hides why an option's value is bad"),
        pytest.param("matplotlib", "3.9.4", id="matplotlib drops labels that start with _"),
        pytest.param("ortools", "9.14", id="ortools crashes"),
        pytest.param("PyYAML", "6.0", id="PyYAML does not build on Python 3.12"),
        pytest.param("setuptools", "66.0.0", id="setuptools has no distutils on Python 3.12"),
    ],
)
def test_a_release_that_is_known_to_fail_is_not_allowed(package: str, version: str) -> None:
    [requirement] = [each for each in map(Requirement, DECLARED) if each.name == package]
    assert version not in requirement.specifier

"""Runs the command line in this process."""

from click.testing import CliRunner, Result

from chainloom.cli import cli


def run(*arguments: object, stdin: str | bytes | None = None) -> Result:
    """An exception that would be a traceback for the user fails the test."""
    return CliRunner().invoke(cli, list(map(str, arguments)), stdin, catch_exceptions=False)

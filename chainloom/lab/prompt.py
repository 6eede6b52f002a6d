"""Mininet's prompt, with the `chainloom` command added."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

from mininet.cli import CLI
from mininet.log import error

from chainloom.lab.namespaces import entered
from chainloom.lab.sandbox import python_module


class Prompt(CLI):  # type: ignore[misc]
    def __init__(self, net: Any, outer_network: Path, url: str) -> None:
        self._outer_network = outer_network
        self._url = url
        if sys.stdin.isatty():
            super().__init__(net)
            return
        # Mininet hands pending input to the command that is running, which would eat a script.
        script, sys.stdin = sys.stdin, os.fdopen(os.pipe()[0])
        super().__init__(net, stdin=sys.stdin, script=os.devnull)
        for line in script:
            if self.onecmd(self.precmd(line)):
                break

    def onecmd(self, line: str) -> Any:
        """A mistake in one command must not end the whole lab."""
        try:
            return super().onecmd(line)
        except Exception as problem:
            error(f"*** {type(problem).__name__}: {problem}\n")
            return None

    def do_chainloom(self, line: str) -> None:
        """Run a chainloom command against this lab's controller.
        Usage: chainloom status | apply FILE | delete NAME | trace NAME ..."""
        with entered(self._outer_network):
            subprocess.run(
                [*python_module("chainloom"), *shlex.split(line)],
                env={**os.environ, "CHAINLOOM_URL": self._url},
                stdin=subprocess.DEVNULL,
            )

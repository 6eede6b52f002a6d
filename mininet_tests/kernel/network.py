"""Stock Mininet beside `chainloom serve`: the kernel datapath, offloads on, and netem on each link.

h1, h2 - s2 - s1 - s3 - h3, h4
"""

import re
from contextlib import closing
from pathlib import Path

from chainloom.lab import openvswitch
from chainloom.lab.hosts import Host
from mininet_tests.manual.transcript import MININET_PROMPT
from mininet_tests.manual.workstation import Terminal
from mininet_tests.support import Rig
from placement.reader import Source, read_sources

LINK_DELAY_MS = 1
_COMMAND = "mn --controller remote --topo tree,2,2 --link tc,"
# What that command builds, for the harness. The controller is not told.
_TREE = b"""
nodes: [s1, s2, s3]
links: [{between: [s1, s2]}, {between: [s1, s3]}]
hosts: {h1: {node: s2}, h2: {node: s2}, h3: {node: s3}, h4: {node: s3}}
"""


class StockMininet(Rig):
    """The tests' usual lab, but with a network that the distribution's own `mn` builds."""

    def __init__(self, served_file: Path, link_options: str = f"delay={LINK_DELAY_MS}ms") -> None:
        self._command = _COMMAND + link_options
        super().__init__(read_sources([Source("tree.yaml", _TREE)], live=True), served_file)

    def start(self, *serve_arguments: str) -> None:
        self.controller.launch(*serve_arguments)
        openvswitch.start_daemons(self.sandbox)
        self.controller.wait_until_listening()
        terminal = Terminal(self.sandbox, self._command)
        self._terminal = self._resources.enter_context(closing(terminal))
        self._read_to_prompt()
        pids = dict(re.findall(r"<Host (\w+): .* pid=(\d+)>", self.type("dump")))
        for name, spec in self.layout.hosts.items():
            host = Host(spec, self.sandbox, self.sandbox.network_of(int(pids[name])))
            host.run("ip", "address", "add", f"{host.address6}/64", "dev", f"{name}-eth0", "nodad")
            self.hosts[name] = host
        self.last_interface_index = self.sandbox.last_interface_index()
        self.wait_for_discovery()
        self.wait_until_settled()

    def type(self, line: str) -> str:
        """Run a command at Mininet's prompt, and return its output."""
        self._terminal.type(line)
        return self._read_to_prompt()

    def _start_emulator(self, *_: object) -> None:
        """`mn` takes the place of the lab's own Mininet, whose start is slow in the guest."""

    def _read_to_prompt(self) -> str:
        output = self._terminal.read()
        assert output.endswith(MININET_PROMPT), output
        return output

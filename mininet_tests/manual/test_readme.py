"""The README's commands run, and print what it shows.

Among them are `serve` with no network file, and a Mininet that knows nothing of us.
"""

import re
import socket
import subprocess
import tomllib
from ipaddress import ip_address

from chainloom.lab.capture import Capture
from controller.rules.tags import NatPool
from mininet_tests.manual.transcript import ROOT, Command, read_page
from placement.catalogue import SERVICES


def check_installation_step(line: str) -> bool:
    """Whether this fetches or installs, which test_installation does. Its names must exist."""
    if line.startswith("make "):
        subprocess.run(line.replace("make", "make --dry-run", 1), shell=True, cwd=ROOT, check=True)
    elif "pip install" in line:
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        for extras in re.findall(r"\[(.+?)\]", line):
            assert set(extras.split(",")) <= set(project["optional-dependencies"]), line
    else:
        return line.startswith(("git clone ", "cd ", "python3 -m venv "))
    return True


def test_the_readme_and_its_stock_mininet(workstation):
    outputs = {}
    for step in read_page("README.md"):
        if not isinstance(step, Command):
            workstation.follow(step)
        elif "iperf --client" in step.line:
            with Capture(workstation.sandbox.network, snap=1514) as capture:
                assert re.search(r"5\.00 MBytes .*bits/sec", workstation.follow(step))
            status = workstation.status()
        elif not check_installation_step(step.line):
            outputs[step.line] = workstation.follow(step)

    switches = [f"s{row}x{column}" for row in (1, 2, 3) for column in (1, 2, 3)]
    assert sorted(node.name for node in status.nodes) == switches
    assert sum(link.up for link in status.links) == 2 * 18
    assert "0% dropped (72/72 received)" in outputs["pingall"]

    full_size = [frame for frame in capture.frames() if len(frame.data) == 1514 and frame.outgoing]
    at_server = [frame.packet for frame in full_size if frame.interface == "s3x3-eth1"]
    assert len(at_server) > 20
    assert all(packet.protocol == socket.IPPROTO_TCP for packet in at_server)
    assert all(ip_address(packet.source) in NatPool().ipv4 for packet in at_server)
    vnf_ports = {frame.interface for frame in full_size if "-eth" not in frame.interface}
    assert len(vnf_ports) == len(SERVICES["web"].vnfs)


def test_the_labs_page_shows_the_same_commands():
    readme = read_page("README.md")
    steps = read_page("docs/lab.md", "Beside your own Mininet")
    assert steps
    assert [step for step in steps if step not in readme] == []

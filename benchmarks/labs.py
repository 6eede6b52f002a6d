"""What the suites with real switches share: a lab, chains to push, and the controller's gauges."""

import json
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from random import Random
from urllib.request import ProxyHandler, build_opener

from benchmarks.figures import timed
from chainloom.lab.cluster.emulation import ClusterLab
from chainloom.lab.cluster.etcd import EtcdCluster, usual_ports
from chainloom.lab.emulation import Lab
from chainloom.lab.errors import wait_for
from chainloom.lab.layout import Datapath
from chainloom.lab.openvswitch import switch_processes
from chainloom.lab.planning import lay_out
from chainloom.lab.sandbox import Argument, Process, python_module
from placement.catalogue import SERVICES
from placement.reader import Source, load_sources, read_sources

INTERNET2 = load_sources(["builtin:internet2"])[0].data.decode()
_QUIET_CORES = 0.3
_QUIET_PATIENCE_SECONDS = 30


@contextmanager
def emulated(
    network: str,
    served: str | None = None,
    daemons: int | None = 1,
    datapath: Datapath | None = None,
    shaped: bool = False,
) -> Iterator[Lab]:
    """A lab, not yet started. Its controller reads `served`, or else the network's own text.

    Unless told, it has one ovs-vswitchd, as a plain machine does.
    """
    definitions = read_sources([Source("network.yaml", network.encode())], live=True)
    with tempfile.TemporaryDirectory() as directory:
        file = Path(directory, "network.yaml")
        file.write_text(served or network)
        layout = lay_out(definitions, shaped=shaped)
        with Lab(layout, [file], daemons=daemons, datapath=datapath) as lab:
            yield lab


def start_etcd(lab: Lab, members: int = 3) -> tuple[Argument, ...]:
    """Run an etcd beside the lab's switches. Gives the options that lead a command to it."""
    etcd = EtcdCluster(lab.sandbox.popen, lab.sandbox.directory, "127.0.0.1", usual_ports(members))
    etcd.start()
    return "--etcd", ",".join(etcd.urls), "--lease", 10


def start_agent(lab: Lab, *options: Argument) -> Process:
    """Run one agent for all of the lab's switches. Returns once it has announced them."""
    log = lab.sandbox.directory / "agent.log"
    command: list[Argument] = [
        *python_module("chainloom"),
        "agent",
        "--state-dir",
        lab.state_dir,
        *options,
    ]
    with log.open("w") as file:
        agent = lab.sandbox.popen([*command, "--name", "lab", "--cores", 1000], stderr=file)
    wait_for(lambda: "announced" in log.read_text(), "the agent to start")
    return agent


def mixed_chains(nodes: Sequence[str], numbers: range) -> list[dict[str, object]]:
    """The paper's four services between random nodes, each on a port of its own."""
    chains: list[dict[str, object]] = []
    for number in numbers:
        random = Random(number)
        source, target = random.sample(nodes, 2)
        service, match = (
            random.choice(list(SERVICES)),
            {"protocol": "udp", "dst_port": 10_000 + number},
        )
        ends = {"name": f"c{number}", "from": source, "to": target}
        chains.append({**ends, "service": service, "users": 1, "match": match})
    return chains


def coast_to_coast(number: int) -> dict[str, object]:
    """A web chain across Internet2, for UDP port 10,000 plus its number."""
    match = {"protocol": "udp", "dst_port": 10_000 + number}
    ends = {"name": f"c{number}", "from": "SEAT", "to": "NEWY", "match": match}
    return {**ends, "service": "web", "users": 1}


def push(lab: Lab | ClusterLab, chains: list[dict[str, object]]) -> tuple[float, float]:
    """Seconds until every switch has confirmed, and the part of them spent starting instances."""
    text = json.dumps({"chains": chains})
    seconds, outcome = timed(lambda: lab.client.apply_text(text))
    if not (outcome.ok and outcome.applied):
        raise SystemExit(
            f"the push failed: {[c.chain and c.chain.reason for c in outcome.changes][:3]}"
        )
    return seconds, outcome.instance_seconds


def fetch(url: str) -> bytes:
    """The body of a GET from the lab's controller. Any status but 200 raises HTTPError."""
    with build_opener(ProxyHandler({})).open(url, timeout=120) as response:
        body: bytes = response.read()
    return body


def flows(lab: Lab, node: str, *selection: str) -> list[str]:
    """A switch's flows, without their counters."""
    return lab.ofctl("dump-flows", node, *selection, "--no-stats").splitlines()


def controller_process(lab: Lab) -> Path:
    """The controller's directory under /proc."""
    assert lab.controller.process is not None
    return Path(f"/proc/{lab.controller.process.pid}")


def peak_megabytes(lab: Lab) -> float:
    """The most memory that the controller has had resident since it started."""
    status = (controller_process(lab) / "status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def cpu_seconds(process: Path) -> float:
    """The processor time that all of a process's threads have used, to the clock's tick."""
    fields = (process / "stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def settle(lab: Lab) -> None:
    """Wait until every rule is confirmed and the old ones have drained."""
    wait_for(lambda: lab.status().settled, "the controller to settle", 120)


def wait_until_quiet(lab: Lab) -> None:
    """Wait for a second in which the controller and Open vSwitch do little, asking neither.

    In a large network routine work alone may keep them busier; the wait then just ends.
    """
    processes = controller_process(lab), *switch_processes(lab.sandbox)
    for _ in range(_QUIET_PATIENCE_SECONDS):
        before = sum(map(cpu_seconds, processes))
        time.sleep(1)
        if sum(map(cpu_seconds, processes)) - before < _QUIET_CORES:
            return

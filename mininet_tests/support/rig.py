"""A lab with what tests want of it."""

import os
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from benchmarks.faults import mount_small_disk
from chainloom.lab.capture import Capture
from chainloom.lab.cluster.emulation import ClusterLab
from chainloom.lab.emulation import Lab
from chainloom.lab.errors import wait_for
from chainloom.lab.planning import lay_out
from chainloom.lab.sandbox import python_module
from chainloom.lab.traffic import Conversation
from chainloom.lab.witness import Witness
from controller.status import ChainStatus, LinkStatus, Outcome, Status
from controller.values.instances import InstanceId
from controller.vnf.names import Names
from mininet_tests.support.losses import RecordedStream
from placement.definitions import Definitions
from placement.reader import Source, read_sources

running_labs: list["Rig | ClusterLab"] = []


class Rig(Lab):
    def __init__(
        self, definitions: Definitions, served_file: Path, shaped: bool = False, **options
    ) -> None:
        super().__init__(lay_out(definitions, shaped=shaped), [served_file], **options)
        self.definitions = definitions
        self.served_file = served_file

    def apply(self, yaml: str) -> Outcome:
        outcome = self.client.apply_text(yaml)
        assert outcome.ok, outcome
        assert outcome.applied, outcome
        self.refresh_datapath()
        return outcome

    def chain(self, name: str) -> ChainStatus | None:
        return next((chain for chain in self.status().chains if chain.name == name), None)

    def link(self, source: str, target: str) -> LinkStatus:
        return next(x for x in self.status().links if (x.source, x.target) == (source, target))

    def wait_for_chain(self, name: str, state: str = "active", timeout: float = 30) -> ChainStatus:
        def reached() -> ChainStatus | None:
            chain = self.chain(name)
            return chain if chain and chain.state == state else None

        chain = wait_for(reached, f"chain {name} to be {state}", timeout)
        self.refresh_datapath()
        return chain

    def wait_until_settled(self, timeout: float = 30) -> Status:
        return wait_for(
            lambda: status if (status := self.status()).settled else None,
            "the controller to settle",
            timeout,
        )

    def chainloom(self, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [*python_module("chainloom"), *arguments],
            env={**os.environ, "CHAINLOOM_URL": self.controller.url},
            capture_output=True,
            text=True,
        )

    def flows(self, node: str) -> list[str]:
        """A switch's flows, sorted and without counters, so that tables can be compared."""
        return sorted(map(str.strip, self.ofctl("dump-flows", node, "--no-stats").splitlines()))

    def namespaces(self) -> list[str]:
        """The named network namespaces in the lab, which are the VNF instances."""
        return sorted(os.listdir(f"/proc/{self.sandbox.pid}/root/run/netns"))

    def namespace_of(self, vnf: str, node: str) -> str:
        return Names(self.controller.state_dir).of(InstanceId(vnf, node)).namespace

    def run_in_instance(self, vnf: str, node: str, *command: str) -> str:
        return self.sandbox.run("ip", "netns", "exec", self.namespace_of(vnf, node), *command)

    def processes(self, vnf: str, node: str) -> set[str]:
        """The ids, as the sandbox knows them, of an instance's program and its keeper."""
        return set(self.sandbox.run("ip", "netns", "pids", self.namespace_of(vnf, node)).split())

    def witness(self, *more_vnfs: str, links: bool = False) -> Witness:
        """Name any VNF that is neither built in nor in the lab's YAML."""
        return Witness(self, [*self.definitions.vnf_names, *more_vnfs], links=links)

    def capture(self, host: str | None = None) -> Capture:
        """At a host, or else on every switch port."""
        return Capture(self.hosts[host].network if host else self.sandbox.network)

    def talk(self, client: str, server: str, protocol: str, port: int, **options) -> Conversation:
        return Conversation(self.hosts[client], self.hosts[server], protocol, port, **options)

    def stream(self, client: str, server: str, port: int, **options) -> RecordedStream:
        hosts = self.hosts[client], self.hosts[server]
        return RecordedStream([self], self.definitions.vnf_names, *hosts, port, **options)


@contextmanager
def open_lab(
    network: str,
    *serve_arguments: str | Path,
    controller: bool = True,
    served: str | None = None,
    program: Sequence[str | Path] = (),
    small_disk: bool = False,
    **options,
) -> Iterator[Rig]:
    definitions = read_sources([Source("network.yaml", network.encode())], live=True)
    with tempfile.TemporaryDirectory(prefix="chainloom-test-") as directory:
        served_file = Path(directory, "network.yaml")
        served_file.write_text(network if served is None else served)
        with Rig(definitions, served_file, **options) as lab:
            try:
                if small_disk:
                    mount_small_disk(lab)
                if controller:
                    lab.start(*serve_arguments, program=program)
                else:
                    lab.build()
            except Exception as error:
                error.add_note(controller_log(lab))
                raise
            running_labs.append(lab)
            try:
                yield lab
            finally:
                running_labs.remove(lab)


def controller_log(lab: Lab | ClusterLab, lines: int = 80) -> str:
    if isinstance(lab, ClusterLab):
        return lab.logs(lines // 2)
    log = lab.controller.log
    return "\n".join(log.read_text(errors="replace").splitlines()[-lines:]) if log.exists() else ""

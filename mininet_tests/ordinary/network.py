"""Plain Open vSwitch and `chainloom serve`, with Linux's defaults and none of the lab's care."""

import socket
import subprocess
from collections.abc import Callable
from pathlib import Path

from chainloom.client import Client
from chainloom.lab import openvswitch
from chainloom.lab.hosts import Host
from chainloom.lab.sandbox import Sandbox, python_module
from controller.rules.pipeline import Table
from controller.status import ProblemStatus, Status
from mininet_tests.support import wait_for


class Machine(Host):
    """A host in a named namespace, or with no name the switches' own machine."""

    def __init__(self, sandbox: Sandbox, name: str | None, interface: str, address: str) -> None:
        self._sandbox, self.interface = sandbox, interface
        self.network = sandbox.network
        if name:  # a namespace is entered by way of a process in it
            sandbox.popen(["ip", "netns", "exec", name, "sleep", "infinity"])
            pid = wait_for(lambda: sandbox.run("ip", "netns", "pids", name), "its process")
            self.network = sandbox.network_of(int(pid))
        self.address = address.partition("/")[0]
        self.run("ip", "address", "add", address, "broadcast", "+", "dev", interface)
        self.run("ip", "link", "set", interface, "up")
        self.run("ethtool", "-K", interface, "tx", "off")

    def forward(self, on: bool) -> None:
        """A new namespace may have the machine's setting."""
        for setting in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
            self.run("sh", "-c", f"echo {on:d} > /proc/sys/net/{setting}")

    def reaches(self, other: "Machine") -> bool:
        return " 0% packet loss" in self.run("ping", "-c1", "-W1", other.address, check=False)


class Network:
    """Tests add their own bridges and hosts to it. Unless `empty`, it has `s1`, with `h1`."""

    def __init__(self, sandbox: Sandbox, http: socket.socket, *, empty: bool = False) -> None:
        self.sandbox, self._http = sandbox, http
        self._log, self._state = sandbox.directory / "serve.log", sandbox.directory / "state"
        self._serve()
        openvswitch.start_daemons(sandbox)
        if empty:
            self._wait_until_served()
            return
        self.bridge("s1", 1)
        self.h1 = self.host("h1", "s1", "10.0.2.1/26")
        self._wait_until_served()
        self.connect("s1")
        self.settle("s1")

    def restart(self, meanwhile: Callable[[Path], None] = lambda _: None) -> None:
        """`meanwhile` is given the state's file."""
        self._process.terminate()
        assert self._process.wait(30) == 0
        meanwhile(self.sandbox.reach(self._state / "state.db"))
        self._serve()
        self._wait_until_served()

    def log(self) -> str:
        return self._log.read_text()

    def vsctl(self, *arguments) -> str:
        return self.sandbox.run("ovs-vsctl", *arguments)

    def ofctl(self, *arguments) -> str:
        return self.sandbox.run("ovs-ofctl", "-O", "OpenFlow13", *arguments)

    def bridge(self, name: str, dpid: int, *settings: str) -> None:
        usual = "datapath_type=netdev", "fail_mode=secure", f"other-config:datapath-id={dpid:016x}"
        self.vsctl("add-br", name, "--", "set", "bridge", name, *usual, *settings)

    def connect(self, name: str, port: int = 6653) -> None:
        retry = "set", "controller", name, "max_backoff=1000", "connection_mode=out-of-band"
        self.vsctl("set-controller", name, f"tcp:127.0.0.1:{port}", "--", *retry)

    def link(self, one: str, other: str) -> None:
        ends = {one: f"{one}-{other}", other: f"{other}-{one}"}
        self.sandbox.run("ip", "link", "add", ends[one], "type", "veth", "peer", ends[other])
        for bridge, interface in ends.items():
            self._plug(bridge, interface)

    def linked_bridge(self, name: str, dpid: int, *settings: str) -> None:
        """Add a bridge with a link to `s1`, and connect the bridge to the controller."""
        self.bridge(name, dpid, *settings)
        self.link("s1", name)
        self.connect(name)

    def host(self, name: str, bridge: str, address: str) -> Machine:
        port = f"{bridge}-{name}"
        self.sandbox.run("ip", "netns", "add", name)
        self.sandbox.run("ip", "link", "add", port, "type", "veth", "peer", "eth0", "netns", name)
        self._plug(bridge, port)
        return Machine(self.sandbox, name, "eth0", address)

    def second_leg(
        self, machine: Machine, name: str, bridge: str, *addresses: str, port: str = ""
    ) -> None:
        """Give a host `eth1`. Each interface answers only for its own addresses."""
        port = port or f"{bridge}-{name}"
        machine.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore")
        self.sandbox.run("ip", "link", "add", port, "type", "veth", "peer", "eth1", "netns", name)
        self._plug(bridge, port)
        for address in addresses:
            options = ["nodad"] if ":" in address else []
            machine.run("ip", "address", "add", address, "dev", "eth1", *options)
        machine.run("ip", "link", "set", "eth1", "up")
        machine.run("ethtool", "-K", "eth1", "tx", "off")

    def status(self) -> Status:
        return self.client.status()

    def until(self, condition: Callable[[Status], object], what: str):
        return wait_for(lambda: condition(self.status()), what)

    def settle(self, *bridges: str) -> None:
        def done(status: Status) -> bool:
            connected = {node.name for node in status.nodes if node.connected}
            return status.settled and connected >= set(bridges)

        self.until(done, "the controller to settle")
        self.sandbox.run("ovs-appctl", "revalidator/purge")

    def wait_for_port(self, interface: str) -> None:
        """Until floods reach it, which takes no frame from its host."""
        bridge = self.vsctl("port-to-br", interface).strip()
        port = self.vsctl("get", "interface", interface, "ofport").strip()
        floods = "dump-flows", bridge, f"table={Table.TRANSIT:d},out_port={port}"
        wait_for(lambda: "actions=" in self.ofctl(*floods), f"{interface} to be served")
        self.settle()

    def problem(self, kind: str) -> ProblemStatus | None:
        return next((each for each in self.status().problems if each.kind == kind), None)

    def apply(self, yaml: str) -> None:
        outcome = self.client.apply_text(yaml)
        assert outcome.ok, outcome
        self.settle()

    def _plug(self, bridge: str, interface: str) -> None:
        self.sandbox.run("ip", "link", "set", interface, "up")
        self.vsctl("add-port", bridge, interface)

    def _serve(self) -> None:
        descriptor = self._http.fileno()
        options = "--state-dir", self._state, "--http-fd", descriptor
        with self._log.open("w") as log:
            self._process = self.sandbox.popen(
                [*python_module("chainloom"), "serve", *options],
                stdout=log,
                stderr=subprocess.STDOUT,
                pass_fds=[descriptor],
            )

    def _wait_until_served(self) -> None:
        wait_for(lambda: "page and API on" in self.log(), "the controller to start", 60)
        token = self.sandbox.reach(self._state / "token").read_text().strip()
        self.client = Client(f"http://127.0.0.1:{self._http.getsockname()[1]}", token)

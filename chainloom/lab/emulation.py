"""The lab: an emulated network and its controller, in a sandbox."""

import os
import signal
import socket
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

from chainloom.client import Client
from chainloom.lab import kernel, openvswitch, overhead, waiting
from chainloom.lab.errors import LabError, wait_for
from chainloom.lab.hosts import Host
from chainloom.lab.layout import OPENFLOW_PORT, Datapath, DelayMethod, Layout
from chainloom.lab.overhead import Overhead
from chainloom.lab.sandbox import Argument, Sandbox, python_module
from chainloom.lab.serving import ControllerProcess, listen_on_loopback
from chainloom.lab.spreading import spread
from controller.status import Status

RECONNECT_MS = 1000  # the least that Open vSwitch takes


class Lab:
    """Use it as a context manager: `start` brings it up, and leaving removes every trace.

    The controller serves `files`. A `datapath` or `delay` of None takes the kernel's if it can.
    The userspace datapath runs as `daemons` processes, or with None as many as suit the network.
    """

    def __init__(
        self,
        layout: Layout,
        files: Sequence[Argument] = (),
        *,
        http_port: int | None = 0,
        datapath: Datapath | None = None,
        delay: DelayMethod | None = None,
        daemons: int | None = None,
        interactive: bool = False,
    ) -> None:
        self.layout = layout
        self.hosts: dict[str, Host] = {}
        self.last_interface_index = 0  # of the network itself: later ones are VNF ports
        with ExitStack() as resources:
            http = resources.enter_context(listen_on_loopback(http_port))
            self.sandbox = resources.enter_context(Sandbox())
            self.controller = ControllerProcess(self.sandbox, files, http)
            self._start_emulator(resources, interactive)
            self.datapath = self._choose_datapath(datapath)
            self.delay = self._choose_delay(delay)
            self._daemon_of = self._choose_daemons(daemons)
            self.daemons = max(self._daemon_of.values())
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()

    def start(self, *serve_arguments: Argument, program: Sequence[Argument] = ()) -> None:
        """Bring everything up, and return once the controller knows every link and host."""
        self.controller.launch(*serve_arguments, program=program)
        self.build()
        self.controller.wait_until_listening()
        self.connect_switches()
        self.wait_for_discovery()
        self.announce_hosts()

    def build(self) -> None:
        """Make the switches, links and hosts."""
        openvswitch.start_database(self.sandbox, self.daemons)
        pids = self._call("build", self.layout, self.datapath, self.delay, self._daemon_of)
        openvswitch.start_forwarding(self.sandbox, self.daemons)
        self._call("shape_links")
        for name, spec in self.layout.hosts.items():
            self.hosts[name] = Host(spec, self.sandbox, self.sandbox.network_of(pids[name]))
        self.last_interface_index = self.sandbox.last_interface_index()

    def connect_switches(self, target: str = f"tcp:127.0.0.1:{OPENFLOW_PORT}") -> None:
        commands: list[str] = []
        for switch in self.layout.switches.values():
            commands += ["--", "set-controller", switch.bridge, target]
            commands += ["--", "set", "controller", switch.bridge, f"max_backoff={RECONNECT_MS}"]
        self.vsctl(*commands)

    @cached_property
    def client(self) -> Client:
        return self.controller.client()

    def status(self) -> Status:
        self.controller.check()
        return self.client.status()

    @property
    def state_dir(self) -> Path:
        return self.controller.state_dir

    def wait_for_discovery(self) -> None:
        what = "the controller to find every switch and link"
        try:
            wait_for(lambda: waiting.is_discovered(self.status(), self.layout), what, timeout=120)
        except LabError as error:
            progress = waiting.describe_discovery(self.status(), self.layout)
            raise LabError(f"{error}: {progress}") from None

    def announce_hosts(self) -> None:
        waiting.announce_hosts(self.status, self.hosts.values())

    def refresh_datapath(self) -> None:
        """Open vSwitch confirms a rule some milliseconds before its cached flows follow it."""
        # Dropping them loses no packet, and takes a fortieth of the time of waiting for them.
        self.sandbox.run("ovs-appctl", "revalidator/purge")

    def measure_overhead(self) -> Overhead | None:
        """What the lab now adds to each hop. It takes under a second, and disturbs no chain.

        None if there is no link to measure on. A link must have the delay that it started with.
        """
        return overhead.measure(self.sandbox, self.layout)

    def prompt(self) -> None:
        """Give the terminal to Mininet's prompt until the user leaves it."""
        # The emulator has a session of its own, so the terminal's Ctrl-C comes to us.
        previous = signal.signal(
            signal.SIGINT, lambda number, _: self._emulator.send_signal(number)
        )
        try:
            self._call("prompt", self._outer_network, self.controller.url)
        finally:
            signal.signal(signal.SIGINT, previous)

    def vsctl(self, *arguments: Argument) -> str:
        return self.sandbox.run("ovs-vsctl", *arguments)

    def ofctl(self, command: str, node: str, *arguments: Argument, **options: Any) -> str:
        bridge = self.layout.switch(node).bridge
        return self.sandbox.run(
            "ovs-ofctl", "-O", "OpenFlow13", command, bridge, *arguments, **options
        )

    def set_link(self, node: str, other: str, *, up: bool) -> None:
        """Pull the cable or plug it back in: both switches see the carrier change."""
        names = self.layout.cable(node, other).interfaces
        self._set_interfaces(names, up)

    def set_silent(self, node: str, other: str, *, silent: bool) -> None:
        """Make a link lose every frame while its carrier stays up, or end that."""
        self._call("set_silent", self.layout.cable(node, other), silent)

    def set_delay(self, node: str, other: str, milliseconds: float) -> None:
        self._call("set_delay", self.layout.cable(node, other), round(milliseconds * 1e6))

    def stop_switch(self, node: str, *, drop_carrier: bool = True) -> None:
        """Remove a switch, with its tables and its VNF ports. Its links go dark unless told."""
        self._call("stop_switch", self.layout.switch(node).bridge)
        if drop_carrier:
            self._set_interfaces(self._link_interfaces(node), up=False)

    def start_switch(self, node: str) -> None:
        """Bring a stopped switch back, with empty tables."""
        self._set_interfaces(self._link_interfaces(node), up=True)
        self._call("start_switch", self.layout.switch(node).bridge)

    def _link_interfaces(self, node: str) -> list[str]:
        ends = (end for cable in self.layout.cables for end in cable.ends)
        return [end.interface for end in ends if end.switch.node == node]

    def _set_interfaces(self, names: Sequence[str], up: bool) -> None:
        commands = [f"link set dev {name} {'up' if up else 'down'}\n" for name in names]
        self.sandbox.run("ip", "-batch", "-", input="".join(commands))

    def _start_emulator(self, resources: ExitStack, interactive: bool) -> None:
        ours, theirs = socket.socketpair()
        self._connection = resources.enter_context(Connection(ours.detach()))
        self._emulator_log = self.sandbox.directory / "emulator.log"
        self._outer_network = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        resources.callback(os.close, self._outer_network)
        with theirs, self._emulator_log.open("w") as log:
            streams = {"stdin": None} if interactive else {"stdout": log, "stderr": log}
            self._emulator = self.sandbox.popen(
                [*python_module("chainloom.lab.emulator"), theirs.fileno()],
                pass_fds=[theirs.fileno(), self._outer_network],
                **streams,
            )

    def _call(self, method: str, *arguments: object) -> Any:
        try:
            self._connection.send((method, arguments))
            result = self._connection.recv()
        except (EOFError, OSError):
            raise LabError(
                f"Mininet has stopped\n{self._emulator_log.read_text()}".strip()
            ) from None
        if isinstance(result, LabError):
            raise result
        return result

    def _choose_datapath(self, wanted: Datapath | None) -> Datapath:
        if wanted != "user" and kernel.has_openvswitch_module(self.sandbox):
            return "kernel"
        if wanted == "kernel":
            raise LabError("this kernel has no openvswitch module: use the userspace datapath")
        return "user"

    def _choose_daemons(self, wanted: int | None) -> dict[str, int]:
        if self.datapath == "user":
            return spread(self.layout, wanted)
        if wanted not in (None, 1):
            raise LabError("the kernel datapath has one daemon: use the userspace datapath")
        return spread(self.layout, 1)

    def _choose_delay(self, wanted: DelayMethod | None) -> DelayMethod:
        if wanted != "relay" and kernel.has_netem(self.sandbox):
            return "netem"
        if wanted == "netem":
            raise LabError("this kernel has no netem: use the relay")
        return "relay"

"""Builds a scenario from plain Open vSwitch and namespaces that keep Linux's defaults."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from chainloom.lab import openvswitch
from chainloom.lab.errors import LabError
from chainloom.lab.layout import OPENFLOW_PORT
from chainloom.lab.namespaces import CLONE_NEWNET, entered, unshare
from chainloom.lab.sandbox import SEARCH_PATH, Sandbox
from chainloom.lab.serving import ControllerProcess, listen_on_loopback
from mininet_tests.generated.scenario import NARROW_MTU, Fault, Link, Machine, Scenario

_MASQUERADE = """table ip nat {
    chain out { type nat hook postrouting priority srcnat; oifname eth1 masquerade; }
}"""
# The userspace datapath sends by one socket, whose buffer a longer queue would fill for all ports.
_QUEUE_BYTES = 45_000


class Network:
    """A scenario's switches, machines and controller. All of it goes when `stack` closes."""

    def __init__(self, scenario: Scenario, stack: ExitStack) -> None:
        self._scenario, self._stack = scenario, stack
        http = stack.enter_context(listen_on_loopback(0))
        self.sandbox = stack.enter_context(Sandbox())
        files = []
        if text := scenario.served():
            files.append(self.sandbox.directory / "served.yaml")
            files[0].write_text(text)
        self.controller = ControllerProcess(self.sandbox, files, http)
        self.link_ports: set[str] = set()
        self._namespaces: dict[str, Path] = {}
        self._vsctl: list[str] = []

    def start(self) -> None:
        """Build it, and start the controller and the switches in the scenario's order."""
        scenario = self._scenario
        if scenario.controller_first:
            self.controller.launch()
        self._build(scenario.links, "fail_mode=secure")
        if scenario.controller_first:
            self.controller.wait_until_listening()
        for switch, delay in scenario.delays.items():
            time.sleep(delay)  # part of the scenario, and no wait for anything
            self.sandbox.run(
                *("ovs-vsctl", "set-controller", switch, f"tcp:127.0.0.1:{OPENFLOW_PORT}", "--"),
                *("set", "controller", switch, "max_backoff=1000", "connection_mode=out-of-band"),
            )
        if not scenario.controller_first:
            self.controller.start()

    def start_plain(self) -> None:
        """Build it from learning switches with no controller, without the links that make loops."""
        scenario = self._scenario
        roots = scenario.switches[0], scenario.switches[-1]  # one on each LAN
        trees = map(scenario.ways_to, roots if scenario.has_unlinked_lans else roots[:1])
        self._build([link for tree in trees for link in tree.values()], "fail_mode=standalone")

    def run(self, machine: Machine, *command: str) -> str:
        """Run a command on a machine, and give its output."""
        return self.sandbox.run(*command, network=self._namespaces[machine.name])

    def forget_paths(self) -> None:
        """Empty every machine's caches of neighbours and of path MTUs."""
        for namespace in self._namespaces.values():
            _ip(namespace, "neighbour flush all", "route flush cache")

    def limit_links(self, mbps: int) -> None:
        """Give each link a rate and a queue, in both directions."""
        queue = f"root tbf rate {mbps}mbit burst {self._scenario.mtu + 100} limit {_QUEUE_BYTES}"
        ports = (link.port(switch) for link in self._scenario.links for switch in link[:2])
        commands = "".join(f"qdisc replace dev {port} {queue}\n" for port in ports)
        _run(self.sandbox.network, "tc", "-batch", "-", input=commands)

    def add_foreign_flows(self, host: Machine) -> None:
        """Route a host's packets by hand, with ovs-ofctl's default table, priority and cookie."""
        ports = {s: link.port(s) for s, link in self._scenario.ways_to(host.switch).items()}
        for switch, port in (ports | {host.switch: host.port(0)}).items():
            self._ofctl("add-flow", switch, f"ip,nw_dst={host.address()},actions=output:{port}")

    def remove_foreign_flows(self, host: Machine) -> None:
        for switch in self._scenario.switches:
            self._ofctl("--strict", "del-flows", switch, f"ip,nw_dst={host.address()}")

    def socket(self, machine: Machine, family: int, kind: int) -> socket.socket:
        """A socket of a machine, which does not block."""
        with entered(self._namespaces[machine.name]):
            return socket.socket(family, kind | socket.SOCK_NONBLOCK)

    def announce(self, machine: Machine, alias: str | None = None) -> None:
        """Send the gratuitous ARP of a host that joins a network, or that takes an `alias`."""
        with self.socket(machine, socket.AF_PACKET, socket.SOCK_DGRAM) as wire:
            wire.bind(("eth0", 0))
            mac, address = wire.getsockname()[4], socket.inet_aton(alias or machine.address())
            arp = bytes.fromhex("0001 0800 0604 0001") + mac + address + bytes(6) + address
            wire.sendto(arp, ("eth0", 0x0806, 0, 0, b"\xff" * 6))

    def _ofctl(self, *arguments: str) -> None:
        self.sandbox.run("ovs-ofctl", "-O", "OpenFlow13", *arguments)

    def _build(self, links: Iterable[Link], fail_mode: str) -> None:
        scenario = self._scenario
        openvswitch.start_daemons(self.sandbox)
        for dpid, switch in enumerate(scenario.switches, 1):
            self._bridge(switch, fail_mode, f"other-config:datapath-id={dpid:016x}")
        for link in links:
            self._link(link)
        for name in scenario.machines:
            self._namespaces[name] = self._stack.enter_context(_namespace())
            # As in Mininet, a process lives there, by which the controller can find it.
            self.sandbox.popen(["sleep", "infinity"], network=self._namespaces[name])
        for machine in scenario.machines.values():
            self._machine(machine)
        self.sandbox.run("ovs-vsctl", *self._vsctl)
        for machine in scenario.machines.values():
            if machine.dhcp_server:
                self._serve_dhcp(scenario.machines[machine.dhcp_server], machine)

    def _serve_dhcp(self, server: Machine, client: Machine) -> None:
        if not all(shutil.which(name, path=SEARCH_PATH) for name in ("dnsmasq", "busybox")):
            raise LabError("a network with DHCP needs dnsmasq and busybox; run `make test-all`")
        offer = client.legs[0].address
        options = [
            *("--no-daemon", "--conf-file=/dev/null", "--port=0", "--leasefile-ro", "--no-ping"),
            f"--dhcp-range={offer.ip},{offer.ip},{offer.netmask}",
        ]
        namespace = self._namespaces[server.name]
        self.sandbox.popen(["dnsmasq", *options], network=namespace, stderr=subprocess.DEVNULL)

    def _bridge(self, name: str, *settings: str) -> None:
        self._vsctl += ["--", "add-br", name, "--", "set", "bridge", name, "datapath_type=netdev"]
        self._vsctl += settings

    def _cable(self, switch: str, port: str, peer: str, mtu: int, far: Path | None = None) -> None:
        """Plug a veth pair into a switch. Its other end is beside the switches, or in `far`."""
        there = f"netns {far}" if far else ""
        add = f"link add {port} up mtu {mtu} type veth peer name {peer} mtu {mtu} {there}"
        _ip(self.sandbox.network, add, *([] if far else [f"link set {peer} up"]))
        self._vsctl += ["--", "add-port", switch, port]

    def _link(self, link: Link) -> None:
        one, other, mtu, plain = link
        if plain == "linux":
            far = self._stack.enter_context(_namespace())
            _ip(far, "link add plain up type bridge")
            for switch in (one, other):
                self._cable(switch, f"{switch}-plain", switch, mtu, far)
                self.link_ports.add(f"{switch}-plain")
                _ip(far, f"link set {switch} up master plain")
            return
        if plain:
            self._bridge("plain", "fail_mode=standalone")
        for near, far in [(one, "plain"), (other, "plain")] if plain else [(one, other)]:
            self._cable(near, f"{near}-{far}", f"{far}-{near}", mtu)
            self._vsctl += ["--", "add-port", far, f"{far}-{near}"]
            self.link_ports |= {f"{near}-{far}", f"{far}-{near}"}

    def _machine(self, machine: Machine) -> None:
        namespace, mtu = self._namespaces[machine.name], self._scenario.mtu
        # A new namespace may inherit forwarding from the machine that runs the test.
        settings = dict.fromkeys(["ipv4/ip_forward", "ipv6/conf/all/forwarding"], machine.forwards)
        legs_share_a_lan = machine.forwards and not self._scenario.has_unlinked_lans
        settings["ipv4/conf/all/arp_ignore"] = legs_share_a_lan
        with entered(namespace):
            for name, on in settings.items():
                Path("/proc/sys/net", name).write_text(f"{on:d}")
        commands = ["link set lo up"]
        for index, leg in enumerate(machine.legs):
            device = f"eth{index}"
            if leg.switch:
                self._cable(leg.switch, machine.port(index), device, mtu, namespace)
            elif machine.forwards:
                (server,) = (m for m in self._scenario.machines.values() if m.behind)
                peer = f"name eth0 mtu {mtu} netns {self._namespaces[server.name]}"
                _ip(namespace, f"link add {device} mtu {mtu} type veth peer {peer}")
            if Fault("offload", machine.name) not in self._scenario.faults:
                _run(namespace, "ethtool", "-K", device, "tx", "off")
            commands.append(f"link set {device} up")
            if not machine.dhcp_server:
                commands.append(f"address add {leg.address} brd + dev {device}")
            if leg.address6:
                commands.append(f"address add {leg.address6} dev {device} nodad")
        commands.append(f"address add {self._scenario.link_local(machine)}/64 dev eth0 nodad")
        if machine.narrow:
            far = next(m for m in self._scenario.machines.values() if m.behind == machine.name)
            commands.append(f"route add {far.address()} dev eth1 mtu lock {NARROW_MTU}")
        commands += [f"address add {alias} dev eth0" for alias in machine.aliases]
        for prefix, via in machine.routes:
            commands.append(f"route add {prefix} {f'via {via}' if via else ''} dev eth0")
        _ip(namespace, *commands)
        if machine.masquerades:
            _run(namespace, "nft", "-f", "-", input=_MASQUERADE)


@contextmanager
def _namespace() -> Iterator[Path]:
    """A network namespace with no name, so that nothing is left to clean up."""
    own = "/proc/thread-self/ns/net"
    with entered(own):
        unshare(CLONE_NEWNET)
        descriptor = os.open(own, os.O_RDONLY)
    try:
        yield Path(f"/proc/{os.getpid()}/fd/{descriptor}")
    finally:
        os.close(descriptor)


def _ip(namespace: Path, *commands: str) -> None:
    _run(namespace, "ip", "-batch", "-", input="\n".join(commands) + "\n")


def _run(namespace: Path, *command: str, input: str = "") -> None:
    with entered(namespace):
        done = subprocess.run(
            command, input=input, text=True, capture_output=True, env={"PATH": SEARCH_PATH}
        )
    if done.returncode:
        raise LabError(f"`{' '.join(command)}` failed on {input!r}: {done.stderr.strip()}")

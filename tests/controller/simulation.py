"""The controller's loop on switches that exist in memory, with a clock that tests advance.

Frames and flow-mods are the real ones, and switches interpret their tables. What happens to
real packets in Open vSwitch is proved in mininet_tests/.
"""

import json
from concurrent.futures import Future
from ipaddress import ip_address

from controller.control.convergence import Engine
from controller.control.loop import TICK_SECONDS, Loop
from controller.control.requests import Changes
from controller.discovery import frames
from controller.intent.merging import Intent
from controller.openflow.events import PortChanged, SwitchConnected, SwitchDisconnected
from controller.rules.flows import Flow
from controller.rules.tags import GATEWAY_MAC, NatPool
from controller.status import PacketDescription
from controller.store.sqlite import Store
from controller.telemetry.tracing import Scene, Tracer
from controller.values.instances import InstancePorts
from controller.values.network import FrameReceived, Port
from placement.reader import Source, read_sources

HOST_PORT = 1


def done(value) -> Future:
    future = Future()
    future.set_result(value)
    return future


class Switch:
    """A `Channel`."""

    def __init__(self, world: "World", dpid: int, name: str) -> None:
        self.world, self.dpid, self.name = world, dpid, name
        self.rules = {}
        self.ports = {}

    def add_port(self, number: int, name: str = "eth") -> Port:
        mac = "06:" + (self.dpid << 16 | number).to_bytes(5).hex(":")
        self.ports[number] = Port(number, name, mac, True)
        return self.ports[number]

    def modify(self, changes):
        refused = []
        for command, rule in changes:
            if command == "delete":
                self.rules.pop(rule.key, None)
            elif self.world.refuses(rule):
                refused.append((rule, "table full"))
            else:
                assert isinstance(rule, Flow) or (rule.key in self.rules) == (command == "replace")
                self.rules[rule.key] = rule
            self.world.after_each_change()
        return done(refused)

    def read_rules(self):
        return done(frozenset(self.rules.values()))

    def count_flows(self):
        return done(sum(isinstance(rule, Flow) for rule in self.rules.values()))

    def read_counters(self):
        pass

    def echo(self):
        return done(self.world.echo_seconds())

    def send_frames(self, outgoing):
        for actions, data in outgoing:
            self.world.transmit((self.dpid, actions[-1].value), data)

    def close(self):
        self.world.events.append(SwitchDisconnected(self))


class Runtime:
    def __init__(self, world: "World") -> None:
        self.world = world
        self.running = {}
        self.fails = lambda instance: False

    def ensure(self, specs):
        for instance in self.running.keys() - {spec.id for spec in specs}:
            dpid, ports = self.running.pop(instance)
            for port in ports:
                removed = self.world.switches[dpid].ports.pop(port)
                self.world.events.append(PortChanged(dpid, removed, removed=True))
        return {
            spec.id: "it crashed" if self.fails(spec.id) else self._start(spec) for spec in specs
        }

    def _start(self, spec):
        if spec.id not in self.running:
            switch = self.world.switches[spec.dpid]
            inside = next(port for port in range(100, 1000, 2) if port not in switch.ports)
            self.running[spec.id] = spec.dpid, InstancePorts(inside, inside + 1)
            for port in (inside, inside + 1):
                self.world.events.append(PortChanged(spec.dpid, switch.add_port(port, "vnf")))
        return self.running[spec.id][1]

    def broken(self):
        return {}

    def owns_port(self, name):
        return name == "vnf"

    def connections(self, instance):
        return []


class World:
    """`links` gives milliseconds by pair of names. The nth node has a host, 10.0.0.n."""

    def __init__(self, directory, links, served: str = "defaults: {cores: 64}") -> None:
        self.directory, self.served = directory, served
        self.now = 1000.0
        self.pool = NatPool()
        self.events = []
        self.sent_to_hosts = []
        self.silent = set()
        self.echo_seconds = lambda: 0.0
        self.refuses = lambda rule: False
        self.after_each_change = lambda: None
        self.nodes = sorted({node for pair in links for node in pair})
        self.dpids = {node: index + 1 for index, node in enumerate(self.nodes)}
        self.switches = {dpid: Switch(self, dpid, node) for node, dpid in self.dpids.items()}
        self.cables, self.ends, self.delays = {}, {}, {}
        for switch in self.switches.values():
            switch.add_port(HOST_PORT)
        for pair, milliseconds in links.items():
            switches = [self.switches[self.dpids[node]] for node in pair]
            one, other = [(s.dpid, s.add_port(len(s.ports) + 1).number) for s in switches]
            self.cables |= {one: other, other: one}
            self.ends[pair] = one, other
            self.set_delay(pair, milliseconds)
        self.runtime = Runtime(self)
        self.start()
        self.run(1)
        for node in self.nodes:
            self.announce(node)
        self.settle()

    def start(self) -> None:
        self.store = Store(self.directory)
        self.engine = Engine(self.store, self.runtime, self.pool, lambda: self.now)
        intent: Intent = self.engine.current.intent.with_files(self.read(self.served))
        self.engine.adopt(self.engine.propose(intent))
        self.loop = Loop(self.engine)
        self.changes = Changes(self.engine, self.loop.reporter)
        self.events = []
        for node in self.nodes:
            self.connect(node)

    def restart(self) -> None:
        self.store.close()
        self.start()
        self.settle()

    def connect(self, node: str) -> None:
        switch = self.switch(node)
        rules, ports = frozenset(switch.rules.values()), tuple(switch.ports.values())
        self.events.append(SwitchConnected(switch, node, ports, True, rules))

    def switch(self, node: str) -> Switch:
        return self.switches[self.dpids[node]]

    def transmit(self, end, data: bytes) -> None:
        if end[1] == HOST_PORT:
            self.sent_to_hosts.append((self.switches[end[0]].name, data))
        elif (
            end in self.cables and end not in self.silent and self.switches[end[0]].ports[end[1]].up
        ):
            self.events.append(FrameReceived(*self.cables[end], data, self.now + self.delays[end]))

    def from_host(self, node: str, data: bytes) -> None:
        self.events.append(FrameReceived(self.dpids[node], HOST_PORT, data, self.now))

    def address(self, node: str) -> str:
        return f"10.0.0.{self.dpids[node]}"

    def mac(self, node: str) -> str:
        return f"02:00:00:00:00:{self.dpids[node]:02x}"

    def announce(self, node: str, mac: str = "", address: str = "") -> None:
        """Gratuitous ARP from the node's host port."""
        packed = ip_address(address or self.address(node)).packed
        question = frames.question(ip_address(packed))
        own, gateway = (
            bytes.fromhex(m.replace(":", "")) for m in (mac or self.mac(node), GATEWAY_MAC)
        )
        self.from_host(node, question[:28].replace(gateway, own) + packed + question[32:])

    def set_delay(self, pair, milliseconds: float) -> None:
        self.delays |= dict.fromkeys(self.ends[pair], milliseconds / 1e3)

    def set_link(self, pair, *, up: bool) -> None:
        for dpid, number in self.ends[pair]:
            ports = self.switches[dpid].ports
            ports[number] = ports[number]._replace(up=up)
            self.events.append(PortChanged(dpid, ports[number]))

    def step(self) -> None:
        events, self.events = self.events, []
        for event in events:
            self.loop.handle(event)
        self.loop.react()
        self.loop.keep_house()
        self.loop.react()

    def run(self, seconds: float) -> None:
        for _ in range(round(seconds / TICK_SECONDS)):
            self.now += TICK_SECONDS + 1e-6
            self.step()

    def settle(self) -> None:
        for _ in range(200):
            self.run(0.25)
            if self.status().settled:
                return
        raise AssertionError("the controller did not settle")

    def status(self):
        return self.loop.status("none", None)

    def chain(self, name: str):
        return self.loop.reporter.chain(name, self.engine.current)

    def read(self, text: str, base=None):
        return read_sources([Source("test.yaml", text.encode())], base=base, live=True)

    def push(self, *chains: dict, dry_run=False, partial=False, **sections):
        new = self.read(
            json.dumps({"chains": chains, **sections}), self.engine.current.intent.definitions
        )
        outcome = self.changes.push(new, dry_run=dry_run, partial=partial)
        self.step()
        return outcome

    def delete(self, *names: str):
        return self.changes.delete(names, dry_run=False)

    def tables(self) -> frozenset:
        return frozenset(
            rule for switch in self.switches.values() for rule in switch.rules.values()
        )

    def tracer(self) -> Tracer:
        """It sees the ports as they are, whatever the controller has heard of them."""
        scene = Scene.of(self.engine)
        for dpid, switch in self.switches.items():
            scene.live_ports[dpid] = frozenset(n for n, port in switch.ports.items() if port.up)
        return Tracer(scene, lambda dpid: self.switches[dpid].rules.values())

    def trace(self, source: str, target: str, protocol="udp", port=5000, src_port=40_000, dscp=0):
        addresses = self.address(source), self.address(target)
        return self.tracer().packet(PacketDescription(*addresses, protocol, src_port, port, dscp))

    def crossed(self, *arguments, **options) -> list[str] | None:
        """The VNFs that such a packet crosses, or None if it is dropped."""
        trace = self.trace(*arguments, **options)
        return [s.detail for s in trace.steps if s.kind == "vnf"] if trace.delivered else None


def chain(name: str, vnfs=("FW",), source="A", target="D", **fields) -> dict:
    usual = {"users": 1, "max_latency": "1s"}
    return {"name": name, "from": source, "to": target, "vnfs": list(vnfs)} | usual | fields


def udp(port, **fields) -> dict:
    return {"protocol": "udp", "dst_port": port, **fields}

"""The controller's loop on switches that exist in memory, with a clock that tests advance.

Frames and flow-mods are the real ones, and the switches of `fakes` interpret their tables. What
happens to real packets in Open vSwitch is proved in mininet_tests/.
"""

import heapq
import itertools
import json
import random
from concurrent.futures import Future
from dataclasses import replace
from ipaddress import ip_address, ip_network

from controller.control import edits
from controller.control.loop import TICK_SECONDS, Environment, Loop
from controller.discovery import frames
from controller.openflow.events import Counters, PortChanged
from controller.rules.compiler import Compiler
from controller.rules.flows import ICMP, IPV4, Flow
from controller.rules.numbering import Numbering
from controller.rules.pipeline import Counted, counting_cookie
from controller.rules.tags import GATEWAY_MAC, NatPool
from controller.status import PacketDescription, Traffic
from controller.telemetry.outcomes import describe
from controller.telemetry.reporting import Reporter, chain_status
from controller.telemetry.tracing import Tracer
from controller.values.network import FrameReceived
from placement.reader import Source, read_sources
from tests.controller.fakes import Runtime, Store, Switch, Worker

HOST_PORT = 1


class World:
    """`links` gives milliseconds by pair of names. The nth node has a host, 10.0.0.n."""

    def __init__(self, directory, links, served: str = "defaults: {cores: 64}") -> None:
        self.directory, self.served = directory, served
        self.now = 1000.0
        self.pool, self.may_borrow, self.algorithm = NatPool(), True, "hca"
        self.bfd = False
        self.prefix_length = 8  # of every host
        self.events, self.agenda, self._order = [], [], itertools.count()
        self.port_numbers = {}
        self.expects_errors = False
        self.sent_to_hosts, self.replayed = [], []
        self.silent = set()
        self.departed = set()  # the MACs of hosts that no longer answer when asked by name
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

    def start(self, listened_seconds: float = 0.0) -> None:
        """Start a controller. All that an earlier one had under way is lost."""
        self.store = Store(self.directory)
        self.planner, self.spare, self.saver = Worker(self), Worker(self), Worker(self)
        self.events, self.agenda, self.woken = [], [], False
        self.runtime.forget_controller()
        workers = self.planner, self.spare, self.saver
        environment = Environment(self.store, self.runtime, *workers, self.wake, lambda: self.now)
        self.loop = Loop(
            environment,
            self.read(self.served),
            self.pool,
            may_borrow=self.may_borrow,
            algorithm=self.algorithm,
            bfd=self.bfd,
            listened_seconds=listened_seconds,
        )
        self.reporter = Reporter("none")
        for switch in self.switches.values():
            switch.drop()
            switch.connect()

    def restart(self) -> None:
        self.store.close()
        self.start()
        self.settle()

    def wake(self) -> None:
        self.woken = True

    def later(self, seconds: float, function, *arguments) -> None:
        heapq.heappush(self.agenda, (self.now + seconds, next(self._order), function, arguments))

    @property
    def deployment(self):
        return self.loop.snapshot.deployment

    def connect(self, node: str) -> None:
        self.switch(node).connect()

    def switch(self, node: str) -> Switch:
        return self.switches[self.dpids[node]]

    def transmit(self, end, data: bytes) -> None:
        if end[1] == HOST_PORT:
            self.sent_to_hosts.append((self.switches[end[0]].name, data))
            asked = frames.read(data)
            if pong := self._pong(data):
                self.from_host(self.switches[end[0]].name, pong)
            by_name = asked and asked.asks and not frames.is_group(asked.destination_mac)
            if by_name and asked.destination_mac not in self.departed:
                node = self.switches[end[0]].name
                self.announce(node, asked.destination_mac, str(asked.destination))
        elif (
            end in self.cables and end not in self.silent and self.switches[end[0]].ports[end[1]].up
        ):
            self.events.append(FrameReceived(*self.cables[end], data, self.now + self.delays[end]))

    def _pong(self, data: bytes) -> bytes | None:
        """A host's answer to a ping over IPv4, if the source is on its link."""
        ping = frames.read(data)
        if (
            frames.eth_type(data) != IPV4
            or data[23] != ICMP
            or ping.destination_mac in self.departed
        ):
            return None
        if ping.source not in ip_network((ping.destination, self.prefix_length), strict=False):
            return None
        return data[6:12] + data[:6] + data[12:26] + data[30:34] + data[26:30] + data[34:]

    def from_host(self, node: str, data: bytes, port: int = HOST_PORT) -> None:
        self.events.append(FrameReceived(self.dpids[node], port, data, self.now))

    def address(self, node: str) -> str:
        return f"10.0.0.{self.dpids[node]}"

    def mac(self, node: str) -> str:
        return f"02:00:00:00:00:{self.dpids[node]:02x}"

    def announce(self, node: str, mac: str = "", address: str = "", port=HOST_PORT) -> None:
        """Gratuitous ARP, from the node's host port unless another is given."""
        packed = ip_address(address or self.address(node)).packed
        question = frames.question(ip_address(packed))
        own, gateway = (
            bytes.fromhex(m.replace(":", "")) for m in (mac or self.mac(node), GATEWAY_MAC)
        )
        self.from_host(node, question[:28].replace(gateway, own) + packed + question[32:], port)

    def set_delay(self, pair, milliseconds: float) -> None:
        self.delays |= dict.fromkeys(self.ends[pair], milliseconds / 1e3)

    def set_link(self, pair, *, up: bool) -> None:
        for dpid, number in self.ends[pair]:
            ports = self.switches[dpid].ports
            ports[number] = ports[number]._replace(up=up)
            self.switches[dpid].tell(PortChanged(self.switches[dpid], ports[number]))

    def step(self) -> None:
        """Do all that takes no time."""
        self.runtime.poll()
        for _ in range(2_000):
            while self.agenda and self.agenda[0][0] <= self.now:
                *_, function, arguments = heapq.heappop(self.agenda)
                function(*arguments)
            self.now += 1e-8
            events, self.events, self.woken = self.events, [], False
            for event in events:
                self.loop.handle(event)
            self.loop.step()
            errors = [each for each in self.loop.snapshot.problems if each.kind == "internal"]
            assert self.expects_errors or not errors
            if not (self.woken or self.events or (self.agenda and self.agenda[0][0] <= self.now)):
                return
        raise AssertionError("the loop spins")

    def run(self, seconds: float) -> None:
        for _ in range(round(seconds / TICK_SECONDS)):
            self.now += TICK_SECONDS + 1e-6
            self.step()

    def until(self, condition, seconds: float = 120) -> float:
        """Run until a condition holds, and give how long that took."""
        began = self.now
        self.step()
        while not condition():
            assert self.now < began + seconds, "it did not come about"
            self.run(TICK_SECONDS)
        return self.now - began

    def settle(self) -> None:
        self.run(0.25)
        self.until(lambda: self.loop.snapshot.settled)

    def status(self):
        return self.reporter.status(self.loop.snapshot, None)

    def chain(self, name: str):
        return chain_status(self.loop.snapshot, self.deployment, name)

    def problems(self) -> list[tuple[str, str]]:
        return [(problem.kind, problem.subject) for problem in self.loop.snapshot.problems]

    def read(self, text: str, base=None):
        return read_sources([Source("test.yaml", text.encode())], base=base, live=True)

    def submit(self, edit) -> Future:
        """Begin a request, without waiting for it."""
        return self.loop.requests.submit(edit)

    def outcome(self, answer: Future):
        self.until(answer.done)
        return describe(answer.result(), lambda _: [])

    def begin_push(self, *chains: dict, dry_run=False, partial=False, **sections) -> Future:
        text = json.dumps({"chains": chains, **sections})
        new = self.read(text, self.deployment.intent.definitions)
        return self.submit(edits.push(new, dry_run=dry_run, partial=partial))

    def push(self, *chains: dict, **options):
        return self.outcome(self.begin_push(*chains, **options))

    def delete(self, *names: str):
        return self.outcome(self.submit(edits.delete(names, dry_run=False)))

    def reload(self, text: str):
        return self.outcome(self.submit(edits.reload(self.read(text))))

    def compiled_afresh(self):
        """The rules and the names of a compiler that has no history but the numbers."""
        installation, view = self.loop.installation, self.deployment.view
        compiler = Compiler(Numbering(installation.numbering.numbers), self.pool)
        compiler.aim(view.fabric, view.dpids, self.deployment.chains, urgent=False)
        compiler.use_loans(self.loop.topology.loans)
        compiler.use_ports(installation.inventory.ports)
        while not compiler.complete:
            compiler.work(10**9, self.now)
        parts = compiler.parts.values()
        return {r for part in parts for r in part.rules}, {n for part in parts for n in part.names}

    def tables(self) -> frozenset:
        return frozenset(
            rule for switch in self.switches.values() for rule in switch.rules.values()
        )

    def tracer(self) -> Tracer:
        """It sees the ports and the instances as they are, whatever the controller has heard."""
        snapshot = self.loop.snapshot
        live_ports = {
            dpid: {number for number, port in switch.ports.items() if port.up}
            for dpid, switch in self.switches.items()
        }
        running = {instance: ports for instance, (_, ports) in self.runtime.running.items()}
        wiring = snapshot.wiring._replace(live_ports=live_ports)
        seen = replace(snapshot, wiring=wiring, ports=snapshot.ports | running)
        return Tracer(seen, lambda dpid: self.switches[dpid].pipeline())

    def trace(self, source: str, target: str, protocol="udp", port=5000, src_port=40_000, dscp=0):
        addresses = self.address(source), self.address(target)
        return self.tracer().packet(PacketDescription(*addresses, protocol, src_port, port, dscp))

    def crossed(self, *arguments, **options) -> list[str] | None:
        """The VNFs that such a packet crosses, or None if it is dropped."""
        trace = self.trace(*arguments, **options)
        return [s.detail for s in trace.steps if s.kind == "vnf"] if trace.delivered else None

    def watch(self, source="A", target="D", **options) -> set:
        """Gathers what such a packet crosses after each rule change from now on. A drop is None."""
        seen = set()

        def look():
            crossed = self.crossed(source, target, **options)
            seen.add(None if crossed is None else "-".join(crossed))

        self.after_each_change = look
        return seen


class Load:
    """Traffic through chains, counted by the rules that the switches really hold for them.

    A count is up to `lag` seconds old, and starts again when its rule is replaced. `readings`
    has the times at which each switch was read.
    """

    def __init__(self, world: World, lag: float = 0.0, seed: int = 0) -> None:
        self.readings = {node: [] for node in world.nodes}
        self._world, self._lag, self._random = world, lag, random.Random(seed)
        self._rates, self._counts = {}, {}
        for switch in world.switches.values():
            switch.read_counters = lambda switch=switch: self._read(switch)

    def send(self, name: str, forward_bps: float, reply_bps: float = 0) -> None:
        """These rates, from now on."""
        for counted, rate in ((Counted.FORWARD, forward_bps), (Counted.REPLY, reply_bps)):
            steps = self._rates.setdefault(counting_cookie(name, counted), [])
            steps.append((self._world.now, rate / 8))

    def _read(self, switch: Switch) -> None:
        now = self._world.now
        self.readings[switch.name].append(now)
        flows = (rule for rule in switch.rules.values() if isinstance(rule, Flow))
        carrying = {flow.cookie: flow for flow in flows if flow.cookie in self._rates}
        counts, until = [], now - self._random.uniform(0, self._lag)
        for cookie, flow in carrying.items():
            steps = itertools.pairwise([*self._rates[cookie], (until, 0)])
            total = sum(rate * max(0, min(end, until) - at) for (at, rate), (end, _) in steps)
            known, zero, last = self._counts.get(cookie, (flow, 0, 0))
            zero = zero if known == flow else last
            self._counts[cookie] = flow, zero, total
            counts.append((flow, Traffic(int(total - zero) // 100, int(total - zero))))
        switch.tell(Counters(switch.dpid, counts, {}, {}))


def chain(name: str, vnfs=("FW",), source="A", target="D", **fields) -> dict:
    usual = {"users": 1, "max_latency": "1s"}
    return {"name": name, "from": source, "to": target, "vnfs": list(vnfs)} | usual | fields


def udp(port, **fields) -> dict:
    return {"protocol": "udp", "dst_port": port, **fields}

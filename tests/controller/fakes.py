"""Switches, a VNF runtime, a store and workers that exist in memory, and can fail or be slow.

Each does its work on the world's agenda, after the loop's step, as the real one does in a thread
or a process of its own.
"""

from concurrent.futures import Executor, Future
from dataclasses import replace

from controller.openflow.events import (
    ArrivalsCounted,
    PortChanged,
    SwitchConnected,
    SwitchDisconnected,
    SwitchReturning,
)
from controller.rules.flows import Action, Flow, Group, Meter
from controller.rules.interpreter import Pipeline, Verdict
from controller.store.sqlite import SqliteStore
from controller.store.state import StoreError
from controller.values.instances import InstancePorts, InstancesReported
from controller.values.network import MAX_METER, Port


class Switch:
    """A `Channel`. As in Open vSwitch, a flow cannot be without the group or meter that it uses.

    It takes `delay` seconds over a batch. While `mute` it answers echoes, and no barrier. One
    that `redials` connects again a second after it is hung up on.
    """

    def __init__(self, world, dpid: int, name: str) -> None:
        self.world, self.dpid, self.name = world, dpid, name
        self.rules, self.ports = {}, {}
        self.delay, self.mute, self.redials = 0.0, False, False
        self.max_meter = MAX_METER
        self.limits = {}  # the most flows, by table
        self.connected = self.heard = False
        self._owed, self._free_at, self._pipeline = [], 0.0, None

    def add_port(self, number: int, name: str = "eth") -> Port:
        mac = "06:" + (self.dpid << 16 | number).to_bytes(5).hex(":")
        self.ports[number] = Port(number, name, mac, True)
        return self.ports[number]

    def pipeline(self) -> Pipeline:
        if self._pipeline is None or self._pipeline[0] != self.rules:
            self._pipeline = dict(self.rules), _CachingPipeline(self.rules.values())
        return self._pipeline[1]

    def tell(self, event) -> None:
        if self.connected and self.heard:
            self.world.events.append(event)

    def connect(self) -> None:
        if self.connected:
            return
        self.connected = self.heard = True
        self.tell(SwitchReturning(self.dpid))

        def announce():
            rules, ports = frozenset(self.rules.values()), tuple(self.ports.values())
            if not self.mute:
                self.tell(SwitchConnected(self, self.name, ports, self.max_meter, rules))

        self._exchange([], announce)

    def ignore(self) -> None:
        self.heard = False

    def close(self) -> None:
        self.drop()
        self.world.events.append(SwitchDisconnected(self))
        if self.redials:
            self.world.later(1, self.connect)

    def drop(self) -> None:
        """What it has not yet done of a batch is lost with the connection."""
        owed, self._owed, self.connected, self._free_at = self._owed, [], False, 0.0
        for answer in owed:
            answer.set_exception(ConnectionError("disconnected"))

    def modify(self, changes):
        refused = []
        return self._exchange([(self._apply, c, refused) for c in changes], lambda: refused)

    def read_rules(self):
        return self._exchange([], lambda: frozenset(self.rules.values()))

    def count_flows(self):
        return self._exchange([], lambda: sum(isinstance(r, Flow) for r in self.rules.values()))

    def read_counters(self):
        pass

    def count_arrivals(self, port):
        self.tell(ArrivalsCounted(self.dpid, port, self.arrived_bytes(port), self.world.now))

    def arrived_bytes(self, port) -> int:
        return 0

    def echo(self):
        answer = Future()
        answer.set_result(self.world.echo_seconds())
        return answer

    def send_frames(self, outgoing):
        for actions, data in outgoing:
            self.world.transmit((self.dpid, actions[-1].value), data)

    def replay(self, port, data):
        self.world.replayed.append((self.dpid, port, data))

    def _exchange(self, steps, result) -> Future:
        answer, now = Future(), self.world.now
        if not self.connected:
            answer.set_exception(ConnectionError("disconnected"))
            return answer
        self._owed.append(answer)

        def do(function, *arguments):
            if not answer.done():
                function(*arguments)

        def finish():
            value = result()
            if not self.mute:
                self._owed.remove(answer)
                answer.set_result(value)

        start, seconds = max(0.0, self._free_at - now), self.delay if steps else 0.0
        for index, step in enumerate(steps, start=1):
            self.world.later(start + seconds * (index / len(steps)), do, *step)
        self.world.later(start + seconds, do, finish)
        self._free_at = now + start + seconds + (1e-9 if start or seconds else 0)
        return answer

    def _apply(self, change, refused) -> None:
        command, rule = change
        if command == "delete":
            self.remove(rule)
        elif reason := self._objection(command, rule):
            refused.append((rule, reason))
        else:
            self.rules[rule.key] = rule
        self.world.after_each_change()

    def remove(self, rule) -> None:
        self.rules.pop(rule.key, None)
        if not isinstance(rule, Flow):
            for key in [key for key, other in self.rules.items() if rule.key in _uses(other)]:
                del self.rules[key]

    def _objection(self, command, rule) -> str | None:
        if self.world.refuses(rule):
            return "table full"
        if isinstance(rule, Meter) and rule.id > self.max_meter:
            return "invalid meter"
        if not isinstance(rule, Flow):
            return None if (rule.key in self.rules) == (command == "replace") else "wrong command"
        if not self.rules.keys() >= _uses(rule):
            return "no such group or meter"
        if rule.table in self.limits and rule.key not in self.rules:
            return "table full" if self.flows_in(rule.table) >= self.limits[rule.table] else None
        return None

    def flows_in(self, table) -> int:
        return sum(isinstance(rule, Flow) and rule.table == table for rule in self.rules.values())


class _CachingPipeline(Pipeline):
    """Tests trace the same packets after each rule change, which leaves most switches alone."""

    def __init__(self, rules) -> None:
        super().__init__(rules)
        self._verdicts = {}

    def process(self, packet, in_port, live_ports) -> Verdict:
        key = tuple(packet.items()), in_port, frozenset(live_ports)
        if (verdict := self._verdicts.get(key)) is None:
            verdict = self._verdicts[key] = super().process(packet, in_port, live_ports)
        outputs = [(port, dict(sent)) for port, sent in verdict.outputs]  # callers edit them
        return replace(verdict, outputs=outputs)


def _uses(rule) -> set:
    """The keys of a flow's groups and meter."""
    if not isinstance(rule, Flow):
        return set()
    groups = (a.value for a in rule.actions if isinstance(a, Action) and a.kind == "group")
    keys = {Group(rule.dpid, group, ()).key for group in groups}
    return keys | {Meter(rule.dpid, rule.meter, "packets", 0, 0).key} if rule.meter else keys


class Runtime:
    """An `InstanceHost`. `fails` and `start_seconds` are asked about each spec."""

    def __init__(self, world) -> None:
        self.world = world
        self.running = {}  # the spec and the ports of each instance
        self.started = []
        self.fails = lambda spec: False
        self.start_seconds = lambda spec: 0.0
        self.forget_seconds = 0.0
        self._wanted, self._ready_at, self._cleared_at, self._reported = None, {}, {}, None
        self.connections = set()  # each slot that has any, with its instance
        self.copy_seconds, self._copied_at = 0.0, {}

    def forget_controller(self) -> None:
        self._wanted = self._reported = None
        self._copied_at = {}
        for key, (spec, ports) in self.running.items():  # no record says which slots it had
            self.running[key] = replace(spec, nat_slots=frozenset()), ports

    def want(self, revision, specs) -> None:
        self._wanted = revision, specs
        self.world.later(0, self.poll)

    def want_bfd(self, links) -> None:
        self.bfd_links = links

    def owns_port(self, name):
        return name == "vnf"

    def poll(self) -> None:
        if self._wanted is None:
            return
        (revision, specs), now = self._wanted, self.world.now
        for instance, (spec, _) in list(self.running.items()):
            new = specs.get(instance)
            if new is None or self.fails(new) or new.definition.kind != spec.definition.kind:
                self._stop(instance)
            else:
                freed = spec.nat_slots - new.nat_slots
                self.connections -= {(slot, instance) for slot in freed}
                self._cleared_at |= dict.fromkeys(freed, now + self.forget_seconds)
        self._ready_at = {key: time for key, time in self._ready_at.items() if key in specs}
        answers = {key: answer for key, spec in specs.items() if (answer := self._answer(spec))}
        clearing = frozenset(slot for slot, time in self._cleared_at.items() if time > now)
        pairs = {(slot, old, key) for key, spec in specs.items() for slot, old in spec.mirrors}
        self._copied_at = {p: self._copied_at.get(p, now + self.copy_seconds) for p in pairs}
        copying = frozenset(pair[0] for pair, time in self._copied_at.items() if time > now)
        for slot, old, new in pairs:
            if slot not in copying and (slot, old) in self.connections and slot not in clearing:
                self.connections.add((slot, new))
        busy = len(answers) < len(specs)
        report = InstancesReported(revision, answers, clearing, busy, copying=copying)
        if report != self._reported:
            self._reported = report
            self.world.events.append(report)

    def _answer(self, spec):
        for declared in spec.definition.instances:
            if declared.node == spec.id.node:
                return InstancePorts(declared.inside_port, declared.outside_port)
        if spec.id in self.running:
            self.running[spec.id] = spec, self.running[spec.id][1]
            return self.running[spec.id][1]
        now = self.world.now
        if self._ready_at.setdefault(spec.id, now + self.start_seconds(spec)) > now:
            return None
        return "it crashed" if self.fails(spec) else self._start(spec)

    def _start(self, spec):
        switch, numbers = self.world.switches[spec.dpid], self.world.port_numbers
        # As in the real runtime, an instance that starts again has the same ports.
        inside = numbers.setdefault(spec.id, 100 + 2 * len(numbers))
        self.running[spec.id] = spec, InstancePorts(inside, inside + 1)
        self.started.append(spec.id)
        del self._ready_at[spec.id]
        for port in (inside, inside + 1):
            switch.tell(PortChanged(switch, switch.add_port(port, "vnf")))
        return self.running[spec.id][1]

    def _stop(self, instance) -> None:
        spec, ports = self.running.pop(instance)
        self.connections = {each for each in self.connections if each[1] != instance}
        switch = self.world.switches[spec.dpid]
        for port in ports:
            switch.tell(PortChanged(switch, switch.ports.pop(port), removed=True))


class Store(SqliteStore):
    """The real store, on a disk that may be `full`."""

    full = False

    def save(self, *state) -> None:
        # SQLite then fails each write, and rolls the transaction back.
        self._db.execute(f"PRAGMA query_only = {self.full:d}")
        self._db.execute("PRAGMA synchronous = OFF")
        try:
            super().save(*state)
        except StoreError as error:
            raise StoreError(f"{error} (the disk is full)") from error


class Worker(Executor):
    """Runs calls in order, each after `seconds`."""

    def __init__(self, world) -> None:
        self.world, self.seconds, self.calls = world, 0.0, 0
        self._free_at = 0.0

    def submit(self, function, *arguments) -> Future:
        result = Future()

        def run():
            try:
                result.set_result(function(*arguments))
            except Exception as error:
                result.set_exception(error)

        self.calls += 1
        wait = max(0.0, self._free_at - self.world.now) + self.seconds
        self._free_at = self.world.now + wait + (1e-9 if wait else 0)
        self.world.later(wait, run)
        return result

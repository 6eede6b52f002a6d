"""A random history of requests and faults, watched after every single rule change."""

import random
import re
from contextlib import suppress

from controller.control import edits
from controller.rules.flows import VLAN_PRESENT
from controller.rules.pipeline import ARRIVED_LABEL, Table
from controller.rules.transport import Hop
from controller.service import RequestError
from controller.status import PacketDescription
from controller.telemetry.reporting import is_in_force
from tests.controller.conftest import LINKS
from tests.controller.simulation import World, chain, udp

# Each chain has its own VNFs, so what a packet crossed says which chain took it. They overlap,
# and the more specific come first.
CHAINS = {
    "port": (("A", "D"), udp(5000), [["FW"], ["NAT", "FW"], ["FW", "FW"]]),
    "range": (("A", "D"), udp("4096-6143"), [["TM"], ["TM", "NAT"]]),
    "all": (("A", "D"), {}, [["IDPS"], ["IDPS", "IDPS"]]),
    "host": (("10.0.0.2", "F"), {}, [["WOC"], ["NAT", "WOC"]]),
    "other": (("E", "C"), udp(7), [["VOC"]]),
}
PACKETS = {
    ("A", "D", 5000): ["port", "range", "all"],
    ("A", "D", 5001): ["range", "all"],
    ("A", "D", 9): ["all"],
    ("B", "F", 9): ["host"],
    ("E", "C", 7): ["other"],
}


def taker(packet, definitions) -> str | None:
    """The chain that must take a packet, by the manual and not by the controller's code."""
    candidates = [name for name in PACKETS[packet] if name in definitions]
    return max(candidates, key=lambda name: definitions[name]["priority"], default=None)


class History:
    """`in_play` are the sets of definitions that the switches may still hold something of."""

    def __init__(self, world: World, seed: int) -> None:
        self.world, self.rng = world, random.Random(seed)
        self.definitions = {}
        self.in_play = [{}]
        self.request = None
        self.unsaved = []
        self.changes_seen = 0
        self.rebooted = set()
        self.flapping = set()
        for switch in world.switches.values():
            switch.redials = True
        world.after_each_change = self.watch

    def play(self, events: int) -> None:
        """Make things happen, mend everything, and require the tables of a fresh compilation."""
        world, rng = self.world, self.rng
        kinds = [self.push] * 8 + [self.delete, self.link, self.link, self.mend, self.mend]
        kinds += [self.refuse, self.fill_table, self.delay, self.mute, self.flap, self.reboot]
        kinds += [self.preview, self.fill_disk, self.slow_down, self.break_vnf, self.crash]
        for _ in range(events):
            rng.choice(kinds)()
            for _ in range(rng.choice([0, 1, 4, 20, 70])):
                world.run(0.05)
                self.keep_books()
        self.mend()
        for link in LINKS:
            world.set_link(link, up=True)
        world.until(self.is_whole, 200)
        self.check_the_end()

    def is_whole(self) -> bool:
        self.keep_books()
        status = self.world.status()
        serving = all(each.state == "active" for each in status.chains)
        whole = all(link.up for link in status.links) and len(status.hosts) == 6
        return status.settled and serving and whole and not (status.problems or self.request)

    def check_the_end(self) -> None:
        world = self.world
        assert (
            world.tables(),
            world.loop.installation.numbering.numbers.keys(),
        ) == world.compiled_afresh()
        assert world.runtime.running.keys() == world.deployment.loads.instances.keys()
        for packet in PACKETS:
            name = taker(packet, self.definitions)
            assert self.crossed(packet) == (tuple(self.definitions[name]["vnfs"]) if name else ())
        world.restart()
        assert world.status().activity.rule_changes == 0
        assert world.deployment.chains.keys() == self.definitions.keys()

    def watch(self) -> None:
        self.changes_seen += 1
        self.check_packets()
        self.check_active_chains()

    def check_packets(self) -> None:
        tracer = self.world.tracer()
        for packet in PACKETS:
            crossed = self.crossed(packet, tracer)
            assert crossed is None or crossed in self.allowed(packet), f"{packet} skips its chain"

    def allowed(self, packet) -> set[tuple[str, ...]]:
        """Each version in play of each chain that took the packet before, or takes it now."""
        takers = {taker(packet, definitions) for definitions in self.in_play}
        versions = {tuple(d[name]["vnfs"]) for d in self.in_play for name in takers & d.keys()}
        return versions | {()} if None in takers else versions

    def check_active_chains(self) -> None:
        snapshot, parts = self.world.loop.snapshot, self.world.loop.installation.compiler.parts
        for name, plan in snapshot.deployment.chains.items():
            if not (plan.placed and is_in_force(snapshot, name)):
                continue
            part = parts["chain", name]
            if self.rebooted.isdisjoint(part.crosses):
                held = {dpid: self.world.switches[dpid].rules for dpid in part.crosses}
                assert all(held[rule.dpid].get(rule.key) == rule for rule in part.rules), name
                for hop in (key for key in part.needs if isinstance(key, Hop)):
                    label = dict(parts[hop].rules[-1].match)
                    assert self.follow(label, hop.path) == hop.path, f"{name} lacks its path"

    def follow(self, packet, path) -> tuple[int, ...]:
        """The switches that a labelled packet crosses, by the rules that they hold."""
        way = [path[0]]
        while packet["vlan_vid"] != ARRIVED_LABEL | VLAN_PRESENT and len(way) <= len(path):
            held = self.world.switches[way[-1]].rules
            rule = held.get((way[-1], Table.TRANSIT, 1, tuple(packet.items())))
            if rule is None:
                return ()
            label, output = held[way[-1], "group", rule.actions[0].value].buckets[0].actions
            packet = {"vlan_vid": label.value}
            way.append(self.world.cables[way[-1], output.value][0])
        return tuple(way)

    def crossed(self, packet, tracer=None) -> tuple[str, ...] | None:
        *ends, port = packet
        description = PacketDescription(*map(self.world.address, ends), "udp", 40_000, port)
        with suppress(RequestError):  # the sender's switch is lost
            trace = (tracer or self.world.tracer()).packet(description)
            assert "loop" not in (trace.reason or "")
            if trace.delivered:
                return tuple(step.detail for step in trace.steps if step.kind == "vnf")
        return None

    def keep_books(self) -> None:
        """Once every switch has confirmed all, only the present definitions are allowed."""
        world = self.world
        snapshot = world.loop.snapshot
        assert world.status().chains == tuple(map(world.chain, world.deployment.intent.chains))
        for dpid, switch in world.switches.items():
            if dpid in snapshot.channels and switch.connected and snapshot.ready:
                self.rebooted.discard(dpid)
            if dpid in self.flapping and switch.connected and self.rng.random() < 0.05:
                switch.close()
        if self.request and self.request[0].done():
            (answer, proposed), self.request = self.request, None
            if not answer.exception() and answer.result().applied:
                self.definitions = proposed
            elif answer.exception():
                assert re.match("nothing changed|the change was refused", str(answer.exception()))
                self.unsaved.append(proposed)  # it may be on the disk until the next save
        if snapshot.settled and not snapshot.problems:
            self.unsaved = []
        everywhere = len(snapshot.deployment.view.fabric.switches) == len(world.switches)
        if snapshot.ready and everywhere and not (self.request or snapshot.unconfirmed):
            self.in_play = [self.definitions]

    def propose(self, definitions, begin) -> None:
        if self.request is None:
            self.in_play.append(definitions)
            self.request = begin(), definitions

    def push(self) -> None:
        rng, entries = self.rng, {}
        for name in rng.sample(sorted(CHAINS), rng.choice([1, 1, 2, 3])):
            ends, match, versions = CHAINS[name]
            fields = {"priority": rng.choice([0, 0, 1, 2, 3]), "symmetric": rng.random() < 0.8}
            if rng.random() < 0.3:
                fields |= {"police": True, "bandwidth_per_user": "1Mbps"}
            entries[name] = chain(name, rng.choice(versions), *ends, match=match, **fields)
        moved = {rng.choice(["NAT", "FW", "TM", "IDPS"]): {"nodes": rng.sample("ABCDEF", 2)}}
        options = {"partial": rng.random() < 0.5, "vnfs": moved if rng.random() < 0.4 else {}}
        proposed = self.definitions | entries
        self.propose(proposed, lambda: self.world.begin_push(*entries.values(), **options))

    def preview(self) -> None:
        """It changes nothing, but has a request that waits for a late switch give way."""
        self.world.begin_push(chain("preview", source="C"), dry_run=True)

    def delete(self) -> None:
        if self.definitions:
            name = self.rng.choice(sorted(self.definitions))
            rest = {key: entry for key, entry in self.definitions.items() if key != name}
            self.propose(rest, lambda: self.world.submit(edits.delete([name], dry_run=False)))

    def crash(self) -> None:
        """The controller is killed. A request that was under way may have been stored."""
        world, request, self.request = self.world, self.request, None
        world.store.close()
        world.start()
        stored = {
            name: (list(each.vnfs), each.priority)
            for name, each in world.deployment.intent.chains.items()
        }
        for candidate in (self.definitions, *(request[1:] if request else ()), *self.unsaved):
            if stored == {name: (d["vnfs"], d["priority"]) for name, d in candidate.items()}:
                self.definitions = candidate
                self.in_play.append(candidate)
                return
        raise AssertionError("an acknowledged change is not in the store")

    def link(self) -> None:
        link = self.rng.choice(sorted(LINKS))
        if self.rng.random() < 0.3:
            self.world.silent.add(self.world.ends[link][0])
        else:
            self.world.set_link(link, up=self.rng.random() < 0.4)

    def some_switch(self):
        return self.world.switch(self.rng.choice(self.world.nodes))

    def refuse(self) -> None:
        dpid, table = self.some_switch().dpid, self.rng.choice([5, 5, 7, 8, 9, None])
        chance, rng = self.rng.choice([0.3, 1]), self.rng
        self.world.refuses = lambda rule: (
            rule.dpid == dpid and getattr(rule, "table", None) == table and rng.random() < chance
        )

    def fill_table(self) -> None:
        switch = self.world.switch(self.rng.choice("AD"))
        switch.limits[Table.CLASSIFIER] = switch.flows_in(Table.CLASSIFIER) + self.rng.randrange(4)

    def delay(self) -> None:
        self.some_switch().delay = self.rng.choice([0.1, 0.4, 2.5, 7])

    def mute(self) -> None:
        self.some_switch().mute = True

    def flap(self) -> None:
        self.flapping.add(self.some_switch().dpid)

    def reboot(self) -> None:
        """A switch comes back empty. Until the controller has heard of it, it cannot know."""
        switch = self.some_switch()
        switch.close()
        switch.rules.clear()
        self.rebooted.add(switch.dpid)

    def fill_disk(self) -> None:
        self.world.store.full = True

    def slow_down(self) -> None:
        world, seconds = self.world, self.rng.choice([0.1, 1, 3])
        worker = self.rng.choice([world.planner, world.saver, None])
        if worker:
            worker.seconds = seconds
        else:
            world.runtime.start_seconds, world.runtime.forget_seconds = lambda _: seconds, seconds

    def break_vnf(self) -> None:
        culprit = self.rng.choice([*"ABCDEF", "NAT", "FW", "TM"])
        self.world.runtime.fails = lambda spec: culprit in spec.id

    def mend(self) -> None:
        world = self.world
        world.refuses = world.runtime.fails = lambda _: False
        world.runtime.start_seconds, world.store.full = lambda _: 0, False
        world.planner.seconds = world.saver.seconds = world.runtime.forget_seconds = 0
        world.silent.clear()
        self.flapping.clear()
        for switch in world.switches.values():
            if switch.mute:
                switch.close()
            switch.delay, switch.mute, switch.limits = 0, False, {}

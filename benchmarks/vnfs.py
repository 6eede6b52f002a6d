"""What instances cost: starting, resizing and polling them, and a frame's time in each kind.

Needs root. It runs itself again inside a sandbox that has its own Open vSwitch.
"""

import itertools
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from benchmarks.figures import Figure, report, timed
from chainloom.lab.openvswitch import start_daemons
from chainloom.lab.sandbox import Sandbox
from controller.rules import tags
from controller.settings import Settings
from controller.values.instances import InstanceId, InstanceSpec
from controller.vnf import open_runtime
from controller.vnf.names import Names
from controller.vnf.ovs import OpenVSwitch
from controller.vnf.runtime import Runtime
from placement.definitions import Definitions

BUILT_IN = ("NAT", "FW", "TM", "IDPS", "WOC", "VOC")
BRIDGES = 10
FRAMES = 200
CONNECTIONS = 40_000


def instances(count: int) -> list[InstanceSpec]:
    definitions = Definitions()
    everywhere = [(vnf, dpid) for dpid in range(1, BRIDGES + 1) for vnf in BUILT_IN]
    return [
        InstanceSpec(InstanceId(vnf, f"s{dpid}"), dpid, definitions.vnf(vnf), 10**9)
        for vnf, dpid in everywhere[:count]
    ]


def milliseconds(action: Callable[[], object]) -> float:
    return timed(action)[0] * 1000


def ensure_ms(runtime: Runtime, specs: Sequence[InstanceSpec]) -> float:
    def ensure() -> None:
        if failures := [a for a in runtime.ensure(specs).values() if isinstance(a, str)]:
            raise SystemExit(failures[0])

    return milliseconds(ensure)


def changes(settings: Settings) -> Iterator[Figure]:
    runtime = open_runtime(settings)
    specs = instances(60)
    resized = {spec.id: replace(spec, nanocores=10**8) for spec in specs}

    def with_slots(count: int) -> list[InstanceSpec]:
        return [replace(specs[0], nat_slots=frozenset(range(1, 50 * count, 50))), *specs[1:]]

    rounds = [
        {
            "start 15": ensure_ms(runtime, instances(15)),
            "stop 15": ensure_ms(runtime, ()),
            "start 60": ensure_ms(runtime, specs),
            "adopt 60": ensure_ms(open_runtime(settings), specs),
            "resize 60": ensure_ms(runtime, list(resized.values())),
            "poll 60": milliseconds(lambda: runtime.reconcile(resized, lambda: None, poll=True)),
            "add 1,000 NAT slots": ensure_ms(runtime, with_slots(1000)),
            "add one more": ensure_ms(runtime, with_slots(1001)),
            "release one": ensure_ms(runtime, with_slots(1000)),
            "stop 60": ensure_ms(runtime, ()),
        }
        for _ in range(5)
    ]
    for step in rounds[0]:
        yield Figure(f"Instances: {step}", min(each[step] for each in rounds), "ms")


def full_size_frame(source_port: int = 4000) -> bytes:
    macs = tags.slot_mac(1) + tags.ServiceTag(1, False, 0).mac
    start = struct.pack("!BBHIBB", 0x45, 0, 1500, 0, 64, socket.IPPROTO_UDP)
    addresses = bytes([10, 0, 0, 1, 10, 0, 0, 2])
    checksum = (-int.from_bytes(start + addresses) % 0xFFFF).to_bytes(2)
    udp = struct.pack("!HHHH", source_port, 5000, 1480, 0) + (b"Some plain text. " * 99)[:1472]
    return bytes.fromhex(macs.replace(":", "") + "0800") + start + checksum + addresses + udp


def forgetting(settings: Settings) -> Iterator[Figure]:
    """Release a busy NAT slot, while another thread notes how late it wakes."""
    runtime, [nat] = open_runtime(settings), instances(1)
    # Too many to flush one by one, they take the same way as on a kernel without that flush.
    for label, slots in (("a slot", [1]), ("1,000 slots", range(1, 1001))):
        ensure_ms(runtime, [replace(nat, nat_slots=frozenset(slots))])
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
            sender.bind((Names(settings.state_dir).of(nat.id).inside_port, 0))
            for port in range(1024, 1024 + CONNECTIONS):
                sender.send(full_size_frame(port))
        if len(runtime.connections(nat.id)) != CONNECTIONS:
            raise SystemExit("the NAT did not track every connection")
        with ThreadPoolExecutor(1) as pool:
            release, naps = pool.submit(ensure_ms, runtime, [nat]), [1.0]
            while not release.done():
                naps.append(milliseconds(lambda: time.sleep(0.001)))
        yield Figure(f"Release {label} with {CONNECTIONS:,} connections", release.result(), "ms")
        yield Figure("  the longest delay to another thread", max(naps) - 1, "ms")
    runtime.ensure(())


def frame_microseconds(entrance: str, way_out: str) -> float:
    """The kernel carries a frame through the instance before `send` returns."""
    frame = full_size_frame()
    arrived = Path(f"/sys/class/net/{way_out}/statistics/rx_packets")
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
        sender.bind((entrance, 0))
        runs = [
            milliseconds(lambda: [sender.send(frame) for _ in range(FRAMES)]) for _ in range(100)
        ]
    if int(arrived.read_text()) != len(runs) * FRAMES:
        raise SystemExit("frames were lost")
    return min(runs) * 1000 / FRAMES


def frames(settings: Settings) -> Iterator[Figure]:
    specs = {spec.id.vnf: spec for spec in instances(5)}
    many = {"signatures": tuple(f"ATTACK-{number}" for number in range(20))}
    specs["IDPS, 20 signatures"] = replace(
        specs["IDPS"],
        id=InstanceId("many", "s1"),
        definition=specs["IDPS"].definition.model_copy(update=many),
    )
    runtime, switch = open_runtime(settings), OpenVSwitch()
    ensure_ms(runtime, list(specs.values()))
    ports = {label: Names(settings.state_dir).of(spec.id).ports for label, spec in specs.items()}
    switch.refresh()
    switch.detach([port for pair in ports.values() for port in pair])
    costs = {label: frame_microseconds(*pair) for label, pair in ports.items()}
    plain = costs.pop("WOC")
    yield Figure("A full-size frame through plain forwarding", plain, "µs")
    for label, cost in costs.items():
        yield Figure(f"{label}, against plain forwarding", cost / plain, "times")
    runtime.ensure(())


def main() -> None:
    if state_dir := sys.argv[1:]:
        settings = Settings(Path(*state_dir))
        report(itertools.chain(changes(settings), frames(settings), forgetting(settings)))
    with Sandbox() as sandbox:
        start_daemons(sandbox)
        for dpid in range(1, BRIDGES + 1):
            options = "datapath_type=netdev", f"other-config:datapath-id={dpid:016x}"
            bridge = ("set", "bridge", f"s{dpid}", "fail_mode=secure", *options)
            sandbox.run("ovs-vsctl", "add-br", f"s{dpid}", "--", *bridge)
        inside = sandbox.popen(
            [sys.executable, "-m", "benchmarks.vnfs", sandbox.directory / "state"]
        )
        raise SystemExit(inside.wait())


if __name__ == "__main__":
    main()

"""Real faults that must not stall the controller, for the benchmarks and the tests alike.

    A - B - C - D      Host hn is on the nth node. The watched chain takes the top row, and goes
    |           |      by E when a link there fails. Nothing that it needs is on F.
    +---- E ----+
          |
          F

Each fault is a context manager that lasts as long as its block.
"""

import errno
import json
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress

from chainloom.lab.emulation import Lab
from chainloom.lab.errors import LabError, wait_for
from chainloom.lab.layout import OPENFLOW_PORT
from controller.status import Outcome

FIRST_PATH, DETOUR = tuple("ABCD"), tuple("AED")
ELSEWHERE = "F"
WATCHED_PORT = 5000
SLOW_VNFS = tuple(f"Slow{number}" for number in range(24))
_CONNECTED_SECONDS = 1  # and Open vSwitch waits as long before it connects again
_HEADER_BYTES = 8
_FLOWS_REQUEST = 18, b"\x00\x01"  # OFPT_MULTIPART_REQUEST, OFPMP_FLOW
_LONGEST_FLAPPING_SECONDS = 300
_LATENCIES_MS = {"AB": 1, "BC": 1, "CD": 1, "AE": 5, "ED": 5, "EF": 1}

# The links are bare veth pairs, and only the controller is told of latencies.
_NODES = {"defaults": {"cores": 64}, "nodes": list("ABCDEF")}
NETWORK = json.dumps({**_NODES, "links": [{"between": list(ends)} for ends in _LATENCIES_MS]})


def served(**more_vnfs: object) -> str:
    """The file that the controller follows in this network: latencies, and where VNFs run."""
    # A program that passes no probe is waited for as long as any is: 3 s.
    slow = {"cores_per_user": 0.01, "command": ["sleep", "600"], "nodes": [ELSEWHERE]}
    vnfs = {"FW": {"nodes": ["A"]}, "TM": {"nodes": ["D"]}, **dict.fromkeys(SLOW_VNFS, slow)}
    links = [{"between": list(ends), "latency": ms} for ends, ms in _LATENCIES_MS.items()]
    return json.dumps({**_NODES, "links": links, "vnfs": vnfs | more_vnfs})


def udp_chain(name: str, vnfs: Sequence[str], ends: str, port: int | str) -> dict[str, object]:
    """A chain with an easy bound between two nodes, such as "AD", for a UDP port or range."""
    source, target = tuple(ends)
    match = {"protocol": "udp", "dst_port": port}
    demand = {"users": 1, "max_latency": "1s", "match": match}
    return {"name": name, "from": source, "to": target, "vnfs": vnfs, **demand}


WATCHED = udp_chain("watched", ["FW", "TM"], "AD", WATCHED_PORT)


def mount_small_disk(lab: Lab) -> None:
    """Before a lab starts, give its state directory a file system that `full_disk` may fill."""
    state_dir = lab.controller.state_dir
    state_dir.mkdir()
    lab.sandbox.run("mount", "-t", "tmpfs", "-o", "size=16m,mode=700", "tmpfs", state_dir)


@contextmanager
def full_disk(lab: Lab) -> Iterator[None]:
    """Leave no free block in the state directory that `mount_small_disk` made."""
    state_dir = lab.sandbox.reach(lab.controller.state_dir)
    if not state_dir.is_mount():
        raise LabError("the state directory is on the machine's own disk, which must not be filled")
    ballast = state_dir / "ballast"
    try:
        with ballast.open("wb", buffering=0) as file:
            while True:
                file.write(bytes(1 << 16))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    try:
        yield
    finally:
        ballast.unlink()


@contextmanager
def flapping_switch(lab: Lab, *, read_back: bool = False) -> Iterator[None]:
    """F connects every 2 s, through a relay that hangs up after 1 s. Enters after the first time.

    Unless `read_back`, it drops before it has told the controller what flows it holds.
    """
    dropped = threading.Event()

    def flap(ending: threading.Event) -> None:
        deadline = time.monotonic() + _LONGEST_FLAPPING_SECONDS
        while not ending.is_set() and time.monotonic() < deadline:
            if select.select([listener], [], [], 0.1)[0]:
                with listener.accept()[0] as switch, lab.sandbox.socket() as controller:
                    controller.connect(("127.0.0.1", OPENFLOW_PORT))
                    with suppress(ConnectionError):
                        _relay_briefly(switch, controller, read_back)
                dropped.set()

    def aim_at(port: int) -> None:
        bridge = lab.layout.switch(ELSEWHERE).bridge
        lab.vsctl("set", "controller", bridge, f'target="tcp:127.0.0.1:{port}"')

    with lab.sandbox.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        with _meanwhile(flap) as flapping:
            aim_at(listener.getsockname()[1])
            try:
                wait_for(lambda: flapping.done() or dropped.is_set(), "the switch to drop")
                yield
            finally:
                aim_at(OPENFLOW_PORT)


def _relay_briefly(switch: socket.socket, controller: socket.socket, read_back: bool) -> None:
    """Pass OpenFlow messages on. Without `read_back`, none from the request for flows onwards."""
    deadline, withholding = time.monotonic() + _CONNECTED_SECONDS, False
    for end in (switch, controller):
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while (left := deadline - time.monotonic()) > 0:
        for end in select.select([switch, controller], [], [], left)[0]:
            header = end.recv(_HEADER_BYTES, socket.MSG_WAITALL)
            if len(header) < _HEADER_BYTES:
                return
            length = int.from_bytes(header[2:4]) - _HEADER_BYTES
            body = end.recv(length, socket.MSG_WAITALL)
            withholding |= not read_back and (header[1], body[:2]) == _FLOWS_REQUEST
            if end is switch:
                controller.sendall(header + body)
            elif not withholding:
                switch.sendall(header + body)


@contextmanager
def slow_pushes(lab: Lab, most: int = len(SLOW_VNFS)) -> Iterator[list[Outcome]]:
    """Push chains one after another, each with a program of its own that takes 3 s to be ready.

    Enters once the first program runs, and gives the outcomes as they come.
    """
    outcomes: list[Outcome] = []

    def push(ending: threading.Event) -> None:
        for port, vnf in enumerate(SLOW_VNFS[:most], start=6000):
            if ending.is_set():
                return
            chain = udp_chain(vnf.lower(), [vnf], "EF", port)
            outcomes.append(lab.client.apply_text(json.dumps({"chains": [chain]})))
            if not outcomes[-1].ok:
                raise LabError(f"the push of a slow program failed: {outcomes[-1]}")

    def begun() -> bool:
        return SLOW_VNFS[0] in lab.sandbox.run("ip", "netns", "list")

    with _meanwhile(push) as pushing:
        wait_for(lambda: pushing.done() or begun(), "the first slow program")
        yield outcomes


@contextmanager
def _meanwhile(work: Callable[[threading.Event], None]) -> Iterator[Future[None]]:
    """Run `work` on a thread. Leaving sets its event, waits for it, and raises what it raised."""
    ending = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work, ending)
        try:
            yield running
        finally:
            ending.set()
        running.result()

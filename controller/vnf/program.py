"""A user's program, between an instance's two interfaces.

The program is the child of a keeper, a shell that outlives the controller. When the program
ends, the keeper notes its status and takes both interfaces down, so whatever it leaves behind
forwards nothing, even with no controller running.
"""

import os
import signal
import socket
import struct
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from controller.rules import tags
from controller.vnf.cgroups import Cgroups
from controller.vnf.names import INSIDE, OUTSIDE, InstanceNames
from controller.vnf.records import Files, Process, Record

# The user's words are arguments, never part of the script. The keeper first waits for a line,
# so nothing runs that the controller has not recorded.
_KEEPER = f"""
read -r _ || exit
status_file=$1
shift
ip link set lo up
exec 2> /dev/null
(exec "$@") < /dev/null 2>&1
echo $? > "$status_file"
ip link set {INSIDE} down
ip link set {OUTSIDE} down
kill -KILL 0
"""
_READY_SECONDS = 3.0
_STOP_SECONDS = 1.0
_POLL_SECONDS = 0.01
_MAX_LOG_BYTES = 1 << 20
_ETHERTYPE_IPV4 = 0x0800


class Program:
    """The program of one instance, whichever controller started it."""

    def __init__(self, names: InstanceNames, files: Files, cgroups: Cgroups) -> None:
        self._names = names
        self._files = files
        self._cgroups = cgroups
        self._child: subprocess.Popen[bytes] | None = None

    def start(
        self,
        argv: Sequence[str],
        directory: str | None,
        variables: Mapping[str, str],
        record: Record,
    ) -> None:
        """Returns once the program forwards, has ended, or has had fair time to get ready."""
        launcher = ["ip", "netns", "exec", self._names.namespace]
        with self._files.log.open("ab") as log:
            log.truncate(0)
            self._child = subprocess.Popen(
                [*launcher, "sh", "-c", _KEEPER, "chainloom", self._files.exit_status, *argv],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd=directory,
                env={**os.environ, **variables},
                start_new_session=True,
            )
        assert self._child.stdin
        with suppress(BrokenPipeError), self._child.stdin as go_ahead:
            pid = self._child.pid
            record.keeper = Process(pid=pid, start_ticks=_start_ticks(pid) or 0)
            self._files.save(record)
            self._cgroups.add(self._names.namespace, pid)
            go_ahead.write(b"\n")
        self._await_forwarding(record.keeper)

    def fault(self, keeper: Process) -> str | None:
        """How the program ended and what it said last; None while it runs."""
        if not self._files.exit_status.exists() and _start_ticks(keeper.pid) == keeper.start_ticks:
            return None
        return f"its program {self._ending()}{self._last_words()}"

    def trim_log(self) -> None:
        """Keep the newer part of a long log. The program appends, so it needs no telling."""
        with suppress(OSError):
            if self._files.log.stat().st_size > _MAX_LOG_BYTES:
                self._files.log.write_bytes(_tail(self._files.log, _MAX_LOG_BYTES // 4))

    def stop(self, record: Record | None) -> None:
        """End the program and all that it started: politely, and then not."""
        group = self._names.namespace

        def processes() -> set[int]:
            return self._cgroups.members(group) | (_session(record) if record else set())

        self._cgroups.limit(group, None)
        for request in (signal.SIGTERM, signal.SIGKILL):
            for pid in processes():
                with suppress(ProcessLookupError):
                    os.kill(pid, request)
            if _wait_until(lambda: not processes(), _STOP_SECONDS):
                break
        if self._child:
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(_STOP_SECONDS)
        self._cgroups.remove(group)

    def _await_forwarding(self, keeper: Process | None) -> None:
        """Probe through the program before the switch is attached. It may drop probes."""
        with (
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender,
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as receiver,
        ):
            receiver.bind((self._names.outside_port, _ETHERTYPE_IPV4))
            receiver.setblocking(False)

            def settled() -> bool:
                with suppress(OSError):  # nothing came yet, or the keeper cut the link
                    sender.sendto(_probe_frame(), (self._names.inside_port, _ETHERTYPE_IPV4))
                    return bool(receiver.recv(1))
                return keeper is None or self.fault(keeper) is not None

            _wait_until(settled, _READY_SECONDS)

    def _ending(self) -> str:
        try:
            status = int(self._files.exit_status.read_text())
        except (OSError, ValueError):
            return "was killed"
        if status - 128 in signal.valid_signals():
            return f"was ended by signal {status - 128}"
        return f"exited with status {status}"

    def _last_words(self) -> str:
        try:
            lines = _tail(self._files.log, 2000).decode(errors="replace").strip().splitlines()
        except OSError:
            return ""
        words = "".join(c if c.isprintable() else " " for c in lines[-1]) if lines else ""
        return f": {words[:200]}" if words else ""


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _tail(path: Path, length: int) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - length))
        return file.read(length)


def _start_ticks(pid: int) -> int | None:
    """When a process started; None if it has ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return None
    return int(fields[19]) if fields and fields[0] not in b"ZX" else None


def _session(record: Record) -> set[int]:
    """The keeper's session. The namespace proves that its id has not gone to a stranger."""
    if record.keeper is None:
        return set()
    members = set()
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError):
            if (
                os.getsid(pid) == record.keeper.pid
                and os.stat(f"/proc/{pid}/ns/net").st_ino == record.namespace_inode
            ):
                members.add(pid)
    return members


def _probe_frame() -> bytes:
    """An empty UDP probe, tagged as a frame in a chain is."""
    macs = tags.slot_mac(1) + tags.ServiceTag(route=0, reply=False, position=0).mac
    addresses = tags.PROBE_SOURCE.packed + tags.PROBE_DESTINATION.packed
    start = struct.pack("!BBHIBB", 0x45, 0, 28, 0, 64, socket.IPPROTO_UDP)
    checksum = -int.from_bytes(start + addresses) % 0xFFFF
    udp = struct.pack("!HHHH", tags.PROBE_PORT, tags.PROBE_PORT, 8, 0)
    ethernet = bytes.fromhex(macs.replace(":", "")) + _ETHERTYPE_IPV4.to_bytes(2)
    return ethernet + start + checksum.to_bytes(2) + addresses + udp

"""A user's program, in the namespace of an instance or of one of its cells.

The program is the child of a keeper, a shell that outlives the controller. When the program
ends, the keeper notes its status and takes both interfaces down, so whatever it leaves behind
forwards nothing, even with no controller running. Its output goes through a pipe to a second
shell, the scribe, so that a full disk costs it lines of its log and never fails its writes.
"""

import math
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from controller.discovery.frames import Signer, Stamp
from controller.rules import tags
from controller.values.instances import InstanceSpec
from controller.vnf import containers
from controller.vnf.cgroups import Cgroups
from controller.vnf.last_words import last_words
from controller.vnf.names import INSIDE, OUTSIDE
from controller.vnf.namespaces import Namespace
from controller.vnf.netfilter import rules
from controller.vnf.records import Process
from controller.vnf.tools import InstanceError

# The user's words are arguments, never part of the script. The keeper first waits for a line,
# so nothing runs that the controller has not recorded. It stays on when a router's set-up is done,
# but not if the cell's note says that it was ready before: that program was meant to go on.
_KEEPER = f"""
read -r _ || exit
status_file=$1 may_finish=$2
shift 2
ip link set lo up
exec 2> /dev/null
(exec "$@") < /dev/null 2>&1
status=$?
[ "$status$may_finish" = 0yes ] && ! grep -q '"ready":true' /sys/class/net/lo/ifalias &&
    exec sleep infinity
echo $status > "$status_file"
ip link set {INSIDE} down
ip link set {OUTSIDE} down
kill -KILL 0
"""
# While the log takes nothing, output is thrown away, a second at a time. The scribe waits for a
# line as the keeper does, and ends when the last writer has.
_SCRIBE = """
trap '' TERM
read -r _ || exit
until cat >> "$1"; do
    timeout --foreground --signal KILL 1 cat > /dev/null && exit
done
"""
_READY_SECONDS = 3.0
_SET_UP_SECONDS = 20.0
_ENGINE_SECONDS = 60.0  # for starting a container, or for noticing its end
_STOP_SECONDS = 1.0
_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.01, 0.05
_MAX_LOG_BYTES = 1 << 20
_LAST_WORDS_BYTES = 1 << 14
_ETHERTYPE_IPV4 = 0x0800
_LISTENING = "0A"  # a socket's state in /proc/net/tcp


class Program:
    """Starts, watches and stops the program in one namespace, whichever controller started it.

    Its files are in `directory`. The programs of an instance's cells share its cgroup, `group`.
    """

    def __init__(self, namespace: Namespace, directory: Path, group: str, cgroups: Cgroups) -> None:
        self._namespace, self._group, self._cgroups = namespace, group, cgroups
        self._directory = directory
        self._exit_status = directory / f"{namespace.name}.exit"
        self._log = directory / f"{namespace.name}.log"
        self._children: list[subprocess.Popen[bytes]] = []  # the scribe, and then the keeper
        self._started_at = 0.0
        self._container: containers.Container | None = None

    def start(
        self, spec: InstanceSpec, variables: Mapping[str, str], record: Callable[[Process], None]
    ) -> None:
        """Start it, once its keeper has been passed to `record`."""
        vnf = spec.definition
        variables = {"CHAINLOOM_VNF": spec.id.vnf, "CHAINLOOM_NODE": spec.id.node, **variables}
        launcher = ["ip", "netns", "exec", self._namespace.name, "sh", "-c", _KEEPER, "chainloom"]
        may_finish = "yes" if vnf.attachment == "routed" else "no"
        command, self._container = vnf.command or (), None
        if vnf.image:
            self._container = containers.prepare(vnf, variables, self._namespace, self._directory)
            command = self._container.command
        scribe = self._start_scribe()
        assert scribe.stdin
        with scribe.stdin as output:
            keeper = subprocess.Popen(
                [*launcher, self._exit_status, may_finish, *command],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=vnf.directory,
                env={**os.environ, **variables},
                start_new_session=True,
            )
        self._children.append(keeper)
        assert keeper.stdin
        with suppress(BrokenPipeError), keeper.stdin as go_ahead:
            record(Process(pid=keeper.pid, start_ticks=_start_ticks(keeper.pid) or 0))
            self._cgroups.add(self._group, keeper.pid)
            go_ahead.write(b"\n")
        self._started_at = time.monotonic()

    def await_start(self) -> None:
        """Wait until a container's program has begun. Its time to get ready counts from then."""
        if container := self._container:
            self._await_engine(container.runs)
            self._started_at = time.monotonic()
            if container.has_daemon:
                self._cgroups.gather(self._group, self._namespace.processes)

    def await_readiness(self, is_ready: Callable[[], bool]) -> None:
        """Wait until it shows this sign, has ended, or has had fair time to get ready."""
        scribe, keeper = self._children
        patience = self._started_at + _READY_SECONDS - time.monotonic()
        settled = _wait_until(lambda: is_ready() or keeper.poll() is not None, patience)
        if self._container and not settled:  # it may have failed, with the engine yet to say so
            self._await_engine(self._container.runs)
        if keeper.poll() is not None:  # its last words may still be in the pipe
            _wait_until(lambda: scribe.poll() is not None, _STOP_SECONDS)

    def await_set_up(self) -> None:
        """Wait until a router's program has ended, or has made rules and then let them rest."""
        keeper, seen, changed_at = self._children[-1], rules.UNTOUCHED, math.inf

        def is_done() -> bool:
            nonlocal seen, changed_at
            if self.has_finished() or keeper.poll() is not None:
                return True
            if (generation := rules.generation(self._namespace)) != seen:
                seen, changed_at = generation, time.monotonic()
            return time.monotonic() > changed_at + _READY_SECONDS

        if not _wait_until(is_done, _SET_UP_SECONDS):
            raise InstanceError(
                f"in {_SET_UP_SECONDS:g} s its program has neither ended nor settled on nftables "
                f"rules; let it end once the router is set up{self._last_words()}"
            )
        self.await_readiness(lambda: True)

    def await_forwarding(self, ports: tuple[str, str]) -> None:
        """Probe through the program before the switch is attached. It may drop probes."""
        with (
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender,
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as receiver,
        ):
            receiver.bind((ports[1], _ETHERTYPE_IPV4))
            receiver.setblocking(False)
            probe = _probe_frame()

            def forwards() -> bool:
                with suppress(OSError):  # nothing came yet, or the keeper cut the link
                    sender.sendto(probe, (ports[0], _ETHERTYPE_IPV4))
                    return bool(receiver.recv(1))
                return False

            self.await_readiness(forwards)

    def has_finished(self) -> bool:
        """Whether a router's program, just started, has ended well."""
        with suppress(OSError):
            return Path(f"/proc/{self._children[-1].pid}/comm").read_text() == "sleep\n"
        return False

    def listens(self) -> bool:
        """Whether the program, just started, takes TCP connections."""
        sockets = self._sockets("tcp") + self._sockets("tcp6")
        return any(line.split()[3] == _LISTENING for line in sockets)

    def captures(self) -> bool:
        """Whether the program, just started, has a packet socket that takes frames."""
        return any(line.split()[5] == "1" for line in self._sockets("packet"))

    def fault(self, keeper: Process, *, cut_off: bool) -> str | None:
        """How the program ended and why, by its log; None while it runs.

        An exit status counts only once the links are `cut_off`. It may be an earlier run's, on
        a disk from which nothing can be deleted.
        """
        noted = cut_off and os.path.exists(self._exit_status)
        if not noted and _start_ticks(keeper.pid) == keeper.start_ticks:
            return None
        return f"its program {self._ending()}{self._last_words()}"

    def trim_log(self) -> None:
        """Keep the newer part of a long log. The program appends, so it needs no telling."""
        with suppress(OSError):
            if self._log.stat().st_size > _MAX_LOG_BYTES:
                self._log.write_bytes(_tail(self._log, _MAX_LOG_BYTES // 4))

    def stop(self, keeper: Process | None, namespace_inode: int | None, *, keep_log: bool) -> None:
        """End the program and all that it started: politely, and then not."""
        shares_group = self._group != self._namespace.name

        def processes() -> set[int]:
            members = self._cgroups.members(self._group)
            if shares_group:
                members = {pid for pid in members if _is_in(pid, namespace_inode)}
            return members | (_session(keeper, namespace_inode) if keeper else set())

        self._cgroups.limit(self._group, None)
        for request in (signal.SIGTERM, signal.SIGKILL):
            for pid in processes():
                with suppress(ProcessLookupError):
                    os.kill(pid, request)
            if _wait_until(lambda: not processes(), _STOP_SECONDS):
                break
        while self._children:
            with suppress(subprocess.TimeoutExpired):
                self._children.pop().wait(_STOP_SECONDS)
        containers.remove(self._namespace, self._directory)
        self._cgroups.remove(self._group)
        for path in [self._exit_status] if keep_log else [self._exit_status, self._log]:
            with suppress(OSError):
                path.unlink()

    def _await_engine(self, condition: Callable[[], bool]) -> None:
        """Wait for this, or until the engine has passed on the program's end."""
        keeper = self._children[-1]
        if not _wait_until(
            lambda: condition() or self.has_finished() or keeper.poll() is not None, _ENGINE_SECONDS
        ):
            cause = f"its container engine did not respond in {_ENGINE_SECONDS:g} s"
            raise InstanceError(cause + self._last_words())

    def _sockets(self, family: str) -> list[str]:
        with suppress(OSError), self._namespace.entered():
            return Path("/proc/thread-self/net", family).read_text().splitlines()
        return []

    def _start_scribe(self) -> subprocess.Popen[bytes]:
        with suppress(OSError):
            self._log.write_bytes(b"")
        scribe = subprocess.Popen(
            ["sh", "-c", _SCRIBE, "chainloom-log", self._log],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd="/",
            start_new_session=True,
        )
        self._children.append(scribe)
        self._cgroups.add(self._group, scribe.pid, quietly=True)
        assert scribe.stdin
        scribe.stdin.write(b"\n")
        return scribe

    def _ending(self) -> str:
        try:
            status = int(self._exit_status.read_text())
        except OSError:
            return "was killed"
        except ValueError:  # the disk had no room for the status
            return "ended"
        if status - 128 in signal.valid_signals():
            return f"was ended by signal {status - 128}"
        if status == 0:  # as the first process of a daemon does, once it has forked
            return "exited with status 0, but must stay in the foreground and not become a daemon"
        return f"exited with status {status}"

    def _last_words(self) -> str:
        try:
            words = last_words(_tail(self._log, _LAST_WORDS_BYTES).decode(errors="replace"))
        except OSError:
            return ""
        return f": {words}; see {self._log}" if words else ""


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    deadline, pause = time.monotonic() + seconds, _FIRST_POLL_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
        pause = min(1.2 * pause, _LONGEST_POLL_SECONDS)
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


def _session(keeper: Process, namespace_inode: int | None) -> set[int]:
    """The keeper's session. The namespace proves that its id has not gone to a stranger."""
    members = set()
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError):
            if os.getsid(pid) == keeper.pid and _is_in(pid, namespace_inode):
                members.add(pid)
    return members


def _is_in(pid: int, namespace_inode: int | None) -> bool:
    try:
        return os.stat(f"/proc/{pid}/ns/net").st_ino == namespace_inode
    except OSError:
        return False


def _probe_frame() -> bytes:
    """A latency probe, tagged as a frame in a chain is. No controller has its key."""
    macs = tags.slot_mac(1) + tags.ServiceTag(route=0, reply=False, position=0).mac
    header = bytes.fromhex(macs.replace(":", ""))
    return header + Signer().probe(Stamp(0, 0, 0.0))[len(header) :]

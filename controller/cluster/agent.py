"""One server's agent: it announces the server, and runs the instances that the leader orders.

It stops nothing because etcd or the leader is away, and touches nothing before it has orders.
"""

import logging
import secrets
import socket
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from controller.cluster import keys
from controller.cluster.etcd import Etcd, EtcdError, EtcdRefusalError, Item
from controller.cluster.following import Follower
from controller.cluster.keys import Orders, Report, Standing
from controller.cluster.lease import Lease
from controller.intent.files import FileWatcher
from controller.store.sqlite import lock_directory
from controller.store.tables import cause_of
from controller.values.instances import InstanceId, InstanceSpec, InstancesReported, Peer
from controller.vnf.mirroring.serving import PeerServer
from controller.vnf.netns import NetnsRuntime
from controller.vnf.ovs import LARGEST_MTU, OpenVSwitch
from controller.vnf.port_watch import PortWatch
from controller.vnf.runtime import Progress, Specs
from controller.vnf.supervisor import Supervisor
from controller.vnf.tunnels import Tunnels
from placement.definitions import Definitions

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.25


@dataclass(frozen=True, slots=True)
class AgentSettings:
    """What `chainloom agent` was told. Only its `files` may name programs to run."""

    name: str
    state_dir: Path
    nanocores: int
    files: Sequence[Path] = ()
    stop_instances_on_exit: bool = False


class _Task(NamedTuple):
    """What the supervisor was told as its `revision`, for the orders in `item`."""

    revision: int
    item: Item
    orders: Orders
    own: Definitions
    specs: Specs
    refused: dict[InstanceId, str]
    is_final: bool


class Agent:
    """`run` works until `stop` is called. Other agents reach it on `listener`, at `host`."""

    def __init__(
        self, settings: AgentSettings, etcd: Etcd, listener: socket.socket, host: str
    ) -> None:
        self._settings, self._etcd = settings, etcd
        self._woken, self._stopping = threading.Event(), threading.Event()
        self._files = FileWatcher(settings.files)
        self._own = self._files.read()
        self._peer = Peer(host, listener.getsockname()[1], secrets.token_hex(16))
        self._peers = PeerServer(listener, self._peer.key)
        self._switch, self._ports = OpenVSwitch(), PortWatch(settings.state_dir, Tunnels())
        self._running: tuple[NetnsRuntime, Supervisor] | None = None
        self._task: _Task | None = None
        self._heard: InstancesReported | None = None
        self._dpids: tuple[int, ...] = ()
        self._standing, self._is_recalled = Standing(), True
        self._published: Report | None = None
        self._complaint: str | None = None

    def run(self) -> None:
        """Raises RequestError or OSError if it cannot start."""
        with ExitStack() as cleanup:
            cleanup.enter_context(lock_directory(self._settings.state_dir))
            self._follower = Follower(self._etcd, self._key(), self._woken.set)
            cleanup.callback(self._follower.close)
            self._lease = Lease(self._etcd, self._woken.set)
            cleanup.callback(self._lease.close)
            cleanup.callback(self._switch.close)
            for part in (self._ports, self._peers):
                part.start()
                cleanup.callback(part.stop)
            following = self._take_files, self._stopping
            threading.Thread(target=self._files.follow, args=following, daemon=True).start()
            cleanup.callback(self._leave)
            while not self._stopping.is_set():
                self._step()
                self._woken.wait(_LOOK_SECONDS)
                self._woken.clear()

    def stop(self) -> None:
        """For any thread, or a signal handler."""
        self._stopping.set()

    def _step(self) -> None:
        items, lease, complaint = self._follower.items, self._lease.id, None
        presence = items.get(self._key(keys.PRESENCE))
        try:
            if presence and presence.value != self._peer.key.encode():
                complaint = f"waiting for another agent called {self._settings.name} to end"
            else:
                if self._published is None and self._task is None:
                    self._recall(items.get(self._key(keys.REPORT)))
                complaint = self._obey(items.get(self._key(keys.ORDERS)))
                # What an earlier agent saw may have gone with a reboot.
                if lease and not (self._task and self._is_recalled):
                    self._publish(presence, lease)
        except EtcdError as error:
            # The lease has said so, if etcd is away.
            complaint = str(error) if isinstance(error, EtcdRefusalError) else self._complaint
        if complaint and complaint != self._complaint:
            log.warning("%s", complaint)
        self._complaint = complaint

    def _recall(self, item: Item | None) -> None:
        """Go on from the last report of an earlier agent on this server."""
        if item:
            with suppress(ValidationError):
                report = Report.model_validate_json(item.value)
                self._dpids, self._standing = report.dpids, report.standing
                self._ports.host_mtu = self._ports.host_mtu or report.host_mtu

    def _obey(self, item: Item | None) -> str | None:
        """Pass new orders to the supervisor, and take up what it says. Gives any complaint."""
        task, heard, own = self._task, self._heard, self._own
        answered = task is not None and heard is not None and heard.revision == task.revision
        if task and heard and answered and task.is_final:
            progress = Progress(*(getattr(heard, name) for name in Progress._fields))
            progress = progress._replace(answers={**heard.answers, **task.refused})
            self._standing = Standing.of(task.item.revision, task.orders, progress)
            self._is_recalled = False
        if item is None or (task and not task.is_final and not answered):
            return None
        if task and task.is_final and task.item == item and task.own is own:
            return None
        try:
            orders = Orders.model_validate_json(item.value)
        except ValidationError as error:
            return f"ignoring orders that cannot be read: {cause_of(error)}"
        specs, refused = vetted(orders, own, self._settings.name)
        if task is None:
            specs = _with_released_slots(specs, self._standing)
        else:
            specs = {k: task.specs[k] if task.specs.get(k) == s else s for k, s in specs.items()}
        revision = task.revision + 1 if task else 1
        self._supervisor_for(orders).want(revision, specs)
        self._task = _Task(revision, item, orders, own, specs, refused, is_final=task is not None)
        return None

    def _supervisor_for(self, orders: Orders) -> Supervisor:
        last = self._task.orders if self._task else orders
        changed = (last.nat_pool, last.emulate_costs) != (orders.nat_pool, orders.emulate_costs)
        if self._running and changed:
            self._running[1].stop(remove_instances=False)
        if self._running is None or changed:
            directory = self._settings.state_dir
            runtime = NetnsRuntime(directory, orders.nat_pool, emulate_costs=orders.emulate_costs)
            self._running = runtime, Supervisor(runtime, self._hear, self._ports)
            self._peers.runtime = runtime
            self._running[1].start()
        runtime, supervisor = self._running
        runtime.expect_mtu(orders.host_mtu)
        self._ports.far_host_mtu = orders.host_mtu
        self._ports.want_bfd(orders.bfd_links)
        return supervisor

    def _publish(self, presence: Item | None, lease: int) -> None:
        self._switch.look()
        if not self._switch.unreachable:  # switches forward without their database
            # A database that has restarted lacks the datapath ids for a moment.
            in_use = {spec.dpid for spec in self._task.orders.specs} if self._task else set()
            self._dpids = tuple(sorted(in_use.union(self._switch.layout.controlled)))
        report = Report(
            dpids=self._dpids,
            nanocores=self._settings.nanocores,
            host_mtu=min(self._ports.host_mtu, LARGEST_MTU),
            peer=self._peer,
            standing=self._standing,
        )
        etcd, key = self._etcd, self._key(keys.PRESENCE)
        items = self._follower.items
        written = items.get(report_key := self._key(keys.REPORT))
        is_present = presence is not None and presence.lease == lease
        if is_present and written and report == self._published:
            return
        self._published = None  # a write that fails may have been made
        conditions = [etcd.is_still(key, presence), etcd.is_still(report_key, written)]
        operations = [etcd.put(report_key, report.encode())]
        if not is_present:
            operations.append(etcd.put(key, self._peer.key.encode(), lease))
        if etcd.transact(conditions, operations):
            self._published = report
            if not is_present:
                switches = ", ".join(f"{dpid:x}" for dpid in self._dpids) or "none yet"
                log.info("announced as %s; datapath ids: %s", self._settings.name, switches)

    def _leave(self) -> None:
        remove, etcd = self._settings.stop_instances_on_exit, self._etcd
        if self._running:
            self._running[1].stop(remove_instances=remove)
        if remove:
            is_ours = etcd.has(self._key(keys.PRESENCE), self._peer.key.encode())
            with suppress(EtcdError):
                etcd.transact([is_ours], [etcd.delete(self._key())])

    def _hear(self, report: InstancesReported) -> None:
        self._heard = report
        self._woken.set()

    def _take_files(self, own: Definitions) -> None:
        self._own = own
        self._woken.set()

    def _key(self, key: str = "") -> str:
        return keys.of_agent(self._settings.name, key)


def vetted(orders: Orders, own: Definitions, agent: str) -> tuple[Specs, dict[InstanceId, str]]:
    """The instances that may run, each program as the agent's `own` files give it, and the rest.

    Programs run as root, so etcd gets to say only which of those is wanted.
    """
    specs, refused = {}, {}
    for key, spec in orders.by_instance.items():
        vnf = own.vnf(key.vnf) if key.vnf in own.vnfs else None
        if not spec.definition.is_program and spec.definition.attachment == "wire":
            specs[key] = spec
        elif vnf and vnf.is_program:
            program = {"command": vnf.command, "image": vnf.image, "directory": vnf.directory}
            specs[key] = replace(spec, definition=spec.definition.model_copy(update=program))
        else:
            refused[key] = f"the files of agent {agent} give no command or image for {key.vnf}"
    return specs, refused


def _with_released_slots(specs: Specs, last: Standing) -> Specs:
    """A runtime forgets a slot's connections when it sees it go. So a new one is first given it."""

    def before(spec: InstanceSpec) -> InstanceSpec:
        old = earlier.get(spec.id)
        if old is None or spec.definition.has_cells:  # it stops the cells that it finds unwanted
            return spec
        return replace(spec, nat_slots=spec.nat_slots | old.nat_slots | last.clearing)

    earlier = last.orders.by_instance
    return {key: before(spec) for key, spec in specs.items()}

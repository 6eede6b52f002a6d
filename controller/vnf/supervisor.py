"""The thread between the control loop and a runtime, so that the loop never waits for a VNF."""

import logging
import threading
import time
from collections.abc import Callable, Collection

from controller.values.instances import (
    Connection,
    InstanceId,
    InstancesReported,
)
from controller.values.network import BfdLink
from controller.vnf.port_watch import PortWatch
from controller.vnf.runtime import Progress, Runtime, Specs
from controller.vnf.tools import explain

POLL_SECONDS = 0.2

logger = logging.getLogger(__name__)


class Supervisor:
    """Keeps the wanted instances running, and reports their whole state whenever it changes.

    It restarts what died and retries what failed without being asked, but touches nothing
    before the first `want`. `report` is called from its own thread. Reports also carry the
    faults that `ports` has found.
    """

    def __init__(
        self,
        runtime: Runtime,
        report: Callable[[InstancesReported], None],
        ports: PortWatch | None = None,
    ) -> None:
        self._runtime = runtime
        self._report = report
        self._ports = ports
        self._thread = threading.Thread(target=self._run, name="vnf-supervisor", daemon=True)
        self._woken = threading.Event()
        self._stopping = False
        self._wanted: tuple[int, Specs] | None = None
        self._reported: InstancesReported | None = None
        self._last_step: tuple[Specs, Progress] = ({}, Progress({}))
        self._logged: str | None = None

    def start(self) -> None:
        """Start the thread."""
        self._thread.start()

    def alive(self) -> bool:
        """Whether the thread runs."""
        return self._thread.is_alive()

    def stop(self, *, remove_instances: bool) -> None:
        """End the thread and wait for the work that has begun. No report follows."""
        self._stopping = True
        self._woken.set()
        if self.alive():
            self._thread.join()
        try:
            if remove_instances:
                self._runtime.ensure(())
        finally:
            self._runtime.close()

    def want(self, revision: int, specs: Specs) -> None:
        """Say which instances should run, and return at once. The latest call wins.

        The caller must not change `specs` afterwards, and should keep unchanged specs the
        same objects: only the others are looked at.
        """
        self._wanted = revision, specs
        self._woken.set()

    def want_bfd(self, links: Collection[BfdLink]) -> None:
        """Say which links should run BFD, and return at once."""
        (self._ports or self._runtime).want_bfd(links)
        self._woken.set()

    def owns_port(self, name: str) -> bool:
        """Whether a switch port of this name belongs to an instance. For any thread."""
        return self._runtime.owns_port(name)

    def connections(self, instance: InstanceId) -> list[Connection]:
        """The connections that a NAT instance tracks. For any thread that may wait."""
        return self._runtime.connections(instance)

    def _run(self) -> None:
        poll_at = 0.0
        while True:
            self._woken.wait(max(0.0, poll_at - time.monotonic()))
            self._woken.clear()
            if self._stopping:
                return
            if poll := time.monotonic() >= poll_at:
                poll_at = time.monotonic() + POLL_SECONDS
            if wanted := self._wanted:
                self._send(self._step(*wanted, poll=poll))
            elif (agents := self._runtime.agents()) is not None:
                self._send(InstancesReported(0, {}, agents=agents))

    def _step(self, revision: int, specs: Specs, *, poll: bool) -> InstancesReported:
        try:
            progress = self._runtime.reconcile(specs, self._woken.set, poll=poll)
        except Exception as error:
            self._log("the VNF runtime failed", error)
            before, progress = self._last_step
            progress = progress.carried(before, specs).halted(specs, explain(error))
        else:
            self._last_step = specs, progress
        if self._ports:
            progress = progress._replace(port_faults=self._ports.faults)
        return InstancesReported(revision, *progress)

    def _send(self, report: InstancesReported) -> None:
        if report != self._reported:
            try:
                self._report(report)
            except Exception as error:  # it is sent again after the next step
                self._log("a report on the VNF instances was not taken", error)
            else:
                self._reported = report

    def _log(self, message: str, error: Exception) -> None:
        """An error that comes back at every poll is logged once."""
        if repr(error) != self._logged:
            self._logged = repr(error)
            logger.error(message, exc_info=error)

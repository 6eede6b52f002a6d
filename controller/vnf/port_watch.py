"""The thread that looks after the local switches' ports: it finds their faults, and sets BFD."""

import logging
import os
import threading
import time
from collections.abc import Collection
from contextlib import closing
from pathlib import Path

from controller.values.instances import PortFault
from controller.values.network import BfdLink
from controller.vnf import bfd
from controller.vnf.links import Links, shaped_interfaces
from controller.vnf.names import Names, is_instance_port
from controller.vnf.ovs import Layout, OpenVSwitch
from controller.vnf.port_faults import find_faults, host_mtus
from controller.vnf.tools import InstanceError
from controller.vnf.tunnels import Tunnels

LOOK_SECONDS = 1.0
# A network that is being built has each of these faults for a moment.
SETTLE_SECONDS = 3.0
_STOP_SECONDS = 5.0

logger = logging.getLogger(__name__)


class PortWatch:
    """Keeps `faults` up to date, for any thread. It has none without root or a local switch.

    An agent's checks `tunnels` too, by its own hosts' MTU and by those elsewhere, which it is told.
    """

    def __init__(self, state_dir: Path, tunnels: Tunnels | None = None) -> None:
        self._owner, self._tunnels = Names(state_dir).bfd_owner, tunnels
        self._bfd_links: Collection[BfdLink] | None = None
        self._bfd_set_for: object = None
        self._undoes_bfd = False
        self._thread = threading.Thread(target=self._run, name="port-watch", daemon=True)
        self.faults: tuple[PortFault, ...] = ()
        self.host_mtu = self.far_host_mtu = 0
        self._stopping, self._woken = threading.Event(), threading.Event()
        self._switch = OpenVSwitch()
        self._found: dict[tuple[str, str], PortFault] = {}
        self._since: dict[tuple[str, str], float] = {}
        self._logged: str | None = None

    def start(self) -> None:
        """Start the thread."""
        if os.geteuid() == 0:
            self._thread.start()

    def stop(self, *, undo_bfd: bool = False) -> None:
        """End the thread. Like the switches' rules, BFD stays in place, unless `undo_bfd`."""
        self._undoes_bfd = undo_bfd and bool(self._bfd_links)
        self._stopping.set()
        self._woken.set()
        if self._undoes_bfd and self._thread.is_alive():
            self._thread.join(_STOP_SECONDS)

    def want_bfd(self, links: Collection[BfdLink]) -> None:
        """Run BFD on exactly these links from now on. Until the first call, it stays as it is."""
        if links != self._bfd_links:
            self._bfd_links = links
            self._woken.set()

    def _run(self) -> None:
        with closing(self._switch):
            while self._pause():
                try:
                    self._follow_switch()
                except PermissionError:  # root in name only, as in a container
                    return
                except Exception as error:
                    if repr(error) != self._logged:
                        self._logged = repr(error)
                        logger.exception("the switches' ports could not be checked")
                finally:
                    self.faults, self._since = (), {}
            if self._undoes_bfd:
                self._bfd_links = ()
                self._switch.refresh()
                self._set_bfd()

    def _pause(self) -> bool:
        """Wait until it is time to look again. False if the thread is to end."""
        if not self._stopping.is_set():
            self._woken.wait(LOOK_SECONDS)
        self._woken.clear()
        return not self._stopping.is_set()

    def _follow_switch(self) -> None:
        """Returns once the switch is away, or the thread is to end."""
        self._switch.refresh()
        if self._switch.unreachable:
            return
        layout: Layout | None = None
        names, local, guess = set[str](), {}, 0
        with closing(Links()) as links:
            while not self._switch.unreachable:
                self._set_bfd()
                before, near, layout = layout, links.near, self._switch.layout
                if layout is not before:
                    names = {name for name in layout.ports if not is_instance_port(name)}
                links.refresh(names)
                if layout is not before or links.near is not near:
                    local = find_faults(layout, links.near, links.far_ends)
                    self.host_mtu, guess = host_mtus(layout, links.far_ends)
                self._found, mtu = local, max(self.host_mtu, self.far_host_mtu) or guess
                if self._tunnels and mtu:
                    self._found = local | self._tunnels.find_faults(layout, mtu)
                self._publish(time.monotonic())
                if not self._pause():
                    return
                self._switch.refresh()

    def _set_bfd(self) -> None:
        layout, links = self._switch.layout, self._bfd_links
        shaped = shaped_interfaces() if links else set()
        if links is None or self._bfd_set_for == (state := (layout, links, shaped)):
            return
        is_agent = self._tunnels is not None
        wanted = bfd.wanted_settings(layout, links, shaped, far_ends_too=is_agent)
        try:
            self._switch.change(list(bfd.commands(layout, wanted, self._owner)))
        except InstanceError as error:
            if repr(error) != self._logged:
                self._logged = repr(error)
                logger.error("BFD could not be set: %s", error)
        else:
            self._bfd_set_for = state

    def _publish(self, now: float) -> None:
        self._since = {key: self._since.get(key, now) for key in self._found}
        lasting = (key for key, since in self._since.items() if now - since >= SETTLE_SECONDS)
        self.faults = tuple(self._found[key] for key in lasting)

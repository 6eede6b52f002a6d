"""The bridges and ports of the local Open vSwitch.

It reads the database itself. The `ovs` package, on which `ovsdbapp` builds, parses JSON in
Python unless it is compiled against libopenvswitch. Reading 100 bridges with 600 ports took it
230 ms of the interpreter's time, against 6 ms here, and importing it 0.3 s and 14 MB (ovs 4.0).
"""

import json
import os
import selectors
import socket
import threading
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Any

from controller.values.network import Address
from controller.vnf import tools
from controller.vnf.names import is_instance_port
from controller.vnf.tools import InstanceError

USUAL_MTU = 1500
LARGEST_MTU = 65_535  # of a veth
BFD_OWNER_KEY = "chainloom-bfd"  # in the `external_ids` of an interface whose BFD we have set

_READ_TIMEOUT_SECONDS = 5
_CHANGE_TIMEOUT_SECONDS = 20
# Open vSwitch itself only hands out lower numbers, as do people.
_PORT_NUMBERS = range(32_768, 65_280)
# The userspace datapath forwards nothing while it closes ports, some 12 ms for each.
_REMOVALS_AT_ONCE = 8
# To a spanning tree protocol, an instance's two ports would be a loop to block.
_NO_SPANNING_TREE = "other_config:stp-enable=false", "other_config:rstp-enable=false"
_WATCHED = {
    "Open_vSwitch": {"columns": ["other_config"]},
    "Bridge": {"columns": ["name", "datapath_id", "datapath_type", "ports", "controller"]},
    "Port": {"columns": ["name", "status", "rstp_status"]},
    "Interface": {
        "columns": [
            *("name", "ofport", "error", "type", "options", "mtu", "mtu_request"),
            *("bfd", "bfd_status", "external_ids"),
        ]
    },
}


@dataclass(frozen=True, slots=True)
class Port:
    """A port of a bridge. It has an OpenFlow `number` once the switch has opened it.

    An internal port has an `mtu` only if one was requested: else it follows the bridge's others.
    `stp_state` is given if a spanning tree protocol keeps the port from forwarding. `bfd` has the
    settings of that column, and `bfd_owner` names the controller that made them, if one did.
    """

    bridge: str
    number: int | None
    error: str | None
    mtu: int | None = None
    is_internal: bool = False
    patch_peer: str | None = None
    tunnel_to: Address | None = None
    stp_state: str | None = None
    bfd: Mapping[str, str] = field(default_factory=dict)
    bfd_owner: str | None = None
    bfd_is_down: bool = False


@dataclass(frozen=True, slots=True)
class Layout:
    """Bridge names by datapath id, and ports by name.

    `mtu` is the network's: the largest of any port but instances', and at least the usual one.
    The bridges `without_offloads` pass on a frame with an unfinished checksum as it is.
    `controlled` are the datapath ids of those that have a controller.
    """

    bridges: Mapping[int, list[str]] = field(default_factory=dict)
    ports: Mapping[str, Port] = field(default_factory=dict)
    mtu: int = USUAL_MTU
    without_offloads: Collection[str] = ()
    controlled: Collection[int] = ()

    def dpids_by_bridge(self) -> dict[str, int]:
        """Each bridge's datapath id, by the bridge's name."""
        return {name: dpid for dpid, names in self.bridges.items() for name in names}


class OpenVSwitch:
    """Knows the switch's `layout`, and adds and removes ports, for several threads at once.

    Changes go through ovs-vsctl. Reads use a monitor (RFC 7047), so polling costs nothing.
    """

    def __init__(self) -> None:
        self._path = os.path.join(os.environ.get("OVS_RUNDIR", "/var/run/openvswitch"), "db.sock")
        self._monitor: socket.socket | None = None
        self._reading = threading.RLock()
        self._hung = False
        self._retry: threading.Thread | None = None
        self.layout = Layout()
        self.unreachable: str | None = None

    def refresh(self) -> None:
        """Update `layout`. It stays if the database is away, as switches forward without it."""
        with self._reading:
            if self._monitor is None or _has_news(self._monitor):
                self._disconnect()
                try:
                    self.layout, self.unreachable = _parse(self._subscribe()), None
                    self._hung = False
                except OSError as error:
                    self._disconnect()
                    cause = error.strerror or error
                    self.unreachable = f"Open vSwitch does not answer at {self._path}: {cause}"
                    self._hung = isinstance(error, TimeoutError)

    def look(self) -> None:
        """`refresh`, but in the background once the database has let a read time out."""
        if not self._hung:
            self.refresh()
        elif self._retry is None or not self._retry.is_alive():
            self._retry = threading.Thread(target=self.refresh, name="ovsdb", daemon=True)
            self._retry.start()

    def attach(self, bridges_by_port: Mapping[str, str]) -> None:
        """Add ports to bridges, and wait until the switch has opened them. One call at a time.

        A port's number follows from its name. So a restarted instance gets its numbers back,
        and a rule left over from one instance does not lead into another.
        """
        taken = {(port.bridge, port.number) for port in self.layout.ports.values()}
        commands = []
        for port, bridge in bridges_by_port.items():
            index = zlib.crc32(port.encode())
            while (bridge, number := _PORT_NUMBERS[index % len(_PORT_NUMBERS)]) in taken:
                index += 1
            taken.add((bridge, number))
            request = ["set", "interface", port, f"ofport_request={number}"]
            commands.append(["add-port", bridge, port, *_NO_SPANNING_TREE, "--", *request])
        self.change(commands)

    def detach(self, ports: Collection[str]) -> None:
        """Remove those of these ports that are on a bridge."""
        known = self.layout.ports
        commands = [["--if-exists", "del-port", port] for port in ports if port in known]
        # A pause for several ports would be long enough for BFD to give up on every link.
        at_once = 1 if any(port.bfd for port in known.values()) else _REMOVALS_AT_ONCE
        for start in range(0, len(commands), at_once):
            self.change(commands[start : start + at_once])

    def change(self, commands: list[list[str]]) -> None:
        """Run commands of ovs-vsctl as one transaction, and wait until the switch has followed."""
        if not commands:
            return
        if self.unreachable:
            raise InstanceError(self.unreachable)
        options = [f"--db=unix:{self._path}", f"--timeout={_CHANGE_TIMEOUT_SECONDS}"]
        try:
            tools.run(["ovs-vsctl", *options, *(word for c in commands for word in ("--", *c))])
        finally:
            with self._reading:
                self._disconnect()  # the news may still be on its way
                self.refresh()

    def close(self) -> None:
        """Stop watching until the next `refresh`, unless a read is under way."""
        if self._reading.acquire(blocking=False):
            self._disconnect()
            self._reading.release()

    def _disconnect(self) -> None:
        if self._monitor:
            self._monitor.close()
        self._monitor = None

    def _subscribe(self) -> dict[str, Any]:
        """The watched tables as they are. Anything sent after them means that they changed."""
        self._monitor = monitor = socket.socket(socket.AF_UNIX)
        monitor.settimeout(_READ_TIMEOUT_SECONDS)
        monitor.connect(self._path)
        request = {"id": 0, "method": "monitor", "params": ["Open_vSwitch", None, _WATCHED]}
        monitor.sendall(json.dumps(request).encode())
        received = b""
        while chunk := monitor.recv(1 << 20):
            received += chunk
            text = received.decode(errors="replace")
            try:
                reply, end = json.JSONDecoder().raw_decode(text)
            except ValueError:
                continue  # messages have no framing; this one is not complete yet
            if reply.get("error"):
                raise ConnectionError(reply["error"])
            if text[end:].strip():
                self._disconnect()
            return dict(reply["result"])
        raise ConnectionError("it closed the connection")


def _has_news(monitor: socket.socket) -> bool:
    with selectors.DefaultSelector() as selector:
        selector.register(monitor, selectors.EVENT_READ)
        return bool(selector.select(0))


def _parse(tables: dict[str, Any]) -> Layout:
    def rows(table: str) -> dict[str, Any]:
        return {uuid: change["new"] for uuid, change in tables.get(table, {}).items()}

    port_rows = rows("Port")
    interfaces = {row["name"]: row for row in rows("Interface").values()}
    bridges: dict[int, list[str]] = {}
    ports, controlled = {}, set()
    for bridge in rows("Bridge").values():
        for dpid in _members(bridge["datapath_id"]):
            bridges.setdefault(int(dpid, 16), []).append(bridge["name"])
            if _members(bridge["controller"]):
                controlled.add(int(dpid, 16))
        for _, uuid in _members(bridge["ports"]):
            if interface := interfaces.get(port_rows[uuid]["name"]):
                ports[interface["name"]] = _port(bridge["name"], port_rows[uuid], interface)
    mtus = [port.mtu for name, port in ports.items() if port.mtu and not is_instance_port(name)]
    userspace = {row["name"] for row in rows("Bridge").values() if row["datapath_type"] == "netdev"}
    settings = (dict(row["other_config"][1]) for row in rows("Open_vSwitch").values())
    if any(each.get("userspace-tso-enable", "").lower() == "true" for each in settings):
        userspace.clear()
    return Layout(bridges, ports, min(max([USUAL_MTU, *mtus]), LARGEST_MTU), userspace, controlled)


def _port(bridge: str, port: dict[str, Any], interface: dict[str, Any]) -> Port:
    is_internal, options = interface["type"] == "internal", dict(interface["options"][1])
    tunnel_to = None
    if interface["type"] in ("vxlan", "geneve"):
        with suppress(ValueError):  # flows may choose it
            tunnel_to = ip_address(options.get("remote_ip", ""))
    status = dict(port["status"][1]) | dict(port["rstp_status"][1])
    stp_state = status.get("stp_state") or status.get("rstp_port_state", "").lower()
    return Port(
        bridge,
        number=next((n for n in _members(interface["ofport"]) if n > 0), None),
        error=next(iter(_members(interface["error"])), None),
        mtu=next(iter(_members(interface["mtu_request" if is_internal else "mtu"])), None),
        is_internal=is_internal,
        patch_peer=options.get("peer"),
        tunnel_to=tunnel_to,
        stp_state=None if stp_state in ("", "forwarding", "disabled") else stp_state,
        bfd=dict(interface["bfd"][1]),
        bfd_owner=dict(interface["external_ids"][1]).get(BFD_OWNER_KEY),
        bfd_is_down=dict(interface["bfd_status"][1]).get("forwarding") == "false",
    )


def _members(value: Any) -> list[Any]:
    """The database writes a set of one as its only member."""
    return value[1] if isinstance(value, list) and value[0] == "set" else [value]

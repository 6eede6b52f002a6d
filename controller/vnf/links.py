"""The interfaces of the controller's namespace, and of those that its veths lead into.

It only reads, and holds no namespace open, since that would keep a deleted host alive.
Numbers are those of linux/rtnetlink.h, if_link.h, pkt_sched.h and net_namespace.h.
"""

import errno
import os
import socket
import struct
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import nullcontext, suppress
from typing import NamedTuple

from controller.vnf import interfaces, namespaces
from controller.vnf.netfilter import netlink

_GET_LINK, _GET_ADDRESS, _GET_QDISC, _GET_NAMESPACE_ID = 18, 22, 38, 90
_NAME, _MTU, _PARENT, _MASTER, _INFO, _PARENT_NAMESPACE = 3, 4, 5, 10, 18, 37
_KIND = 1
_NAMESPACE_ID, _NAMESPACE_FILE = 1, 3
_LINK = struct.Struct("=4xiI4x")  # index and flags
_ADDRESS = struct.Struct("=3xBi")  # scope and index
_QDISC = struct.Struct("=4xi12x")  # the interface's index
_QDISC_OPTIONS, _NETEM_OPTIONS_BYTES, _NETEM_RATE = 2, 24, 6
_SHAPERS = {b"tbf\0", b"htb\0", b"hfsc\0", b"cake\0"}
_NAMESPACE_HEADER = bytes(4)
_RUNNING, _SCOPE_LINK = 0x40, 253
_SOL_NETLINK, _LISTEN_TO_ALL_NAMESPACES = 270, 8
_LINK_AND_ADDRESS_NEWS = 0x1 | 0x10 | 0x100


class Interface(NamedTuple):
    """A running interface. A veth has a `peer`: a namespace's id, None for ours, and an index.

    It is a host's if it has an address, or a bridge or VLAN on top of it has. `entry` is the
    command that runs another in its namespace.
    """

    name: str
    mtu: int
    peer: tuple[int | None, int] | None = None
    is_hosts: bool = False
    offloads_checksums: bool = False
    entry: tuple[str, ...] = ()


class Links:
    """Follows the machine's veths by the kernel's news, so that it reads only what has changed.

    `far_ends` has the other end of each veth in `near`. Both are by the near end's name.
    """

    def __init__(self) -> None:
        self.near: Mapping[str, Interface] = {}
        self.far_ends: Mapping[str, Interface] = {}
        self._known: dict[int | None, Mapping[int, Interface]] = {}
        self._names: Collection[str] = ()
        self._news = _connect()
        try:
            self._news.setsockopt(_SOL_NETLINK, _LISTEN_TO_ALL_NAMESPACES, 1)
            self._news.bind((0, _LINK_AND_ADDRESS_NEWS))
            self._news.setblocking(False)
        except OSError:
            self.close()
            raise

    def refresh(self, names: Collection[str]) -> None:
        """Bring these interfaces up to date. If nothing has changed, `near` is the same object."""
        if not self._take_news() and names == self._names:
            return
        if None not in self._known:
            self._known[None] = _read(None, ())
        near = {each.name: each for each in self._known[None].values() if each.name in names}
        peers = {name: each.peer for name, each in near.items() if each.peer}
        wanted = {None, *(namespace for namespace, _ in peers.values())}
        found = _read_namespaces(wanted - self._known.keys()) | self._known
        self._known = {namespace: found.get(namespace, {}) for namespace in wanted}
        ends = ((name, self._known[there].get(index)) for name, (there, index) in peers.items())
        self.near, self.far_ends = near, {name: end for name, end in ends if end}
        self._names = names

    def close(self) -> None:
        """Stop following."""
        self._news.close()

    def _take_news(self) -> bool:
        """Forget the namespaces in which something has changed. True if there were any."""
        before = len(self._known)
        while True:
            try:
                _, origins, _, _ = self._news.recvmsg(1, socket.CMSG_SPACE(4))
            except BlockingIOError:
                return len(self._known) < before or not self._known
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self._known.clear()  # news was lost
            else:
                # Ours is always read again: it can have an id too, and so pass for another.
                there = _number(origins[0][2]) if origins else None
                self._known.pop(there, None)
                self._known.pop(None, None)


def shaped_interfaces() -> set[str]:
    """The interfaces that send at a limited rate, by any of their queueing disciplines."""
    with _connect() as channel:
        qdiscs = _ask(channel, _GET_QDISC, netlink.DUMP, bytes(_QDISC.size))
    indexes = {_QDISC.unpack_from(body)[0] for body in qdiscs if _is_shaper(body)}
    return {name for index, name in socket.if_nameindex() if index in indexes} if indexes else set()


def _is_shaper(qdisc: bytes) -> bool:
    fields = netlink.parse_attributes(qdisc[_QDISC.size :])
    if fields.get(_KIND) != b"netem\0":
        return fields.get(_KIND) in _SHAPERS
    options = netlink.parse_attributes(fields[_QDISC_OPTIONS][_NETEM_OPTIONS_BYTES:])
    return any(options.get(_NETEM_RATE, b"")[:4])


def _connect() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def _ask(channel: socket.socket, kind: int, flags: int, body: bytes) -> list[bytes]:
    channel.send(netlink.packet(kind, flags, body))
    return list(netlink.bodies(channel))


def _number(data: bytes) -> int:
    return int.from_bytes(data, sys.byteorder, signed=True)


def _read(path: str | None, entry: tuple[str, ...]) -> dict[int, Interface]:
    """The running interfaces of the namespace that this file stands for, by their indexes."""
    with namespaces.entered(path) if path else nullcontext():
        channel = _connect()
    with channel:
        addresses = _ask(channel, _GET_ADDRESS, netlink.DUMP, bytes(_ADDRESS.size))
        hosts = {i for scope, i in map(_ADDRESS.unpack_from, addresses) if scope < _SCOPE_LINK}
        found, masters = {}, {}
        for body in _ask(channel, _GET_LINK, netlink.DUMP, bytes(_LINK.size)):
            index, flags = _LINK.unpack_from(body)
            if not flags & _RUNNING:
                continue
            fields = netlink.parse_attributes(body[_LINK.size :])
            parent, there = _number(fields.get(_PARENT, b"")), fields.get(_PARENT_NAMESPACE)
            peer = None
            if netlink.parse_attributes(fields.get(_INFO, b"")).get(_KIND) == b"veth\0":
                peer = _number(there) if there else None, parent
            elif index in hosts and not there:
                hosts.add(parent)
            name = os.fsdecode(fields[_NAME].rstrip(b"\0"))
            found[index] = Interface(name, _number(fields[_MTU]), peer, entry=entry)
            masters[index] = _number(fields.get(_MASTER, b""))
        hosts.discard(0)
        for index, each in found.items():
            if each.peer and (index in hosts or masters[index] in hosts):
                offloads = interfaces.offloads_checksums(channel, each.name)
                found[index] = each._replace(is_hosts=True, offloads_checksums=offloads)
    return found


def _read_namespaces(ids: Collection[int | None]) -> dict[int | None, Mapping[int, Interface]]:
    """Those of these namespaces that can be found, through a name or a process."""
    found: dict[int | None, Mapping[int, Interface]] = {}
    seen = set()
    with _connect() as channel:
        for path, entry in _entrances() if ids else ():
            # A namespace or a process may end at any moment.
            with suppress(OSError), open(path, "rb", buffering=0) as file:
                if (inode := os.fstat(file.fileno()).st_ino) in seen:
                    continue
                seen.add(inode)
                if (namespace := _id_of(channel, file.fileno())) in ids:
                    found[namespace] = _read(f"/proc/self/fd/{file.fileno()}", entry)
            if len(found) == len(ids):
                break
    return found


def _entrances() -> Iterator[tuple[str, tuple[str, ...]]]:
    for name in sorted(namespaces.existing()):
        yield namespaces.Namespace(name).path, ("ip", "netns", "exec", name)
    for pid in sorted(filter(str.isdigit, os.listdir("/proc")), key=int):
        yield f"/proc/{pid}/ns/net", ("nsenter", "-n", "-t", pid)


def _id_of(channel: socket.socket, descriptor: int) -> int:
    which = netlink.attribute(_NAMESPACE_FILE, descriptor.to_bytes(4, sys.byteorder))
    [reply] = _ask(channel, _GET_NAMESPACE_ID, netlink.ACKNOWLEDGE, _NAMESPACE_HEADER + which)
    return _number(netlink.parse_attributes(reply[len(_NAMESPACE_HEADER) :])[_NAMESPACE_ID])

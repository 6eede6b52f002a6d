"""A switch that speaks just enough OpenFlow 1.3 on a loopback socket, with no framework."""

import contextlib
import socket
import struct
import threading

from controller.openflow import packing
from controller.rules.flows import Flow
from controller.rules.pipeline import OWNER_COOKIE

HELLO, ERROR, ECHO, ECHO_REPLY, FEATURES, FEATURES_REPLY = 0, 1, 2, 3, 5, 6
PACKET_IN, FLOW_MOD, MULTIPART, MULTIPART_REPLY, BARRIER, BARRIER_REPLY = 10, 14, 18, 19, 20, 21
DESCRIPTION, FLOWS, GROUPS, PORTS = 0, 1, 7, 13
FULL_TABLE = 99  # it refuses every flow for this table
_HEADER = struct.Struct("!BBHI")


def flow(number: int, table: int = 5, dpid: int = 1) -> Flow:
    return Flow(dpid, table, 1, (("in_port", number),), (), 6, None, None, OWNER_COOKIE)


def as_statistics(rule: Flow) -> bytes:
    """A flow's entry differs from its flow-mod only before the match."""
    packed = packing.add_flow(rule)
    head = struct.pack("!HB9xH10xQQQ", len(packed), rule.table, rule.priority, rule.cookie, 3, 180)
    return head + packed[48:]


class Switch:
    """It lists each of `flows` in a part of its own, after calling `before_part`."""

    def __init__(self, port: int, dpid: int = 1, flows=(), before_part=lambda: None) -> None:
        self.dpid, self.flows, self.before_part = dpid, flows, before_part
        self.received: list[tuple[int, int]] = []  # kind and transaction id
        self.reading = threading.Event()
        self.reading.set()
        self.socket = socket.create_connection(("127.0.0.1", port))
        self._lock = threading.Lock()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.reading.set()
        self._thread.join()
        self.socket.close()

    def send(self, kind: int, xid: int = 0, body: bytes = b"") -> None:
        with self._lock:
            self.socket.sendall(_HEADER.pack(4, kind, 8 + len(body), xid) + body)

    def packet_in(self, frame: bytes, cookie: int = OWNER_COOKIE) -> None:
        head = struct.pack("!IHBBQ", 2**32 - 1, len(frame), 1, 0, cookie)
        from_port_one = struct.pack("!HHII6x", 1, 12, 0x8000_0004, 1)
        self.send(PACKET_IN, 0, head + from_port_one + frame)

    def _run(self) -> None:
        with contextlib.suppress(OSError), self.socket.makefile("rb") as stream:
            self.send(HELLO)
            while len(header := stream.read(8)) == 8:
                _, kind, length, xid = _HEADER.unpack(header)
                self.reading.wait()
                self.received.append((kind, xid))
                self._answer(kind, xid, stream.read(length - 8))

    def _answer(self, kind: int, xid: int, body: bytes) -> None:
        if kind == FEATURES:
            self.send(FEATURES_REPLY, xid, struct.pack("!Q16x", self.dpid))
        elif kind in (ECHO, BARRIER):
            self.send(kind + 1, xid)
        elif kind == FLOW_MOD and body[16] == FULL_TABLE:
            self.send(ERROR, xid, struct.pack("!HH", 5, 1) + bytes(64))
        elif kind == MULTIPART:
            subject = int.from_bytes(body[:2])
            for rule in self.flows if subject == FLOWS else ():
                self.before_part()
                self.send(
                    MULTIPART_REPLY, xid, struct.pack("!HH4x", FLOWS, 1) + as_statistics(rule)
                )
            last = {
                DESCRIPTION: struct.pack("!800x256s", b"s%d" % self.dpid),
                PORTS: struct.pack("!I12x16s32x", 1, b"eth1"),
            }
            self.send(MULTIPART_REPLY, xid, struct.pack("!H6x", subject) + last.get(subject, b""))

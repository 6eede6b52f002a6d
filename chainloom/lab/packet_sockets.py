"""The options of packet sockets that Python lacks, and a reader of their frames."""

import ctypes
import errno
import fcntl
import os
import socket
import struct
from collections.abc import Iterator, Sequence

ETH_P_ALL = 3
SOL_PACKET = 263

_PACKET_STATISTICS = 6
_SO_ATTACH_FILTER = 26
_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")
_NOTE_BYTES = socket.CMSG_SPACE(_TIMESPEC.size)
_SIOCGIFNAME = 0x8910
_IFREQ = struct.Struct("16si20x")  # an interface's name and index
_LINK_ADDRESS = struct.Struct("4xi2xB9x")  # struct sockaddr_ll: interface index and packet type
# struct msghdr: where and how long the address, the vector and the control data are, and flags.
_MESSAGE = struct.Struct("PIPNPNi0P")
_AUXILIARY_BYTES = 20  # struct tpacket_auxdata
# Calls through PyDLL keep the interpreter's lock.
_libc = ctypes.PyDLL(None, use_errno=True)


class Reader:
    """Reads the frames that wait in a socket which has PACKET_AUXDATA set.

    `socket.recvmsg` gives up the interpreter's lock for each frame, so beside busy threads it falls
    seconds behind, and cannot name an interface that has been deleted meanwhile. This reader keeps
    the lock, and remembers the name that each interface had at its first frame.
    """

    def __init__(self, wire: socket.socket, frame_bytes: int) -> None:
        self._wire = wire
        self._names: dict[int, str] = {}
        self._frame = ctypes.create_string_buffer(frame_bytes)
        self._address = ctypes.create_string_buffer(_LINK_ADDRESS.size)
        self._control = ctypes.create_string_buffer(socket.CMSG_SPACE(_AUXILIARY_BYTES))
        self._vector = (ctypes.c_size_t * 2)(ctypes.addressof(self._frame), frame_bytes)
        self._message = _MESSAGE.pack(
            ctypes.addressof(self._address),
            len(self._address),
            ctypes.addressof(self._vector),
            1,  # buffer in the vector
            ctypes.addressof(self._control),
            len(self._control),
            0,  # flags
        )

    def waiting_frames(self) -> Iterator[tuple[str, int, bytes, bytes]]:
        """The interface, packet type, bytes and auxiliary data of each frame."""
        while True:
            message = ctypes.create_string_buffer(self._message)  # the kernel writes to it
            length = _libc.recvmsg(self._wire.fileno(), message, socket.MSG_DONTWAIT)
            if length < 0:
                code = ctypes.get_errno()
                if code == errno.EAGAIN:
                    return
                raise OSError(code, os.strerror(code))
            index, kind = _LINK_ADDRESS.unpack(self._address.raw)
            auxiliary = self._control.raw[socket.CMSG_LEN(0) : socket.CMSG_LEN(_AUXILIARY_BYTES)]
            yield self._name_of(index), kind, ctypes.string_at(self._frame, length), auxiliary

    def _name_of(self, index: int) -> str:
        """Empty if the interface was deleted before its first frame was read."""
        if index not in self._names:
            try:
                answer = fcntl.ioctl(self._wire, _SIOCGIFNAME, _IFREQ.pack(b"", index))
            except OSError:
                answer = b""
            self._names[index] = os.fsdecode(answer.partition(b"\0")[0])
        return self._names[index]


def listen() -> socket.socket:
    """A socket that hears every interface of this thread's namespace, in both directions."""
    return socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))


def attach_filter(wire: socket.socket, instructions: Sequence[tuple[int, int, int, int]]) -> None:
    """Have a classic BPF program say how many bytes of each frame to keep."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *i) for i in instructions))
    program = struct.pack("HP", len(instructions), ctypes.addressof(code))
    wire.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)


def take_drops(wire: socket.socket) -> int:
    """How many frames found the socket's buffer full since the last call."""
    return int(struct.unpack("II", wire.getsockopt(SOL_PACKET, _PACKET_STATISTICS, 8))[1])


def ask_for_stamps(wire: socket.socket) -> None:
    """Prepare a socket for `receive_stamped`."""
    wire.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)


def receive_stamped(wire: socket.socket, size: int) -> tuple[bytes, int, str]:
    """A frame, when it passed by the clock of `time.time_ns`, and its interface."""
    frame, notes, _, address = wire.recvmsg(size, _NOTE_BYTES)
    seconds, nanoseconds = _TIMESPEC.unpack(notes[0][2])
    return frame, seconds * 10**9 + nanoseconds, address[0]

"""Finds out who a switch is that does not speak OpenFlow 1.3, so that it can be reported.

The handshake and the start of the features reply are alike in every version.
"""

import struct

from controller.openflow.events import WrongVersion
from controller.openflow.packing import HEADER

OURS = 4
_HELLO, _ERROR, _FEATURES_REQUEST, _FEATURES_REPLY = 0, 1, 5, 6
_VERSION_BITMAP = 1
_FIRST_PORT = 32
_PORT_OF_1_0 = struct.Struct("!H6x16s24x")
_LOCAL_OF_1_0 = 0xFFFE


def offered(hello: bytes) -> tuple[int, ...]:
    """The versions in a hello. One with no list of them is taken to offer ours if it is newer."""
    elements = hello[HEADER.size :]
    while hello[0] >= OURS and len(elements) >= 8:
        kind, length, bitmap = struct.unpack_from("!HHI", elements)
        if kind == _VERSION_BITMAP:
            return tuple(version for version in range(1, 32) if bitmap >> version & 1)
        elements = elements[max(8, length + 7 & ~7) :]
    return (min(hello[0], OURS),)


class Interview:
    """Asks such a switch for its features, in its own version, and then turns it away."""

    def __init__(self, address: str, versions: tuple[int, ...]) -> None:
        names = tuple(f"1.{version - 1}" for version in versions if version)
        self.result = WrongVersion(address, names)
        self._version = max((version for version in versions if version < OURS), default=0)

    def answer(self, message: bytes) -> tuple[bytes, bool]:
        """What to send in return, and whether to hang up after it."""
        kind = message[1]
        if kind == _HELLO and self._version:
            return HEADER.pack(self._version, _FEATURES_REQUEST, HEADER.size, 0), False
        if kind == _FEATURES_REPLY and len(message) >= _FIRST_PORT:
            dpid = int.from_bytes(message[8:16])
            self.result = self.result._replace(dpid=dpid, name=_bridge_name(message))
        elif kind not in (_HELLO, _ERROR):
            return b"", False
        incompatible = bytes(4) + b"OpenFlow 1.3 is needed"
        length = HEADER.size + len(incompatible)
        return HEADER.pack(self._version or OURS, _ERROR, length, 0) + incompatible, True


def _bridge_name(features: bytes) -> str | None:
    """Open vSwitch names the local port after the bridge."""
    if features[0] == 1:
        for start in range(_FIRST_PORT, len(features) - _PORT_OF_1_0.size + 1, _PORT_OF_1_0.size):
            number, name = _PORT_OF_1_0.unpack_from(features, start)
            if number == _LOCAL_OF_1_0:
                return str(name.partition(b"\0")[0].decode(errors="replace"))
    return None

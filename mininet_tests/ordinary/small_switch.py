"""Makes an Open vSwitch bridge one with 1,024 meters, which no setting of its own does.

It relays one connection from port 6700 to the controller. A meter beyond the limit gets an id
that the real switch refuses.
"""

import socket
import threading

PORT, MAX_METER = 6700, 1024
_MULTIPART_REPLY, _METER_MOD, _METER_FEATURES = 19, 29, 11


def _relay(source: socket.socket, target: socket.socket) -> None:
    stream = source.makefile("rb")
    while header := stream.read(8):
        message = bytearray(header + stream.read(int.from_bytes(header[2:4]) - 8))
        if message[1] == _MULTIPART_REPLY and int.from_bytes(message[8:10]) == _METER_FEATURES:
            message[16:20] = MAX_METER.to_bytes(4)
        elif message[1] == _METER_MOD and int.from_bytes(message[12:16]) > MAX_METER:
            message[12:16] = bytes(4)
        target.sendall(message)


if __name__ == "__main__":
    switch, _ = socket.create_server(("127.0.0.1", PORT)).accept()
    controller = socket.create_connection(("127.0.0.1", 6653))
    threading.Thread(target=_relay, args=(switch, controller), daemon=True).start()
    _relay(controller, switch)

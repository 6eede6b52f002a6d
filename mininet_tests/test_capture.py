"""A capture names the interface of each frame, even once that interface is gone."""

import socket

from chainloom.lab.capture import Capture
from chainloom.lab.namespaces import entered
from chainloom.lab.sandbox import Sandbox


def test_frames_keep_the_name_of_an_interface_that_is_deleted():
    frame = b"\xff" * 6 + bytes.fromhex("020000000001 88b5") + b"payload".ljust(46)
    with Sandbox() as sandbox, Capture(sandbox.network) as capture:
        sandbox.run("ip", "link", "add", "near", "up", "type", "veth", "peer", "far")
        sandbox.run("ip", "link", "set", "far", "up")
        with entered(sandbox.network), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
            wire.sendto(frame, ("near", 0))
            assert len(capture.frames(b"payload")) == 2
            with capture._lock:  # as when a busy machine keeps the reader waiting
                wire.sendto(frame, ("near", 0))
                sandbox.run("ip", "link", "del", "near")
        seen = [(each.interface, each.outgoing, each.data) for each in capture.frames(b"payload")]
    assert seen == [("near", True, frame), ("far", False, frame)] * 2

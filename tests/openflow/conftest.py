"""A server in this process, on os-ken. test_on_ryu.py runs the same tests on Ryu."""

import os
import socket
import sys
from contextlib import ExitStack

import pytest

from controller.openflow.events import SwitchConnected
from controller.openflow.server import OpenFlowServer
from controller.settings import Settings
from tests.api.support import eventually
from tests.openflow.switch import Switch


class Bench:
    """Starts servers and switches, and keeps the events."""

    framework = os.environ.get("CHAINLOOM_TEST_FRAMEWORK", "os-ken")

    def __init__(self, directory, cleanup: ExitStack) -> None:
        self.directory, self.cleanup = directory, cleanup
        self.events = []
        with socket.create_server(("127.0.0.1", 0)) as spare:
            self.port = spare.getsockname()[1]

    def serve(self, *apps, spare_ports=()) -> OpenFlowServer:
        settings = Settings(
            self.directory,
            openflow_port=self.port,
            openflow_spare_ports=spare_ports,
            framework=self.framework,
            apps=tuple(map(str, apps)),
            apps_http=("127.0.0.1", 0),
        )
        server = OpenFlowServer(settings, self.events.append)
        server.start()
        self.cleanup.callback(server.stop)
        return server

    def switch(self, **options) -> Switch:
        switch = Switch(self.port, **options)
        self.cleanup.callback(switch.close)
        return switch

    def connect(self, **options):
        """A switch, and the controller's channel to it."""
        known = len(self.seen(SwitchConnected))
        switch = self.switch(**options)
        return switch, self.wait_for(SwitchConnected, known + 1)[-1].channel

    def seen(self, kind) -> list:
        return [event for event in self.events if isinstance(event, kind)]

    def wait_for(self, kind, count: int = 1) -> list:
        eventually(lambda: len(self.seen(kind)) >= count, f"{count} of {kind.__name__}")
        return self.seen(kind)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    with ExitStack() as cleanup:
        yield Bench(tmp_path, cleanup)
    for name, module in list(sys.modules.items()):
        if str(tmp_path) in str(getattr(module, "__dict__", {}).get("__file__")):
            del sys.modules[name]

"""Runtimes that start, resize and stop VNF instances."""

from pathlib import Path

from controller.settings import Settings
from controller.vnf.netns import NetnsRuntime
from controller.vnf.runtime import Runtime
from controller.vnf.static import StaticRuntime

__all__ = ["open_runtime", "remove_instances"]


def open_runtime(settings: Settings) -> Runtime:
    """The runtime that the settings ask for. It changes nothing until its first `ensure`."""
    if settings.runtime == "static":
        return StaticRuntime()
    return StaticRuntime(others=NetnsRuntime(settings.state_dir, settings.nat_pool))


def remove_instances(state_dir: Path) -> None:
    """Stop whatever a controller with this state directory left running."""
    open_runtime(Settings(state_dir)).ensure(())

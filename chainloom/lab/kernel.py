"""What this kernel offers. Each probe tries the real thing, inside a sandbox."""

from chainloom.lab.errors import LabError
from chainloom.lab.sandbox import Sandbox


def has_netem(sandbox: Sandbox) -> bool:
    commands = "qdisc add dev lo root netem delay 1ms\nqdisc del dev lo root\n"
    return _succeeds(sandbox, "tc", "-batch", "-", input=commands)


def has_openvswitch_module(sandbox: Sandbox) -> bool:
    # Asking for a generic netlink family makes the kernel load its module, if it has one.
    return _succeeds(sandbox, "genl", "ctrl", "get", "name", "ovs_datapath")


def _succeeds(sandbox: Sandbox, *command: str, input: str = "") -> bool:
    try:
        sandbox.run(*command, input=input)
    except LabError:
        return False
    return True

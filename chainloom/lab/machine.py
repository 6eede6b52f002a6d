"""What this machine has for the lab and the controller, and how to get what it lacks."""

import errno
import importlib.metadata
import importlib.util
import json
import re
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from chainloom.lab import kernel, openvswitch, trial
from chainloom.lab.errors import LabError
from chainloom.lab.sandbox import SEARCH_PATH, Sandbox, python_module, require_root
from controller.settings import OLDEST_ETCD
from controller.vnf import tools
from controller.vnf.containers import ENGINES
from controller.vnf.last_words import last_words
from placement.definitions import Definitions

# The Debian package that has each program.
PROGRAMS = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "ovs-vsctl": "openvswitch-switch",
    "mnexec": "mininet",
    "ip": "iproute2",
    "tc": "iproute2",
    "nft": "nftables",
    "ethtool": "ethtool",
    "nsenter": "util-linux",
    "ifconfig": "net-tools",
    "ping": "iputils-ping",
}
# The modules of each extra, and what needs it.
EXTRAS = {
    "ilp": (["ortools"], "--algorithm ilp"),
    "topohub": (["topohub"], "topohub: networks"),
    "etcd": (["httpx", "urllib3"], "agents and standby controllers"),
    "dask": (["distributed"], "studies on a cluster"),
}

_SUCCESSES = {
    trial.MOVE: "connections are copied, and packets wait for them",
    trial.COSTS: "for --emulate-costs",
    trial.CPU_LIMIT: "for your own VNFs, by cgroups",
}
# The controller's errors name the modules that it reaches without a tool.
_MODULE_NAME = re.compile(r"\b(?:nf|nft|nfnetlink|xt|ts|sch|cls|act)_\w+")


@dataclass(frozen=True, slots=True)
class Finding:
    """`missing` stops the lab; `optional` is absent too, but the lab runs without it."""

    subject: str
    state: Literal["ok", "missing", "optional", "unknown"]
    detail: str
    remedy: str = ""


def find_program(name: str) -> str | None:
    return shutil.which(name, path=SEARCH_PATH)


def require_lab() -> None:
    """Raise unless the lab has the system and the programs that it needs."""
    if sys.platform != "linux":
        raise LabError("the lab needs Linux; `plan` and `study` run anywhere")
    if missing := [name for name in PROGRAMS if not find_program(name)]:
        packages = " ".join(dict.fromkeys(PROGRAMS[name] for name in missing))
        raise LabError(f"the lab needs {', '.join(missing)}: sudo apt install {packages}")
    require_root()


def examine() -> list[Finding]:
    return [*_programs(), *_kernel(), *_extras()]


def _programs() -> Iterator[Finding]:
    for package in dict.fromkeys(PROGRAMS.values()):
        names = [name for name in PROGRAMS if PROGRAMS[name] == package]
        if missing := [name for name in names if not find_program(name)]:
            detail = f"no {', '.join(missing)}"
            yield Finding(package, "missing", detail, f"sudo apt install {package}")
        else:
            yield Finding(package, "ok", ", ".join(names))


def _extras() -> Iterator[Finding]:
    found = find_program("prometheus") is not None
    yield _optional("prometheus", found, "for demo --keep", "sudo apt install prometheus")
    yield _etcd()
    engines = " and ".join(filter(find_program, ENGINES))
    purpose = "for VNFs with an image" + (f": {engines}" if engines else "")
    if engines == "docker":
        purpose += "; the lab needs Podman"
    yield _optional("container engine", "podman" in engines, purpose, "sudo apt install podman")
    for extra, (modules, purpose) in EXTRAS.items():
        found = all(map(_is_installed, modules))
        remedy = f"pip install '.[{extra}]' in the checkout"
        yield _optional(f"{extra} extra", found, f"for {purpose}", remedy)


def _is_installed(module: str) -> bool:
    """Whether a module of an extra is there. Debian 12's own urllib3 is too old to count."""
    if importlib.util.find_spec(module) is None:
        return False
    return module != "urllib3" or not importlib.metadata.version(module).startswith("1.")


def _etcd() -> Finding:
    purpose = "for the cluster lab"
    if (program := find_program("etcd")) is None:
        return Finding("etcd", "optional", purpose, "sudo apt install etcd-server")
    remedy = "install etcd {}.{} or later".format(*OLDEST_ETCD)
    try:
        output = tools.run([program, "--version"])
    except (tools.InstanceError, OSError) as error:
        return Finding("etcd", "optional", f"{purpose}: {error}", remedy)
    if not (version := re.search(r"Version: ((\d+)\.(\d+)\S*)", output)):
        return Finding("etcd", "optional", f"{purpose}: {program} tells no version", remedy)
    is_usable = (int(version[2]), int(version[3])) >= OLDEST_ETCD
    detail = f"{purpose}: {version[1]}" + ("" if is_usable else " is too old")
    return _optional("etcd", is_usable, detail, remedy)


def _optional(subject: str, found: bool, detail: str, remedy: str) -> Finding:
    return Finding(subject, "ok", detail) if found else Finding(subject, "optional", detail, remedy)


def _kernel() -> Iterator[Finding]:
    try:
        require_lab()
    except LabError as error:
        yield Finding("kernel", "unknown", "not tried", str(error))
        return
    try:
        sandbox = Sandbox()
    except LabError as error:
        yield Finding("namespaces", "missing", str(error), "in a container, use --privileged")
        return
    with sandbox:
        yield Finding("namespaces", "ok", "network, mount and PID")
        module = kernel.has_openvswitch_module(sandbox)
        netem = kernel.has_netem(sandbox)
        yield _module("openvswitch", module, "kernel datapath", "the userspace datapath")
        yield _module("sch_netem", netem, "link delay", "a relay")
        if not (module and netem) and (lack := _lack_of_tun(sandbox)):
            yield lack
            if not module:
                yield Finding("VNFs", "unknown", "not tried: the userspace datapath needs tun")
                return
        yield from _vnfs(sandbox, "system" if module else "netdev")


def _module(name: str, found: bool, purpose: str, fallback: str) -> Finding:
    detail = purpose if found else f"the lab uses {fallback} instead"
    remedy = f"sudo modprobe {name}, on a kernel that has it"
    return _optional(f"{name} module", found, detail, remedy)


def _lack_of_tun(sandbox: Sandbox) -> Finding | None:
    try:
        kernel.try_tun(sandbox)
    except OSError as error:
        if error.errno == errno.ENODEV:
            remedy = _load("tun")
        elif error.errno == errno.ENOENT:
            remedy = "sudo modprobe tun; start a container with --device /dev/net/tun"
        else:
            remedy = "allow the device: start a container with --device /dev/net/tun"
        return Finding("tun", "missing", f"cannot use /dev/net/tun: {error.strerror}", remedy)
    return None


def _vnfs(sandbox: Sandbox, datapath_type: str) -> Iterator[Finding]:
    """Run the built-in VNFs, each attachment and a NAT's move, on a switch made for the purpose."""
    try:
        _start_switch(sandbox, datapath_type)
    except LabError as error:
        yield Finding("Open vSwitch", "missing", str(error))
        return
    state_dir = sandbox.directory / "state"
    try:
        output = sandbox.run(*python_module(trial.__name__), state_dir, timeout=300)
    except LabError as error:
        yield Finding("VNFs", "missing", str(error))
        return
    causes: dict[str, str | None] = json.loads(output)
    built_in = Definitions().vnf_names
    for subject, names in (("VNFs", built_in), ("attachments", trial.ATTACHMENTS)):
        if started := [name for name in names if causes[name] is None]:
            yield Finding(subject, "ok", f"{', '.join(started)} start")
    missing = kernel.missing_features(sandbox) if any(causes.values()) else []
    for subject, cause in causes.items():
        if cause:
            detail, remedy = _diagnose(subject, cause, missing)
            yield Finding(subject, "missing" if subject in built_in else "optional", detail, remedy)
        elif subject in _SUCCESSES:
            yield Finding(subject, "ok", _SUCCESSES[subject])


def _start_switch(sandbox: Sandbox, datapath_type: str) -> None:
    openvswitch.start_daemons(sandbox)
    # With no rules, `secure` keeps the switch from flooding the trial's frames round in a loop.
    settings = f"datapath_type={datapath_type}", "fail_mode=secure"
    dpid = f"other-config:datapath-id={1:016x}"
    sandbox.run("ovs-vsctl", "add-br", "s1", "--", "set", "bridge", "s1", *settings, dpid)
    # ovs-vsctl exits with 0 even if the bridge could not be made.
    if sandbox.run("ovs-vsctl", "get", "bridge", "s1", "datapath_id").strip() == "[]":
        log = (sandbox.directory / "ovs-vswitchd.log").read_text(errors="replace")
        raise LabError(f"it cannot make a bridge: {last_words(log)}")


def _diagnose(subject: str, cause: str, missing: list[kernel.Feature]) -> tuple[str, str]:
    """What to say of a failure, and its remedy. A cause that is not understood gets no remedy."""
    for feature in missing:
        if subject in feature.needed_by:
            rebuild = f"use a kernel with CONFIG_{feature.option}"
            remedy = f"{_load(feature.modules)}, or {rebuild}" if feature.modules else rebuild
            return f"the kernel lacks {feature.name} ({cause})", remedy
    if modules := _MODULE_NAME.findall(cause):
        return cause, f"{_load(' '.join(modules))}, or use a kernel that has them"
    if subject == trial.CPU_LIMIT:
        enable = "echo +cpu | sudo tee /sys/fs/cgroup/cgroup.subtree_control"
        mount = "mount /sys/fs/cgroup writable, with the cpu controller"
        return cause, f"{mount}; on v2, {enable} (outside any container)"
    return cause, ""


def _load(modules: str) -> str:
    return f"sudo modprobe -a {modules} (outside any container)"

"""Images as VNFs, with real Podman: under a controller in the lab, and under the runtime alone."""

import fnmatch
import json
import os
import shutil
from pathlib import Path

import pytest

from chainloom.lab.keeper import cpu_hierarchy
from chainloom.lab.machine import find_program
from chainloom.lab.sandbox import Sandbox
from mininet_tests.support import wait_for
from mininet_tests.vnf.frames import crossing, frame
from mininet_tests.vnf.rig import Driver, Rig, spec
from placement.reader.faults import DefinitionError

EXAMPLE = Path(__file__).parents[2] / "examples" / "container"
IMAGE = "chainloom-busybox"
MORE = f"""
vnfs:
  Router:
    cores_per_user: 0.01
    image: {IMAGE}
    attachment: routed
    command: busybox ip route add 10.9.9.9 dev lo
  Tap: {{cores_per_user: 0.01, image: {IMAGE}, attachment: tap,
         command: [busybox, sh, -c, "ls /sys/class/net; exec busybox sleep 999"]}}
"""


def container(script=None, *, image=IMAGE, attachment="wire", directory=EXAMPLE, **options):
    fields = f"image: {image}, attachment: {attachment}, directory: {json.dumps(str(directory))}"
    if script:
        fields += f", command: {json.dumps(['busybox', 'sh', '-c', script])}"
    return spec("Own", fields, **options)


def programs(sandbox: Sandbox, pattern: str = "^busybox") -> list[str]:
    """The ids of the sandbox's processes whose command line matches."""
    return sandbox.run("pgrep", "-f", pattern, check=False).split()


def traces(sandbox: Sandbox) -> list[str]:
    """The processes, mounts and cgroups that containers have in a sandbox."""
    mounts = Path(f"/proc/{sandbox.pid}/mounts").read_text().splitlines()
    groups = (cpu_hierarchy() / sandbox.directory.name).glob("*/")
    return [
        *programs(sandbox, "busybox|conmon|podman|/dev/shm/"),
        *(line for line in mounts if "/merged " in line or line.startswith(("shm ", "chainloom "))),
        *(group.name for group in groups if group.is_dir()),
    ]


def read_group(sandbox: Sandbox, group: str, *files: str) -> list[str]:
    paths = [cpu_hierarchy() / group / file for file in files]
    return sandbox.run("cat", *paths, check=False).split()


@pytest.fixture(scope="module")
def rig():
    with Sandbox() as sandbox:
        yield Rig(sandbox)


@pytest.fixture
def start_runtime(rig, tmp_path):
    """Starts a runtime, in place of the last. Whatever they have run must go without a trace."""
    runtimes = []

    def start() -> Driver:
        if runtimes:
            runtimes.pop().kill()
        runtimes.append(Driver(rig.sandbox, tmp_path / "state"))
        return runtimes[0]

    yield start
    runtimes[0].ensure()
    runtimes[0].kill()
    assert rig.leftovers() == []
    wait_for(lambda: not traces(rig.sandbox), "all traces to go")


@pytest.fixture
def slow_podman(tmp_path, monkeypatch):
    """Makes Podman run these lines before each container."""

    def install(before: str) -> None:
        real, script = shutil.which("podman"), tmp_path / "podman"
        script.write_text(f"""#!/bin/sh
            [ "$1" = --root ] || exec {real} "$@"
            {before}
            exec {real} "$@"
        """)
        script.chmod(0o755)
        path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}:/usr/sbin:/sbin"
        monkeypatch.setattr("chainloom.lab.sandbox.SEARCH_PATH", path)

    return install


@pytest.mark.slow
def test_the_example_and_the_other_attachments_in_the_lab(start_lab, store):
    network = EXAMPLE / "network.yaml"
    lab = start_lab(network.read_text(), network, served=MORE)
    node = lab.wait_for_chain("web", timeout=90).nodes[1]
    page = (EXAMPLE / "site" / "index.html").read_text()

    def fetch(host: str) -> str:
        return lab.hosts["h1"].run("curl", "-sS", "--noproxy", "*", "-m", "20", f"http://{host}/")

    assert fetch("10.0.0.100") == fetch("[fd00::100]") == page
    with pytest.raises(DefinitionError, match="only the files given to 'serve'"):
        lab.client.apply_text(f"vnfs: {{Pushed: {{cores_per_user: 1, image: {IMAGE}}}}}")

    # A second visit to the site has a container of its own, under the same quota.
    lab.apply("""
        chains:
          - {name: back, from: s2, to: s1, vnfs: [Tap, Router, Site], users: 10, max_latency: 1s,
             match: {protocol: tcp}}
    """)
    with lab.witness("Tap", "Router") as witness, lab.talk("h2", "h1", "tcp", 5000) as talk:
        request = talk.exchange().request
        assert talk.transfer(300_000)
    assert [visit.vnf for visit in witness.visits(request)] == ["Tap", "Router", "Site"]
    [router] = fnmatch.filter(lab.namespaces(), "*-Router-*.[1-9]*")
    assert "10.9.9.9" in lab.sandbox.run("ip", "-n", router, "route")
    [tap_log] = (lab.controller.state_dir / "instances").glob("*-Tap-*.log")
    wait_for(lambda: "inside" in tap_log.read_text().split(), "the tap's output")
    group = lab.namespace_of("Site", node)
    wait_for(
        lambda: read_group(lab.sandbox, group, "cpu.max", "cpu.cfs_quota_us")[0] == "60000",
        "the quota of both chains",
    )
    servers = programs(lab.sandbox, "^busybox httpd")
    assert len(servers) == 2
    assert set(servers) <= set(read_group(lab.sandbox, group, "cgroup.procs"))

    running = programs(lab.sandbox)
    lab.controller.kill()
    assert fetch("10.0.0.100") == page
    lab.controller.start(network)
    lab.wait_for_chain("back")
    assert programs(lab.sandbox) == running
    assert not lab.wait_until_settled().problems

    # A lab ends by SIGKILL to all in it, however its owner has ended.
    lab.close()
    assert not (cpu_hierarchy() / lab.sandbox.directory.name).exists()
    images = Path(store["CONTAINERS_CONF"]).with_name("images")
    assert str(images) not in Path("/proc/self/mounts").read_text()
    assert [path.name for path in (images / "overlay-containers").iterdir() if path.is_dir()] == []


def test_a_container_has_its_surroundings_and_its_end_cuts_the_links(rig, start_runtime, tmp_path):
    folder = tmp_path / 'odd: "a, b"'
    shutil.copytree(EXAMPLE, folder)
    script = 'touch new 2>&-; echo "$CHAINLOOM_VNF $CHAINLOOM_NODE $PWD $?"; . ./bridge.sh'
    own, runtime = container(script, directory=folder, cores=0.25), start_runtime()
    names = runtime.names.of(own.id)
    runtime.start(own)
    assert crossing(rig, names, [frame()]) == [frame()]
    assert read_group(rig.sandbox, names.namespace, "cpu.max", "cpu.cfs_quota_us")[0] == "25000"
    [pid] = programs(rig.sandbox, "^busybox sh")
    assert pid in read_group(rig.sandbox, names.namespace, "cgroup.procs")

    runtime = start_runtime()  # which looks at nothing until it is asked
    rig.run("sh", "-c", f"kill -9 {pid}")
    carriers = [f"/sys/class/net/{port}/carrier" for port in names.ports]
    wait_for(lambda: rig.run("cat", *carriers) == "0\n0\n", "both links to be cut")
    log = runtime.state_dir / "instances" / f"{names.namespace}.log"
    assert log.read_text() == "Own s1 /vnf 1\n"
    runtime.start(own)
    assert crossing(rig, names, [frame()]) == [frame()]


@pytest.mark.slow
def test_a_slow_engine_does_not_open_a_router_whose_set_up_fails(start_runtime, slow_podman):
    slow_podman(before="sleep 3.2")
    router = container("sleep 0.2; echo no such rule; exit 3", attachment="routed")
    [cause] = start_runtime().ensure(router)
    assert cause.startswith("its program exited with status 3: no such rule; see ")


@pytest.mark.slow
def test_a_program_that_becomes_a_daemon_is_told_to_stay_in_the_foreground(start_runtime):
    [cause] = start_runtime().ensure(container("busybox httpd", attachment="proxy"))
    assert "status 0, but must stay in the foreground" in cause


@pytest.mark.slow
def test_a_controller_killed_in_mid_start_leaves_nothing(rig, start_runtime):
    runtime = start_runtime()
    runtime.send("ensure", [container("exec sleep 999", attachment="proxy", slots=[1, 2])])
    wait_for(lambda: programs(rig.sandbox, "conmon"), "Podman to start a container", 60)
    assert traces(rig.sandbox)
    start_runtime()


def test_what_is_missing_is_named(start_runtime, tmp_path, monkeypatch):
    runtime = start_runtime()
    [cause] = runtime.ensure(container(image="absent:1"))
    assert "podman has no image absent:1: build it, or run `sudo podman pull absent:1`" in cause
    [cause] = runtime.ensure(spec("Typo", f"image: {IMAGE}, command: htpd"))
    assert "status 127" in cause
    assert '"htpd": executable file not found' in cause

    tools = tmp_path / "bin"
    tools.mkdir()
    for name in ("env", "ip", "nft", "nsenter", "ovs-vsctl", "sh"):
        (tools / name).symlink_to(find_program(name))
    with monkeypatch.context() as patch:
        patch.setattr("chainloom.lab.sandbox.SEARCH_PATH", str(tools))
        [cause] = start_runtime().ensure(container())
    assert cause == f"the image {IMAGE} needs Podman or Docker: sudo apt install podman"

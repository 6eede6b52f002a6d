"""Users' programs as VNFs, with no controller."""

import sys
from pathlib import Path

import pytest

from controller.values.instances import InstancePorts
from mininet_tests.support import wait_for
from mininet_tests.vnf.frames import crossing, frame
from mininet_tests.vnf.rig import EXAMPLE_PROGRAM, Driver, program, spec, wire_then
from mininet_tests.vnf.traffic import assert_carries, lossless_stream, tcp_pair


def pids(rig, runtime, instance) -> list[str]:
    return rig.run("ip", "netns", "pids", runtime.names.of(instance.id).namespace).split()


def test_a_program_is_ready_when_reported_and_outlives_its_controller(rig, tmp_path):
    first, second = Driver(rig.sandbox, tmp_path), Driver(rig.sandbox, tmp_path)
    slow = program("sh", "-c", 'sleep 0.3; exec "$@"', "sh", sys.executable, "-I", EXAMPLE_PROGRAM)
    [ports] = first.start(slow)
    assert crossing(rig, first.names.of(slow.id), [frame()]) == [frame(dscp=46)]
    running = pids(rig, first, slow)
    rig.steer(ports)
    with lossless_stream(rig):
        first.kill()
        assert second.ensure(slow) == [ports]
    assert pids(rig, second, slow) == running
    with tcp_pair(rig, 6) as connection:
        assert_carries(*connection)
    second.ensure()
    second.kill()
    assert rig.leftovers() == []
    assert rig.run("ps", "-o", "pid=", "-p", ",".join(running), check=False) == ""


def test_a_program_gets_its_words_as_written_and_its_children_end_with_it(rig, runtime, tmp_path):
    words = ["two words", "$(false); `x` *", "", "-n"]
    report = tmp_path / "report"
    script = """out=$1; shift; trap '' TERM; setsid sleep 999 &
        printf '%s\\n' "$CHAINLOOM_VNF" "$CHAINLOOM_NODE" "$@" > "$out"; wait"""
    own = wire_then(script, report, *words, name="my $VNF")
    runtime.start(own)
    wait_for(lambda: report.exists() and report.read_text(), "the program's report")
    assert report.read_text().splitlines() == ["my $VNF", "s1", *words]
    running = pids(rig, runtime, own)
    assert len(running) == 3
    runtime.ensure()
    wait_for(lambda: not rig.run("ps", "-o", "pid=", "-p", ",".join(running), check=False), "ends")


def test_a_dead_program_forwards_nothing_and_must_earn_trust_if_it_dies_again(
    rig, runtime, tmp_path
):
    pid_file = tmp_path / "pid"
    own = wire_then("""echo 'last words' >&2; echo $$ > "$1"; exec sleep 999""", pid_file)
    names = runtime.names.of(own.id)
    log = runtime.state_dir / "instances" / f"{names.namespace}.log"
    cause = f"its program was ended by signal 9: last words; see {log}"

    def started() -> str:
        return wait_for(lambda: pid_file.exists() and pid_file.read_text(), "the program's id")

    def crash() -> None:
        pid = started()
        pid_file.unlink()
        rig.run("sh", "-c", f"kill -9 {pid}")
        carriers = [f"/sys/class/net/{port}/carrier" for port in names.ports]
        wait_for(lambda: rig.run("cat", *carriers) == "0\n0\n", "both links to be cut")
        assert runtime.broken() == {own.id: cause}

    runtime.start(own)
    crash()
    runtime.start(own)
    assert crossing(rig, names, [frame()]) == [frame()]
    crash()
    assert runtime.ensure(own) == [f"{cause} (it keeps failing)"]
    assert rig.leftovers() == []
    runtime.ensure()  # as when its chain tries another node

    def restarted_but_distrusted() -> bool:
        assert runtime.ensure(own) == [f"{cause} (it keeps failing)"]
        return bool(rig.leftovers())

    wait_for(restarted_but_distrusted, "another try")
    pid = started()
    wait_for(runtime.broken, "the probation to end")
    runtime.start(own)
    assert started() == pid


@pytest.mark.parametrize(
    ("argv", "cause"),
    [
        (["no-such-program"], "exited with status 127"),
        (["sh", "-c", "echo forked; sleep 99 &"], "status 0, but must stay in the foreground"),
        (["sh", "-c", r"echo one; printf 'no \033[1mlicence\n'; exit 3"], "3: no licence; see /"),
        (
            ["sh", "-ec", "echo starting; nft add rule inet nowhere input drop"],
            "status 1: Error: Could not process rule: No such file or directory, in `add rule inet",
        ),
    ],
)
def test_a_program_that_cannot_start_says_why(rig, runtime, argv, cause):
    failure, bystander = runtime.ensure(program(*argv), spec("FW"))
    assert cause in failure
    assert isinstance(bystander, InstancePorts)
    assert len(set(rig.leftovers())) == 3
    runtime.ensure()  # as when the push is refused
    assert Path(failure.rpartition("; see ")[2]).read_text()


def test_size_limits_a_program_s_cpu(rig, runtime):
    def busy(cores):
        return wire_then("while :; do :; done", cores=cores)

    namespace = runtime.names.of(busy(1).id).namespace

    def read(*files) -> str:
        paths = [f"/sys/fs/cgroup/{top}{namespace}/{f}" for top in ("", "cpu/") for f in files]
        return rig.run("cat", *paths, check=False)

    def throttled() -> int:
        return int(dict(line.split() for line in read("cpu.stat").splitlines())["nr_throttled"])

    [ports] = runtime.start(busy(0.02))
    running = pids(rig, runtime, busy(1))
    assert read("cpu.max", "cpu.cfs_quota_us").split()[0] == "2000"
    wait_for(lambda: throttled() >= 2, "the kernel to hold the program back")
    for cores, quota in ((2.5, "250000"), (1e-6, "1000")):
        assert runtime.ensure(busy(cores)) == [ports]
        assert read("cpu.max", "cpu.cfs_quota_us").split()[0] == quota
    assert set(pids(rig, runtime, busy(1))) <= set(running)

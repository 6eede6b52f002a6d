from controller.settings import Settings
from controller.values.instances import InstanceId, InstancePorts, InstanceSpec
from controller.vnf import open_runtime
from placement.reader import Source, read_sources

DEFINITIONS = read_sources(
    [
        Source(
            "box.yaml",
            b"""
            vnfs:
              Box:
                cores_per_user: 0.01
                instances: [{node: s1, inside_port: 5, outside_port: 6}]
            """,
        )
    ],
    live=True,
)


def ensure(runtime, *instances):
    specs = [InstanceSpec(InstanceId(v, n), 1, DEFINITIONS.vnf(v), 10**9) for v, n in instances]
    return runtime.ensure(specs)


def test_the_static_runtime_serves_only_what_is_declared(tmp_path):
    runtime = open_runtime(Settings(tmp_path, runtime="static"))
    assert ensure(runtime, ("Box", "s1"), ("Box", "s2"), ("FW", "s1")) == {
        ("Box", "s1"): InstancePorts(5, 6),
        ("Box", "s2"): "no instance of Box is declared on s2, and none may be started",
        ("FW", "s1"): "no instance of FW is declared on s1, and none may be started",
    }
    assert runtime.broken() == {}
    assert list(tmp_path.iterdir()) == []


def test_declared_instances_need_no_local_switch(tmp_path, monkeypatch):
    monkeypatch.setenv("OVS_RUNDIR", str(tmp_path))
    runtime = open_runtime(Settings(tmp_path))
    answers = ensure(runtime, ("Box", "s1"), ("FW", "s1"))
    assert answers["Box", "s1"] == InstancePorts(5, 6)
    assert answers["FW", "s1"].startswith(f"Open vSwitch does not answer at {tmp_path}/db.sock")
    assert runtime.broken() == {}

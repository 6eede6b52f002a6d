"""Version 2, on a directory laid out like it. mininet_tests/ uses the machine's real cgroups."""

from controller.vnf.cgroups import Cgroups


def test_version_2_delegates_the_controller_and_writes_quotas(tmp_path):
    (tmp_path / "cgroup.subtree_control").write_text("cpuset memory\n")
    cgroups = Cgroups.find(tmp_path)
    cgroups.add("chainloom-x", 42)
    assert (tmp_path / "cgroup.subtree_control").read_text() == "+cpu"
    assert cgroups.members("chainloom-x") == {42}
    assert cgroups.existing() == ["chainloom-x"]
    for nanocores, quota in ((1_500_000_001, "150001"), (1, "1000"), (None, "max")):
        cgroups.limit("chainloom-x", nanocores)
        assert (tmp_path / "chainloom-x" / "cpu.max").read_text() == f"{quota} 100000"


def test_without_cgroups_a_program_runs_unlimited_with_one_warning(tmp_path, caplog):
    cgroups = Cgroups.find(tmp_path)
    cgroups.add("chainloom-x", 42)
    cgroups.limit("chainloom-x", 10**9)
    [warning] = caplog.messages
    assert warning.startswith("chainloom-x runs without a CPU limit")
    assert list(tmp_path.iterdir()) == []

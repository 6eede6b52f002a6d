"""Version 2, on a directory laid out like it. mininet_tests/ uses the machine's real cgroups."""

import pytest

from controller.vnf.cgroups import DELEGATED, Cgroups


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


@pytest.fixture
def service(tmp_path, monkeypatch):
    """The cgroup that systemd delegates to the unit."""
    group = tmp_path / "system.slice/chainloom.service"
    group.mkdir(parents=True)
    for parent in (tmp_path, group):
        (parent / "cgroup.subtree_control").write_text("")
    (tmp_path / "membership").write_text("1:name=systemd:/\n0::/system.slice/chainloom.service\n")
    monkeypatch.setenv(DELEGATED, "1")
    return group


def test_a_service_keeps_to_its_own_subtree(tmp_path, service):
    cgroups = Cgroups.find(tmp_path, tmp_path / "membership")
    cgroups.add("chainloom-x", 42)
    cgroups.limit("chainloom-x", 10**9)
    assert {file.name: file.read_text() for file in (service / "chainloom-x").iterdir()} == {
        "cgroup.type": "threaded",
        "cgroup.procs": "42",
        "cpu.max": "100000 100000",
    }
    assert (service / "cgroup.subtree_control").read_text() == "+cpu"
    assert (tmp_path / "cgroup.subtree_control").read_text() == ""

    (service / "cgroup.procs").write_text("7\n42\n")
    (service / "chainloom-x/cgroup.threads").write_text("42\n43\n")
    assert cgroups.members("chainloom-x") == {42}


@pytest.mark.parametrize("made_by", ["release 2ac66f2", "the service"])
def test_a_group_is_adopted_limited_and_removed_where_it_is(
    tmp_path, service, monkeypatch, made_by
):
    group = tmp_path / "chainloom-x"
    if made_by == "the service":
        group = service / "chainloom-x"
        monkeypatch.delenv(DELEGATED)  # and `serve` is now run by hand
    group.mkdir()
    for file in (group / "cgroup.procs", group / "cgroup.threads", service / "cgroup.procs"):
        file.write_text("42\n")

    cgroups = Cgroups.find(tmp_path, tmp_path / "membership")
    assert cgroups.existing() == ["chainloom-x"]
    assert cgroups.members("chainloom-x") == {42}
    cgroups.limit("chainloom-x", 10**8)
    assert (group / "cpu.max").read_text() == "10000 100000"
    assert (group.parent / "cgroup.subtree_control").read_text() == "+cpu"
    for file in group.iterdir():
        file.unlink()
    cgroups.remove("chainloom-x")
    assert cgroups.existing() == []

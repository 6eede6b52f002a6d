"""What `doctor`, `lab` and `demo` say on a machine that lacks something."""

import json
import os
import socket

import pytest
from click.testing import CliRunner

from chainloom.cli import cli
from chainloom.lab import machine


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """A folder with every program that the lab needs, for a user who is not root."""
    for name in machine.PROGRAMS:
        (tmp_path / name).touch(0o755)
    monkeypatch.setattr(machine, "SEARCH_PATH", str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with socket.socket() as unused:  # no controller answers here
        unused.bind(("127.0.0.1", 0))
        monkeypatch.setenv("CHAINLOOM_URL", f"127.0.0.1:{unused.getsockname()[1]}")
        yield tmp_path


def test_a_missing_program_is_named_with_its_package(programs):
    (programs / "nft").unlink()
    result = CliRunner().invoke(cli, ["doctor", "--json"])
    missing = [each for each in json.loads(result.stdout)["findings"] if each["state"] == "missing"]
    assert result.exit_code == 1
    assert [(each["detail"], each["remedy"]) for each in missing] == [
        ("no nft", "sudo apt install nftables")
    ]

    result = CliRunner().invoke(cli, ["demo"])
    assert result.exit_code == 2
    assert "the lab needs nft: sudo apt install nftables" in result.stderr


def test_without_root_the_kernel_is_not_vouched_for(programs):
    result = CliRunner().invoke(cli, ["doctor"])
    assert result.exit_code == 0
    assert "Run this with sudo" in result.stdout
    assert "sudo apt install prometheus" in result.stdout

    result = CliRunner().invoke(cli, ["lab"])
    assert result.exit_code == 2
    assert "needs root" in result.stderr


@pytest.mark.parametrize(
    ("script", "state", "detail"),
    [
        ("echo etcd Version: 3.2.26", "optional", "3.2.26 is too old"),
        ("echo etcd Version: 3.3.25", "ok", "3.3.25"),
        ("echo etcd Version: 3.10.0-rc.1", "ok", "3.10.0-rc.1"),
        ("echo hello", "optional", "tells no version"),
        ("echo unsupported platform >&2; exit 1", "optional", "failed: unsupported platform"),
    ],
)
def test_etcd_s_version_is_checked(programs, script, state, detail):
    (programs / "etcd").write_text(f"#!/bin/sh\n{script}\n")
    (programs / "etcd").chmod(0o755)
    [etcd] = [finding for finding in machine.examine() if finding.subject == "etcd"]
    assert (etcd.state, etcd.remedy) == (
        state,
        "" if state == "ok" else "install etcd 3.3 or later",
    )
    assert etcd.detail.endswith(detail)


@pytest.mark.parametrize(("version", "state"), [("1.26.12", "optional"), ("2.0.0", "ok")])
def test_the_etcd_extra_needs_urllib3_2(programs, monkeypatch, version, state):
    monkeypatch.setattr(machine.importlib.util, "find_spec", lambda _: True)
    monkeypatch.setattr(machine.importlib.metadata, "version", lambda _: version)
    assert [each.state for each in machine.examine() if each.subject == "etcd extra"] == [state]

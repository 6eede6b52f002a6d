"""As much of deploy/ as can be checked without Docker, Grafana or a running systemd."""

import configparser
import re
import shlex
import sqlite3
import subprocess
import sysconfig
import tomllib
from contextlib import closing
from pathlib import Path

import pytest
import yaml

from chainloom.client import DEFAULT_URL
from chainloom.commands import serve
from controller.metrics import reference
from controller.store.sqlite import SqliteStore
from controller.vnf.cgroups import DELEGATED

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def assert_serve_accepts(arguments):
    assert arguments[0] == "serve"
    serve.command.make_context("serve", arguments[1:])


@pytest.mark.parametrize("check", ["check config prometheus.yml", "test rules alerts.test.yml"])
def test_promtool_passes(check):
    subprocess.run(["promtool", *check.split()], cwd=DEPLOY / "prometheus", check=True)


def test_every_alert_fires_in_a_unit_test():
    (group,) = load("prometheus/alerts.yml")["groups"]
    tests = load("prometheus/alerts.test.yml")["tests"]
    fired = {c["alertname"] for test in tests for c in test["alert_rule_test"] if c["exp_alerts"]}
    assert fired == {rule["alert"] for rule in group["rules"]}


def test_alerts_name_only_metrics_that_exist():
    named = re.findall(r"chainloom_\w+", (DEPLOY / "prometheus/alerts.yml").read_text())
    assert set() < set(named) <= set(re.findall(r"chainloom_\w+", reference()))


def test_prometheus_scrapes_the_default_address():
    (job,) = load("prometheus/prometheus.yml")["scrape_configs"]
    assert job["static_configs"] == [{"targets": [DEFAULT_URL.removeprefix("http://")]}]


def test_systemd_accepts_the_unit_and_it_spares_the_instances(tmp_path):
    text = (DEPLOY / "chainloom.service").read_text()
    unit = tmp_path / "chainloom.service"
    unit.write_text(text.replace("/opt/chainloom/bin", sysconfig.get_path("scripts")))
    verify = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verify.returncode == 0, verify.stderr
    assert unit.name not in verify.stderr

    parser = configparser.ConfigParser()
    parser.read_string(text)
    assert parser["Service"]["KillMode"] == "process"
    assert parser["Service"]["Delegate"] == "cpu"
    assert parser["Service"]["Environment"] == f"{DELEGATED}=1"
    assert not [key for key in parser["Service"] if re.match("private|protect|.*paths$", key)]
    assert_serve_accepts(shlex.split(parser["Service"]["ExecStart"])[1:])


def test_the_container_files_name_what_exists():
    services = load("compose.yaml")["services"]
    assert_serve_accepts(services["controller"]["command"])
    assert services["controller"]["cgroup"] == "host"
    mounts = dict(v.split(":")[:2] for service in services.values() for v in service["volumes"])
    copied = re.findall(r"^COPY (.*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    paths = [DEPLOY / source for source in mounts if source.startswith(".")]
    paths += [ROOT / name for names in copied for name in names.split()]
    assert [path for path in paths if not path.exists()] == []

    (provider,) = load("grafana/provisioning/dashboards/chainloom.yml")["providers"]
    assert provider["options"]["path"] == mounts["./grafana/dashboards"]


def test_the_manual_lists_every_alert():
    (group,) = load("prometheus/alerts.yml")["groups"]
    listed = re.findall(r"^\| `(Chainloom\w+)`", (ROOT / "docs/deploy.md").read_text(), re.M)
    assert listed == [rule["alert"] for rule in group["rules"]]


def test_the_manual_installs_a_python_that_is_accepted():
    page = (ROOT / "docs/deploy.md").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    oldest = project["requires-python"].removeprefix(">=")
    assert f"needs Python {oldest} or later" in page
    assert re.search(rf"^\| Ubuntu 22.04.*\| `python{oldest}` \|$", page, re.MULTILINE)
    assert re.findall(r"(\S+) -m venv", page) == ["$PYTHON"]


def test_the_manual_s_backup_command_copies_a_store_that_is_in_use(tmp_path):
    [command] = re.findall(r"`(sqlite3 .*?)`", (ROOT / "docs/operation.md").read_text())
    with closing(SqliteStore(tmp_path)):
        subprocess.run(shlex.split(command), cwd=tmp_path, check=True)
    dumps = []
    for name in ("state.db", "copy.db"):
        with closing(sqlite3.connect(tmp_path / name)) as db:
            dumps.append([*db.iterdump(), *db.execute("PRAGMA user_version")])
    assert dumps[0] == dumps[1]
    assert any("CREATE TABLE" in line for line in dumps[1])

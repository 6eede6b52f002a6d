"""What the first release left on machines. If it changes, an upgrade builds instances anew."""

import json
from pathlib import Path

import pytest

from controller.rules.tags import NatPool
from controller.values.instances import InstanceId
from controller.vnf.functions import function_for
from controller.vnf.names import InstanceNames, Names
from controller.vnf.records import Files, Process, boot_id, describes
from placement.definitions import Definitions

NAMES = InstanceNames("chainloom-qyrkq-FW-s1-kdrsf6s", "clqyrkqkdrsf6si", "clqyrkqkdrsf6so")


def test_names():
    names = Names(Path("/var/lib/one"))
    assert names.of(InstanceId("FW", "s1")) == NAMES
    assert all(names.of_port(port).ports == NAMES.ports for port in NAMES.ports)


@pytest.mark.parametrize(
    ("vnf", "design"),
    [
        ("NAT", ["1", "nat", "10.200.0.0/16", "fd00::c1:0/112"]),
        ("FW", ["1", "wire"]),
        ("IDPS", ["1", "idps"]),
    ],
)
def test_records(tmp_path, vnf, design):
    written = {"version": 1, "boot_id": boot_id(), "namespace_inode": 7, "design": design}
    written |= {"policy": [], "keeper": {"pid": 8, "start_ticks": 9}}
    (tmp_path / f"{NAMES.namespace}.json").write_text(json.dumps(written))
    record = Files(tmp_path, NAMES).load()
    assert describes(record.design, function_for(Definitions().vnf(vnf), NatPool()).design)
    assert record.keeper == Process(pid=8, start_ticks=9)

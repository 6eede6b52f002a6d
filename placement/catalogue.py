"""The paper's six network functions and four services, which need no definition."""

from collections.abc import Mapping
from typing import NamedTuple

from placement.model import NS_PER_MS, Vnf


class Service(NamedTuple):
    """What the chains of one service have in common."""

    vnfs: tuple[str, ...]
    max_latency_ns: int
    bandwidth_per_user_bps: int


VNFS: Mapping[str, Vnf] = {
    vnf.name: vnf
    for vnf in (
        Vnf("NAT", nanocores_per_user=920_000),
        Vnf("FW", nanocores_per_user=900_000),
        Vnf("TM", nanocores_per_user=13_300_000),
        Vnf("WOC", nanocores_per_user=5_400_000),
        Vnf("IDPS", nanocores_per_user=10_700_000),
        Vnf("VOC", nanocores_per_user=5_400_000),
    )
}

SERVICES: Mapping[str, Service] = {
    "web": Service(("NAT", "FW", "TM", "WOC", "IDPS"), 500 * NS_PER_MS, 100_000),
    "voip": Service(("NAT", "FW", "TM", "FW", "NAT"), 100 * NS_PER_MS, 64_000),
    "video": Service(("NAT", "FW", "TM", "VOC", "IDPS"), 100 * NS_PER_MS, 4_000_000),
    "gaming": Service(("NAT", "FW", "VOC", "WOC", "IDPS"), 60 * NS_PER_MS, 4_000_000),
}

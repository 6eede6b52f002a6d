"""One TCP flow gets the rate that its policed chain declares, and little more."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from chainloom.lab.traffic import Conversation

RATES_MBPS = 1, 4, 20
SECONDS = 10


@pytest.mark.slow
def test_tcp_gets_the_declared_rate(network):
    network.linked_bridge("s2", 2)
    network.settle("s2")
    server = network.host("h2", "s2", "10.0.2.2/26")
    network.wait_for_port("s2-h2")
    assert network.h1.reaches(server)
    usual = {"from": "s1", "to": "s2", "vnfs": ["TM"], "users": 1, "max_latency": "1s"}
    chains = [
        usual
        | {"name": f"c{mbps}", "match": {"protocol": "tcp", "dst_port": 5000 + mbps}}
        | {"police": True, "bandwidth_per_user": f"{mbps}Mbps"}
        for mbps in RATES_MBPS
    ]
    network.apply(json.dumps({"chains": chains}))

    def share_of_rate(mbps: int) -> float:
        with Conversation(network.h1, server, "tcp", 5000 + mbps) as talk:
            started = time.monotonic()
            assert talk.transfer(mbps * SECONDS * 1_000_000 // 8)
            return SECONDS / (time.monotonic() - started)

    with ThreadPoolExecutor(len(RATES_MBPS)) as pool:
        shares = list(pool.map(share_of_rate, RATES_MBPS))
    print("shares of the declared rates:", shares)
    # The meter's burst comes on top of its rate, and is 8% of this transfer.
    assert all(0.85 < share < 1.15 for share in shares), shares

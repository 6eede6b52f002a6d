"""A few generated networks, chosen for their variety."""

import pytest

from mininet_tests.generated.drawing import draw
from mininet_tests.generated.running import run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("seed", "features", "problems"),
    [
        (118, {"router", "masquerade", "via", "nat", "ipv6"}, set()),
        (29, {"ring3", "mtu9000", "late-switch"}, set()),
        (8, {"plain-ovs", "nat"}, set()),
        (21, {"tree4", "controller-last", "plain-linux", "fault:loop"}, {"link"}),
        (31, {"gateway", "fault:offload"}, {"port"}),
        (15, {"unlinked-lans", "ipv6"}, set()),
        (34, {"moving-address"}, set()),
        (193, {"dhcp", "nat"}, set()),
        (142, {"narrow-hop", "nat"}, set()),
        (94, {"fault:load"}, {"link"}),
        (6, {"fault:foreign-flow"}, {"rules"}),
    ],
)
def test_traffic_crosses_its_chain_or_a_problem_names_the_cause(seed, features, problems, tmp_path):
    scenario = draw(seed)
    assert features <= set(scenario.features().split()), "the drawing changed: choose a new seed"
    verdict = run(scenario, tmp_path)
    for kept in sorted(tmp_path.iterdir()):
        print(kept.read_text())
    assert verdict.failures == []
    assert verdict.needed == problems

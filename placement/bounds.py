"""A proven minimum of active nodes."""

from collections import defaultdict

from placement.costs import process_count
from placement.model import Problem


def lower_bound(problem: Problem) -> int:
    """No plan that places every chain has fewer active nodes.

    The nodes must hold all requests and the overhead of the fewest processes that can run them,
    and they include each node that is the only one allowed for some VNF. If even all nodes are
    too few, the bound is all of them.
    """
    network = problem.network
    users_by_service: dict[tuple[str, ...], int] = defaultdict(int)
    for chain in problem.chains:
        users_by_service[chain.vnfs] += chain.users
    sizes: dict[str, int] = defaultdict(int)
    for vnfs, users in users_by_service.items():
        for vnf in vnfs:
            if vnf in network.vnfs:
                sizes[vnf] += users * network.vnfs[vnf].nanocores_per_user

    hosts = {name: node for name, node in network.nodes.items() if node.nanocores > 0}
    forced: set[str] = set()
    usable: set[str] = set()
    for vnf in sizes:
        allowed = network.vnfs[vnf].allowed_nodes
        homes = hosts.keys() if allowed is None else hosts.keys() & allowed
        usable.update(homes)
        if len(homes) == 1:
            forced.update(homes)
    if not usable:
        return 0

    needed = sum(sizes.values())
    if network.node_model == "sharing":
        overhead = min(
            hosts[name].context_switch_nanocores + hosts[name].upscaling_nanocores
            for name in usable
        )
        needed += overhead * sum(map(process_count, sizes.values()))
    needed -= sum(hosts[name].nanocores for name in forced)
    count = len(forced)
    for nanocores in sorted((hosts[name].nanocores for name in usable - forced), reverse=True):
        if needed <= 0 and count:
            break
        needed -= nanocores
        count += 1
    return count

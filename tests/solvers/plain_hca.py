"""Algorithm 1 with no state and no shortcuts: the checker judges each step, networkx finds paths.

It is for networks without bandwidth limits in which no two paths tie.
"""

from dataclasses import replace
from itertools import pairwise

import networkx as nx

from placement import Chain, Embedding, Plan, Problem, check, evaluate


class PlainHca:
    def __init__(self, network):
        self.network = network
        self.graph = nx.DiGraph()
        self.graph.add_weighted_edges_from((*k, x.latency_ns) for k, x in network.links.items())
        self.routes = dict(nx.all_pairs_dijkstra(self.graph))
        self.chains: dict[str, Chain] = {}
        self.embeddings: dict[str, Embedding] = {}

    def add(self, chain):
        nodes = self.phase_1(chain)
        if nodes is None:
            return None
        embedding = self.joined(chain, nodes)
        if check(*self.trial(chain, embedding)):
            embedding = self.phase_2(chain)
            if embedding is None or check(*self.trial(chain, embedding)):
                return None
        self.chains[chain.name], self.embeddings[chain.name] = chain, embedding
        return embedding

    def remove(self, name):
        del self.chains[name], self.embeddings[name]

    def phase_1(self, chain):
        nodes = []
        for vnf in chain.vnfs:
            problem, plan = self.partial(chain, nodes)
            costs = evaluate(problem, plan.embeddings)
            distance = self.routes[nodes[-1] if nodes else chain.source][0]
            running, remaining = [], []
            for name, node in self.network.nodes.items():
                if (vnf, name) in costs.instances:
                    running.append((distance[name], name))
                else:
                    residual = node.nanocores - costs.nodes[name].used_nanocores
                    remaining.append((residual, distance[name], name))
            for *_, name in sorted(running) + sorted(remaining):
                if not check(*self.partial(chain, [*nodes, name])):
                    nodes.append(name)
                    break
            else:
                return None
        return nodes

    def phase_2(self, chain):
        active = Plan(self.embeddings).active_nodes
        limits = [self.network.vnfs[vnf].allowed_nodes for vnf in chain.vnfs]
        inactive = {
            name: node.nanocores
            for name, node in self.network.nodes.items()
            if node.nanocores and name not in active and all(name in (x or [name]) for x in limits)
        }
        for path in nx.shortest_simple_paths(self.graph, chain.source, chain.target, "weight"):
            if candidates := [name for name in path if name in inactive]:
                node = max(candidates, key=inactive.get)
                split, count = path.index(node), len(chain.vnfs)
                segments = (path[: split + 1], *[[node]] * (count - 1), path[split:])
                return Embedding((node,) * count, tuple(map(tuple, segments)))
        return None

    def joined(self, chain, nodes):
        legs = pairwise((chain.source, *nodes, chain.target))
        return Embedding(tuple(nodes), tuple(tuple(self.routes[a][1][b]) for a, b in legs))

    def partial(self, chain, nodes):
        """The chain so far. Its own bound is not looked at until it is complete."""
        vnfs = chain.vnfs[: len(nodes)]
        begun = replace(chain, vnfs=vnfs, max_latency_ns=10**15, bandwidths_bps=())
        return self.trial(begun, self.joined(begun, nodes))

    def trial(self, chain, embedding):
        problem = Problem(self.network, (*self.chains.values(), chain))
        return problem, Plan({**self.embeddings, chain.name: embedding})

"""The ILP as the paper prints it, equation by equation and in its own symbols.

Sizes are in nanocores and times in nanoseconds, so the real variable c is an integer here.
"""

from itertools import pairwise, product

from ortools.sat.python import cp_model

from placement.model import NANOCORES_PER_CORE, Link, Problem


def printed_optimum(problem: Problem) -> int | None:
    """The fewest active nodes, or None. The paper has no limits on where a VNF may run."""
    model = cp_model.CpModel()
    V, F, C = problem.network.nodes, problem.network.vnfs, problem.chains
    E = {**problem.network.links, **{(v, v): Link(v, v, 0) for v in V}}
    U = {k: range(1, len(k.vnfs) + 1) for k in C}
    X = {k: {0: k.source, len(k.vnfs) + 1: k.target} for k in C}
    G = [(k, u, u2) for k in C for u, u2 in pairwise(range(len(k.vnfs) + 2))]
    big_gamma, big_f = max(node.nanocores for node in V.values()) + 1, len(F) + 1

    m = {(k, u, v): model.new_bool_var("") for k in C for u in (*X[k], *U[k]) for v in V}
    c = {(f, v): model.new_int_var(0, V[v].nanocores, "") for f in F for v in V}
    i = {key: model.new_bool_var("") for key in c}
    e = {(g, link, x, y): model.new_bool_var("") for g in G for link in E for x in V for y in V}
    a = {v: model.new_bool_var("") for v in V}
    ceil = {key: model.new_int_var(0, 100, "") for key in c}
    for key in c:
        model.add_linear_constraint(NANOCORES_PER_CORE * ceil[key] - c[key], 0, 999_999_999)

    def times(*factors, most=1):
        result = model.new_int_var(0, most, "")
        model.add_multiplication_equality(result, factors)
        return result

    model.minimize(sum(a.values()))

    # Request placement.
    for k in C:
        for (u, eta), v in product(X[k].items(), V):
            model.add(m[k, u, v] == int(v == eta))
        for u in U[k]:
            model.add(sum(m[k, u, v] for v in V) == 1)
    for f, v in c:
        requests = [(k, m[k, u, v]) for k in C for u in U[k] if k.vnfs[u - 1] == f]
        pi = F[f].nanocores_per_user
        model.add(sum(k.users * pi * mapped for k, mapped in requests) <= c[f, v])
        model.add(c[f, v] <= big_gamma * i[f, v])
        model.add(NANOCORES_PER_CORE * i[f, v] - c[f, v] < NANOCORES_PER_CORE)
        model.add(i[f, v] <= sum(mapped for _, mapped in requests))
    for v, node in V.items():
        xi, mu = node.context_switch_nanocores, node.upscaling_nanocores
        psi = sum(ceil[f, v] * xi for f in F) + sum(ceil[f, v] * mu for f in F)
        model.add(sum(c[f, v] for f in F) <= node.nanocores - psi)

    # Routing.
    for g in G:
        k, u, u2 = g
        leaving, arriving = [], []
        for x, y in product(V, V):
            both = times(m[k, u, x], m[k, u2, y])
            into = {w: [e[g, link, x, y] for link in E if link[1] == w] for w in V}
            out_of = {w: [e[g, link, x, y] for link in E if link[0] == w] for w in V}
            for v, v2 in E:
                model.add(e[g, (v, v2), x, y] <= both)
                if (v == v2) != (x == y):
                    model.add(e[g, (v, v2), x, y] == 0)
            leaving += [times(used, both) for used in out_of[x]]
            arriving += [times(used, both) for used in into[y]]
            if x != y:
                model.add(sum(into[x]) == 0)
                model.add(sum(out_of[y]) == 0)
            for w in V:
                if w not in (x, y):
                    model.add(sum(into[w]) == sum(out_of[w]))
                    model.add(sum(into[w]) <= 1)
        model.add(sum(leaving) == 1)
        model.add(sum(arriving) == 1)

    # Performance.
    for link in E:
        if (beta := E[link].bandwidth_bps) is not None:
            carried = (
                e[(k, u, u2), link, x, y] * k.bandwidths_bps[u]
                for (k, u, u2), x, y in product(G, V, V)
                if k.bandwidths_bps
            )
            model.add(sum(carried) <= beta)
    for k in C:
        sigma = sum(
            times(m[k, u, v], sum(ceil[f, v] for f in F), most=100) * V[v].context_switch_latency_ns
            + times(m[k, u, v], ceil[k.vnfs[u - 1], v], most=100) * V[v].upscaling_latency_ns
            for u, v in product(U[k], V)
        )
        on_links = sum(
            used * E[link].latency_ns for (g, link, _, _), used in e.items() if g[0] == k
        )
        model.add(on_links + sigma <= k.max_latency_ns)
    for v in V:
        model.add(sum(i[f, v] for f in F) <= big_f * a[v])
        model.add(a[v] <= sum(i[f, v] for f in F))

    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    solver.parameters.linearization_level = 0
    status = solver.solve(model)
    assert status in (cp_model.OPTIMAL, cp_model.INFEASIBLE)
    return round(solver.objective_value) if status == cp_model.OPTIMAL else None

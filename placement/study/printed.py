"""The paper's table of HCA and the ILP, beside ours.

The figures are those of Savi, Tornatore and Verticale, doi 10.1109/TCC.2019.2914387.
"""

from placement.study.parameters import shown
from placement.study.running import Result
from placement.study.tables import Table, with_margin

_KEY = ("chains", "context_switch_latency", "upscaling_latency")
# Active nodes, the margin of their 95% interval, percent infeasible, and time.
_PRINTED: dict[tuple[object, ...], tuple[float, float, int, str]] = {
    (3, 0, 0, "hca"): (2.91, 0.057, 0, "32.81 ms"),
    (3, 0, 0, "ilp"): (2.91, 0.057, 0, "2.91 min"),
    (3, 0, 1.75, "hca"): (2.95, 0.052, 0, "33.27 ms"),
    (3, 0, 1.75, "ilp"): (2.93, 0.058, 0, "3.23 min"),
    (3, 0.4, 0, "hca"): (3.09, 0.090, 0, "33.13 ms"),
    (3, 0.4, 0, "ilp"): (3.07, 0.086, 0, "3.55 min"),
    (6, 0, 0, "hca"): (2.95, 0.043, 0, "49.34 ms"),
    (6, 0, 0, "ilp"): (2.95, 0.043, 0, "4.32 min"),
    (6, 0, 1.75, "hca"): (2.99, 0.034, 0, "49.90 ms"),
    (6, 0, 1.75, "ilp"): (2.97, 0.034, 0, "4.87 min"),
    (6, 0.4, 0, "hca"): (3.00, 0.028, 0, "49.69 ms"),
    (6, 0.4, 0, "ilp"): (2.99, 0.020, 0, "5.19 min"),
    (8, 0, 0, "hca"): (6.00, 0.000, 0, "2.01 s"),
    (8, 0, 0, "ilp"): (6.00, 0.000, 0, "1.80 h"),
    (8, 0, 1.75, "hca"): (6.11, 0.260, 10, "2.76 s"),
    (8, 0, 1.75, "ilp"): (6.00, 0.000, 10, "13.70 h"),
    (8, 0.4, 0, "hca"): (7.86, 0.640, 30, "2.35 s"),
    (8, 0.4, 0, "ilp"): (6.45, 0.410, 10, "16.85 h"),
}


def beside_the_paper(result: Result) -> Table:
    """The rows of the study "paper:table", with what the paper prints for each."""
    rows = []
    for row in result.rows:
        chains, omega, kappa = (shown(name, row.point[name]) for name in _KEY)
        theirs = ["", "", ""]
        if printed := _PRINTED.get((chains, omega, kappa, row.solver)):
            theirs = [f"{printed[0]:.2f} ± {printed[1]:.2f}", f"{printed[2]}%", printed[3]]
        infeasible, cpu_ms, proven = (
            estimate.mean if (estimate := row.estimates[metric]) else 0
            for metric in ("infeasible_percent", "cpu_ms", "proven_percent")
        )
        ours = [
            with_margin(row.estimates["active_nodes"]),
            f"{infeasible:.0f}%",
            f"{cpu_ms:.1f} ms",
        ]
        setting = [f"{chains} x {row.point['users']}", str(omega), str(kappa), row.solver]
        paired = [cell for pair in zip(ours, theirs, strict=True) for cell in pair]
        rows.append([*setting, *paired, f"{proven:.0f}%"])
    headings = ["Chains x users", "ω (ms)", "κ (ms)", "Solver", "Nodes", "Paper", "Infeasible"]
    return Table([*headings, "Paper", "CPU time", "Paper", "Proven"], rows)

"""The trends that the paper's text states, each as a test of our results for HCA and the ILP.

The paper gives no thresholds. Ours are half a node, and a tenth for a relative difference.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise, product
from statistics import fmean
from typing import NamedTuple

from placement.study.parameters import shown
from placement.study.running import Result
from placement.study.statistics import Estimate

NOTICEABLE_NODES = 0.5
NOTICEABLE_SHARE = 0.1

Curve = dict[float, float]
Finding = tuple[bool, str]
_SERVICES = ("web", "voip", "video", "gaming")
_OMEGA, _KAPPA = "context_switch_latency", "upscaling_latency"


class Verdict(NamedTuple):
    """`holds` is None where the points that would tell were not run, or were left out."""

    claim: str
    holds: bool | None
    evidence: str

    @property
    def word(self) -> str:
        return {True: "holds", False: "does not hold", None: "no data"}[self.holds]


class _Data:
    """Means by study and parameter values, in the units that plots show."""

    def __init__(self, results: Sequence[Result]) -> None:
        self.rows = {r.study.name: r.rows for r in results if r.study.from_paper}

    def estimates(
        self, study: str, x: str, metric: str, solver: str, where: Mapping[str, object]
    ) -> Iterator[tuple[float, Estimate]]:
        for row in self.rows[study]:
            matches = all(shown(name, row.point[name]) == value for name, value in where.items())
            # The paper's table, unlike its plots, leaves nothing out.
            estimate = row.estimates[metric] if study == "table" else row.plotted(metric)
            if row.solver == solver and matches and estimate:
                yield float(shown(x, row.point[x])), estimate

    def curve(
        self, study: str, x: str, metric: str = "active_nodes", solver: str = "hca", **where: object
    ) -> Curve:
        curve = {at: e.mean for at, e in self.estimates(study, x, metric, solver, where)}
        if not curve:
            raise KeyError(study)
        return curve

    def table(self, solver: str, chains: int, metric: str = "active_nodes") -> list[float]:
        """With no costs, upscaling only, and context switching only."""
        return [
            self.curve("table", _KAPPA, metric, solver, chains=chains, **{_OMEGA: omega})[kappa]
            for omega, kappa in ((0, 0), (0, 1.75), (0.4, 0))
        ]

    def mixed(self, cost: str, value: float, chains: int) -> Curve:
        study = "mixed-context-switch" if cost == _OMEGA else "mixed-upscaling"
        return self.curve(
            study, "total_users", "active_nodes", "hca", chains=chains, **{cost: value}
        )

    def service(self, cost: str, mix: str) -> Curve:
        study = "homogeneous-context-switch" if cost == _OMEGA else "homogeneous-upscaling"
        return self.curve(study, cost, mix=mix)

    def gaming(self, omega: float) -> Curve:
        return self.curve("gaming-share", "share", users=20, context_switch_latency=omega)

    def model(self, node_model: str, chains: int, metric: str = "active_nodes") -> Curve:
        return self.curve(
            "node-models", "total_users", metric, node_model=node_model, chains=chains
        )


_CLAIMS: list[tuple[str, Callable[[_Data], Finding]]] = []


def judge_claims(results: Sequence[Result]) -> list[Verdict]:
    """A verdict on each trend, or none at all if no study is one of the paper's."""
    data, verdicts = _Data(results), []
    for claim, test in _CLAIMS if data.rows else ():
        try:
            verdicts.append(Verdict(claim, *test(data)))
        except KeyError:
            verdicts.append(Verdict(claim, None, "its points were not run, or were left out"))
    return verdicts


def _claim(text: str) -> Callable[[Callable[[_Data], Finding]], None]:
    return lambda test: _CLAIMS.append((text, test))


def _shared(*curves: Curve) -> list[float]:
    if shared := sorted(set(curves[0]).intersection(*curves)):
        return shared
    raise KeyError("the curves have no point in common")


def _minus(first: Curve, second: Curve) -> Curve:
    return {x: first[x] - second[x] for x in _shared(first, second)}


def _widest(differences: Curve) -> float:
    return max(map(abs, differences.values()))


def _largest_fall(curves: Sequence[Curve]) -> float:
    return max((a - b for curve in curves for a, b in pairwise(curve.values())), default=0)


def _onset(curve: Curve) -> float | None:
    """The first x at which the curve is noticeably above its value at zero."""
    return next((x for x, y in curve.items() if y - curve[0] >= NOTICEABLE_NODES), None)


def _rise(curve: Curve, unit: str) -> str:
    if (onset := _onset(curve)) is None:
        return f"within half a node of its start up to {max(curve):g}{unit}"
    return f"half a node up from {onset:g}{unit}"


def _listed(values: Sequence[float], form: str = "{:.2f}") -> str:
    return ", ".join(map(form.format, values))


@_claim("With 3 and 6 chains, HCA closely matches the ILP")
def _(data: _Data) -> Finding:
    pairs = (zip(data.table("hca", n), data.table("ilp", n), strict=True) for n in (3, 6))
    gap = max(hca - ilp for pair in pairs for hca, ilp in pair)
    return gap < NOTICEABLE_NODES, f"HCA uses at most {gap:.2f} nodes more"


@_claim("With 3 and 6 chains, no instance is infeasible")
def _(data: _Data) -> Finding:
    tables = [data.table(s, n, "infeasible_percent") for s, n in product(("hca", "ilp"), (3, 6))]
    most = max(map(max, tables))
    return most == 0, f"at most {most:g}% infeasible"


@_claim("With 8 chains, some instances are infeasible even for the ILP")
def _(data: _Data) -> Finding:
    shares = data.table("ilp", 8, "infeasible_percent")
    return max(shares) > 0, f"{_listed(shares, '{:g}%')} in the three cost settings"


@_claim("With 8 chains and context switching, HCA fails more often than the ILP")
def _(data: _Data) -> Finding:
    hca, ilp = (data.table(solver, 8, "infeasible_percent")[2] for solver in ("hca", "ilp"))
    return hca > ilp, f"{hca:g}% against {ilp:g}%"


@_claim("With 8 chains and context switching, HCA uses about 1.4 nodes more than the ILP")
def _(data: _Data) -> Finding:
    gap = data.table("hca", 8)[2] - data.table("ilp", 8)[2]
    return abs(gap - 1.4) < NOTICEABLE_NODES, f"{gap:.2f} more"


@_claim("With 8 chains, the ILP takes orders of magnitude longer than HCA")
def _(data: _Data) -> Finding:
    ratio = sum(data.table("ilp", 8, "cpu_ms")) / sum(data.table("hca", 8, "cpu_ms"))
    return ratio >= 100, f"{ratio:.0f} times the CPU time"


@_claim("Either sharing cost makes the ILP about ten times slower")
def _(data: _Data) -> Finding:
    free, *costly = data.table("ilp", 8, "cpu_ms")
    ratios = [time / free for time in costly]
    about_ten = all(5 <= ratio <= 20 for ratio in ratios)
    return about_ten, f"{ratios[0]:.1f} times as long with κ, and {ratios[1]:.1f} with ω"


_COSTS = {_OMEGA: (0, 0.4, 0.8), _KAPPA: (0, 1.75, 3.5)}


@_claim("More users never need fewer nodes")
def _(data: _Data) -> Finding:
    curves = [data.mixed(cost, x, n) for cost in _COSTS for x in _COSTS[cost] for n in (10, 100)]
    fall = _largest_fall(curves)
    steps = f"falls by up to {fall:.2f}" if fall > 0 else "never falls"
    return fall <= 0, f"from one point to the next, the count {steps}"


def _excess_of_100_chains(data: _Data, cost: str) -> tuple[list[float], str]:
    """For each cost, the mean share of nodes that 100 chains need beyond 10."""
    pairs = [(data.mixed(cost, x, 100), data.mixed(cost, x, 10)) for x in _COSTS[cost]]
    users = _shared(*(curve for pair in pairs for curve in pair))
    excess = [fmean(many[x] / few[x] - 1 for x in users) for many, few in pairs]
    return excess, f"{_listed(excess, '{:+.0%}')} at {_listed(_COSTS[cost], '{:g}')} ms"


@_claim("The relative gap between 10 and 100 chains grows strongly with ω")
def _(data: _Data) -> Finding:
    excess, evidence = _excess_of_100_chains(data, _OMEGA)
    return excess == sorted(excess) and excess[-1] - excess[0] > NOTICEABLE_SHARE, evidence


@_claim("The gap between 10 and 100 chains hardly changes with κ")
def _(data: _Data) -> Finding:
    excess, evidence = _excess_of_100_chains(data, _KAPPA)
    return max(excess) - min(excess) < NOTICEABLE_SHARE, evidence


@_claim("In the mix, upscaling costs fewer nodes than context switching")
def _(data: _Data) -> Finding:
    free = data.mixed(_OMEGA, 0, 100)
    omega, kappa = (_minus(data.mixed(c, _COSTS[c][-1], 100), free) for c in (_OMEGA, _KAPPA))
    by_omega, by_kappa = (fmean(c[x] for x in _shared(omega, kappa)) for c in (omega, kappa))
    return by_kappa < by_omega, f"κ = 3.5 ms adds {by_kappa:.2f}, ω = 0.8 ms adds {by_omega:.2f}"


@_claim("In the mix, the node count depends only weakly on κ")
def _(data: _Data) -> Finding:
    added = [
        _widest(_minus(data.mixed(_KAPPA, 3.5, n), data.mixed(_KAPPA, 0, n))) for n in (10, 100)
    ]
    evidence = f"3.5 ms adds up to {added[0]:.2f} for 10 chains, and {added[1]:.2f} for 100"
    return max(added) < NOTICEABLE_NODES, evidence


@_claim("For each service, a larger ω or κ needs more nodes in general")
def _(data: _Data) -> Finding:
    curves = [data.service(cost, name) for cost, name in product(_COSTS, _SERVICES)]
    rises, fall = [curve[max(curve)] - curve[0] for curve in curves], _largest_fall(curves)
    evidence = f"first to last point: {min(rises):+.2f} to {max(rises):+.2f}"
    return min(rises) >= 0 and fall < NOTICEABLE_NODES, evidence


@_claim("At small ω, web needs as many nodes as video, and VoIP as many as gaming")
def _(data: _Data) -> Finding:
    web, voip, video, gaming = counts = [data.service(_OMEGA, name)[0.1] for name in _SERVICES]
    holds = max(abs(web - video), abs(voip - gaming)) < NOTICEABLE_NODES
    return holds, f"web, VoIP, video and gaming need {_listed(counts)} at 0.1 ms"


@_claim("VoIP feels context switching only at high ω")
def _(data: _Data) -> Finding:
    voip = data.service(_OMEGA, "voip")
    return (_onset(voip) or 0) > 0.5, _rise(voip, " ms")


@_claim("Web and video stay together up to ω = 0.7 ms, and then video needs more")
def _(data: _Data) -> Finding:
    gap = _minus(data.service(_OMEGA, "video"), data.service(_OMEGA, "web"))
    holds = (_onset(gap) or 0) > 0.7
    return holds, f"video needs {gap[0.7]:.2f} more at 0.7 ms, and {gap[1]:.2f} more at 1 ms"


def _gaming_suffers_most(data: _Data, cost: str) -> Finding:
    curves = [data.service(cost, name) for name in _SERVICES]
    last = _shared(*curves)[-1]
    rises = [curve[last] - curve[0] for curve in curves]
    evidence = f"up to {last:g} ms, web, VoIP, video and gaming add {_listed(rises)}"
    return rises[-1] > max(rises[:-1]) and rises[-1] >= NOTICEABLE_NODES, evidence


_claim("Context switching hits gaming hardest")(lambda data: _gaming_suffers_most(data, _OMEGA))
_claim("Upscaling hits gaming hardest too")(lambda data: _gaming_suffers_most(data, _KAPPA))


@_claim("The mix needs about the average of the four services")
def _(data: _Data) -> Finding:
    curves = [data.service(_OMEGA, name) for name in _SERVICES]
    average = {x: fmean(curve[x] for curve in curves) for x in _shared(*curves)}
    gap = _widest(_minus(data.service(_OMEGA, "mixed"), average))
    return gap < NOTICEABLE_NODES, f"they differ by up to {gap:.2f} nodes"


@_claim("Context switching starts to affect the mix above ω = 0.4 ms")
def _(data: _Data) -> Finding:
    mixed = data.service(_OMEGA, "mixed")
    return 0.4 < (_onset(mixed) or 0) <= 0.6, _rise(mixed, " ms")


@_claim("At ω = 0.6 ms, 20% of gaming is enough to need clearly more nodes")
def _(data: _Data) -> Finding:
    curve = data.gaming(0.6)
    return curve[20] - curve[0] >= NOTICEABLE_NODES, f"{curve[20] - curve[0]:.2f} more"


@_claim("At κ = 3.75 ms, only more than 50% of gaming needs clearly more nodes")
def _(data: _Data) -> Finding:
    curve = data.gaming(0)
    return (_onset(curve) or 0) > 50, _rise(curve, "%")


@_claim("As gaming grows, context switching costs far more nodes than upscaling")
def _(data: _Data) -> Finding:
    curves = data.gaming(0.6), data.gaming(0)
    last = _shared(*curves)[-1]
    by_omega, by_kappa = (curve[last] - curve[0] for curve in curves)
    evidence = f"{last:g}% of gaming adds {by_omega:.2f} under ω, and {by_kappa:.2f} under κ"
    return by_omega - by_kappa >= NOTICEABLE_NODES, evidence


def _sharing_minus_utilisation(data: _Data, metric: str, unit: str) -> Finding:
    pairs = (
        (data.model("sharing", n, metric), data.model("utilisation", n, metric)) for n in (10, 100)
    )
    gaps = [gap for pair in pairs for gap in _minus(*pair).values()]
    holds = min(gaps) >= 0 and max(gaps) > 0
    return holds, f"the sharing model gives {min(gaps):+.2f} to {max(gaps):+.2f} {unit}"


@_claim("The utilisation model uses fewer nodes than the sharing model")
def _(data: _Data) -> Finding:
    return _sharing_minus_utilisation(data, "active_nodes", "nodes")


@_claim("Under the utilisation model, 10 and 100 chains need the same nodes")
def _(data: _Data) -> Finding:
    gap = _widest(_minus(data.model("utilisation", 100), data.model("utilisation", 10)))
    return gap < NOTICEABLE_NODES, f"they differ by up to {gap:.2f}"


@_claim("Under the sharing model, 100 chains need more nodes than 10")
def _(data: _Data) -> Finding:
    gaps = _minus(data.model("sharing", 100), data.model("sharing", 10)).values()
    return min(gaps) > 0, f"{min(gaps):+.2f} to {max(gaps):+.2f}"


@_claim("The utilisation model estimates a lower latency")
def _(data: _Data) -> Finding:
    return _sharing_minus_utilisation(data, "latency_ms", "ms")


@_claim("The utilisation model's latency does not depend on the number of chains")
def _(data: _Data) -> Finding:
    many, few = (data.model("utilisation", n, "latency_ms") for n in (100, 10))
    gap = _widest({x: many[x] / few[x] - 1 for x in _shared(many, few)})
    return gap < NOTICEABLE_SHARE, f"10 and 100 chains differ by up to {gap:.0%}"


@_claim("Utilisation plans would miss latency bounds (argued there, but not measured)")
def _(data: _Data) -> Finding:
    curves = [
        data.curve("missed-bounds", "total_users", "late_percent", chains=n) for n in (10, 100)
    ]
    shares = [share for curve in curves for share in curve.values()]
    return max(shares) > 0, f"{min(shares):.1f}% to {max(shares):.1f}% of the chains are late"

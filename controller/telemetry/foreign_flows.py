"""The problem of other owners' flows that take packets away from Chainloom's rules."""

from collections.abc import Sequence

from controller.rules.flows import Action, FieldValue, Flow, port_name
from controller.status import ProblemStatus


def problem(switch: str, bridge: str, flows: Sequence[Flow]) -> ProblemStatus:
    """Names the first of a switch's flows that shadow ours."""
    first = flows[0]
    match = ", ".join(f"{name}={_value(name, value)}" for name, value in first.match)
    steps = [*map(_action, first.actions), *([f"table {first.goto}"] if first.goto else [])]
    others = f" ({len(flows) - 1:,} more do so too)" if len(flows) > 1 else ""
    return ProblemStatus(
        "rules",
        f"{switch} (foreign flow)",
        f"a flow on switch {switch} shadows Chainloom's rules, so its packets can skip their "
        f"chains: table {first.table}, priority {first.priority}, cookie {first.cookie:#x}, "
        f"matching {match or 'everything'}, to {', '.join(steps) or 'be dropped'}{others}",
        f"find it with `ovs-ofctl -O OpenFlow13 dump-flows {bridge} table={first.table}` and "
        "delete it, or stop the app or script that adds it",
    )


def _value(name: str, value: FieldValue) -> str:
    if isinstance(value, tuple):
        return "/".join(map(str, value))
    return f"{value:#06x}" if name == "eth_type" else str(value)


def _action(action: Action) -> str:
    if action.kind == "output":
        return f"port {port_name(int(action.value))}"
    return f"group {action.value}" if action.kind == "group" else "another action"

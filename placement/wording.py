"""Quantities as they appear in rejections and violations."""

from placement.model import NANOCORES_PER_CORE, NS_PER_MS


def _decimal(value: float) -> str:
    """Three decimals, or as many as it takes for a small excess not to read as zero."""
    digits = 3 if value >= 0.01 else 6 if value >= 0.00001 else 9
    return f"{value:.{digits}f}".rstrip("0").rstrip(".")


def milliseconds(ns: int) -> str:
    return f"{_decimal(ns / NS_PER_MS)} ms"


def cores(nanocores: int) -> str:
    amount = _decimal(nanocores / NANOCORES_PER_CORE)
    return "1 core" if amount == "1" else f"{amount} cores"


def bit_rate(bps: int) -> str:
    for scale, unit in ((10**9, "Gbps"), (10**6, "Mbps"), (10**3, "kbps")):
        if bps >= scale:
            return f"{_decimal(bps / scale)} {unit}"
    return f"{bps} bps"


def over_bound(latency_ns: int, bound_ns: int) -> str:
    """For example "31 ms, 11 ms over the bound of 20 ms"."""
    return (
        f"{milliseconds(latency_ns)}, {milliseconds(latency_ns - bound_ns)} "
        f"over the bound of {milliseconds(bound_ns)}"
    )

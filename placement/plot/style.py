"""What the panels of the picture share."""

Point = tuple[float, float]

# The first six are Okabe and Ito's, which stay distinct for colour-blind readers.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7f6a00", "#5d3a9b")
INK = "#222831"
MUTED = "#8a929e"
FAINT = "#d5d9df"
_LONGEST_LABEL = 24


def label(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "\u2026"

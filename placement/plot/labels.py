"""Names beside the nodes of a map, each where it hides least."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from placement.plot.style import INK, Point

# The direction from the node, and the alignment that goes with it, in order of preference.
_SIDES = (
    ((0, 1), {"ha": "center", "va": "bottom"}),
    ((0, -1), {"ha": "center", "va": "top"}),
    ((1, 0), {"ha": "left", "va": "center"}),
    ((-1, 0), {"ha": "right", "va": "center"}),
    ((0.7, -0.7), {"ha": "left", "va": "top"}),
    ((-0.7, 0.7), {"ha": "right", "va": "bottom"}),
)
_SAMPLES_PER_LINK = 60


def draw_labels(
    axes: Axes,
    texts: Mapping[str, str],
    points: Mapping[str, Point],
    lines: Sequence[tuple[Point, Point]],
    *,
    active: Collection[str],
    gap: float,
) -> None:
    """Label the nodes in the order given, `gap` points away. One that has no room is left out."""
    if not texts:
        return
    # Sizes on the page are known only once the figure is laid out.
    axes.figure.figure.draw_without_rendering()
    on_page = axes.transData.transform
    links = [on_page(np.linspace(*line, _SAMPLES_PER_LINK)) for line in lines]
    link_points = np.concatenate(links) if links else np.empty((0, 2))
    taken = [Bbox([on_page(points[name])] * 2).padded(gap / 2) for name in texts]
    for name, text in texts.items():
        note = axes.annotate(
            text,
            points[name],
            xytext=(0, 0),
            textcoords="offset points",
            color=INK if name in active else "#5b636e",
            weight="bold" if name in active else "normal",
            bbox={"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.8},
            in_layout=False,
            zorder=5,
        )
        choices = []
        for (x, y), alignment in _SIDES:
            side = {"position": (x * gap, y * gap), **alignment}
            note.update(side)
            box = note.get_window_extent()
            if not box.count_overlaps(taken):
                choices.append((box.count_contains(link_points), box, side))
        if not choices:
            note.remove()
            continue
        _, box, side = min(choices, key=lambda choice: choice[0])
        note.update(side)
        taken.append(box.padded(2))

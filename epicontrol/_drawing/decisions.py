"""The cost-effectiveness plane and the Pareto front."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epicontrol._drawing.style import COLOURS, GREY, literal, one_panel

_MARKS = {
    "": ("on the frontier", "o", COLOURS[0]),
    "extendedly dominated": ("extendedly dominated", "s", COLOURS[4]),
    "dominated": ("dominated", "X", GREY),
}
# As shares of the axes: labels of nearer points overlap, and beyond the second a label would leave the panel.
_NEAR, _FAR_SIDE = 0.04, 0.6


def draw_plane(table: pd.DataFrame, effect: str, terms: Sequence[str], ax: Axes | None) -> Axes:
    ax = one_panel(ax, "", "")
    ax.set(xlabel=literal(f"averted: {effect}"), ylabel=literal("cost: " + " + ".join(terms)))
    frontier = table[table["dominance"] == ""].sort_values("averted")
    ax.plot(frontier["averted"], frontier["cost"], color=COLOURS[0], linewidth=1.2)
    for verdict, (label, marker, colour) in _MARKS.items():
        if len(rows := table[table["dominance"] == verdict]):
            ax.scatter(
                rows["averted"], rows["cost"], marker=marker, color=colour, label=label, zorder=3 + (not verdict)
            )
    _annotate(ax, table["averted"].to_numpy(), table["cost"].to_numpy(), list(table["strategy"]))
    ax.legend(frameon=False, loc="upper left")
    return ax


def draw_front(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """`table` has the points' numbers and the two parts."""
    numbers, y, x = (table[column].to_numpy() for column in table)
    ax = one_panel(ax, table.columns[2], table.columns[1])
    ax.plot(x, y, "o-", color=COLOURS[0], linewidth=1.2)
    _annotate(ax, x, y, list(map(str, numbers)))
    return ax


def _annotate(ax: Axes, x: np.ndarray, y: np.ndarray, labels: list[str]) -> None:
    """Label each point, on its side toward the middle. Points that nearly coincide share a block of lines."""
    places = np.column_stack([(values - values.min()) / (np.ptp(values) or 1) for values in (x, y)])
    blocks: dict[int, list[str]] = {}
    for point, label in enumerate(labels):
        near = (first for first in blocks if (np.abs(places[first] - places[point]) < _NEAR).all())
        blocks.setdefault(next(near, point), []).append(literal(label))
    for first, lines in blocks.items():
        right, high = places[first] > _FAR_SIDE
        ax.annotate(
            "\n".join(reversed(lines)),
            (x[first], y[first]),
            xytext=(-9 if right else 7, 3),
            textcoords="offset points",
            fontsize=8,
            bbox={"color": "white", "alpha": 0.8, "pad": 1},
            ha="right" if right else "left",
            va="top" if high else "bottom",
        )

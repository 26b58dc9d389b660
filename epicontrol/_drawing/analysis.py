"""Bifurcation diagrams and phase portraits."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from epicontrol._drawing.style import COLOURS, GREY, one_panel
from epicontrol._model.pointwise import Array

_STABILITY: dict[bool, tuple[str, str, Any]] = {
    True: ("stable", COLOURS[0], "-"),
    False: ("unstable", COLOURS[1], "--"),
}
_SHORTEST_WITH_ARROW = 0.03  # of the axes; an arrowhead would hide a shorter orbit


def draw_branches(points: pd.DataFrame, x: str, y: str, ax: Axes | None) -> Axes:
    """`points` has `value`, `level`, `stable` and `face`. Points on one face at neighbouring values are joined."""
    ax = one_panel(ax, x, y)
    points = points.sort_values(["value", "level"])
    points["rank"] = points.groupby(["value", "face", "stable"]).cumcount()
    for (_, stable, _), branch in points.groupby(["face", "stable", "rank"]):
        levels = branch.set_index("value")["level"].reindex(points["value"].unique())
        _, colour, dashes = _STABILITY[bool(stable)]
        ax.plot(levels.index, levels.to_numpy(), color=colour, linestyle=dashes, marker=".", markersize=3)
    handles = [
        Line2D([], [], color=colour, linestyle=dashes, label=label)
        for stable, (label, colour, dashes) in _STABILITY.items()
        if (points["stable"] == stable).any()
    ]
    ax.legend(handles=handles, frameon=False)
    return ax


def draw_orbits(
    orbits: list[Array], own: Array | None, marks: list[tuple[Array, bool]], names: tuple[str, str], ax: Axes | None
) -> Axes:
    ax = one_panel(ax, *names)
    span = np.maximum(np.ptp(np.vstack([*orbits, *([] if own is None else [own]), np.zeros((1, 2))]), axis=0), 1e-300)
    for orbit in orbits:
        _draw_orbit(ax, orbit, span, GREY, 0.7, "")
    if own is not None:
        _draw_orbit(ax, own, span, COLOURS[0], 2.0, "from the initial state")
    for stable in (True, False):
        if chosen := [point for point, is_stable in marks if is_stable == stable]:
            fill, label = ("black" if stable else "white"), f"{_STABILITY[stable][0]} equilibrium"
            x, y = np.transpose(chosen)
            ax.scatter(x, y, c=fill, edgecolors="black", zorder=4, label=label)
    ax.legend(framealpha=0.9, edgecolor="none")
    return ax


def _draw_orbit(ax: Axes, orbit: Array, span: Array, colour: str, width: float, label: str) -> None:
    ax.plot(*orbit.T, color=colour, linewidth=width, label=label)
    travelled = np.cumsum(np.linalg.norm(np.diff(orbit, axis=0) / span, axis=1))
    if travelled[-1] > _SHORTEST_WITH_ARROW:
        at = int(np.searchsorted(travelled, 0.3 * travelled[-1]))
        arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": width, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", xy=tuple(orbit[at + 1]), xytext=tuple(orbit[at]), arrowprops=arrow)

"""The cost-effectiveness plane and the Pareto front."""

import math
from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from epicontrol._drawing.style import COLOURS, GREY, one_panel, wrapped
from epicontrol._drawing.tags import tag_points
from epicontrol._problem.equations import Equations
from epicontrol._problem.labels import label_of_strategy

_MARKS = {
    "": ("on the frontier", "o", COLOURS[0]),
    "extendedly dominated": ("extendedly dominated", "s", COLOURS[4]),
    "dominated": ("dominated", "X", GREY),
    "infeasible": ("breaks a constraint or a rule", "^", COLOURS[1]),
}
_MOST_NUMBERED = 32  # all strategies of five controls
_KEY_WIDTH = 40  # characters
_PLANE, _KEY, _LINE = (5.6, 4.3), 3.0, 0.19  # inches: the plane, the width of its key, and a line of that


def draw_plane(
    equations: Equations, table: pd.DataFrame, axis_names: tuple[str, str], given: Sequence[str], ax: Axes | None
) -> Axes:
    """Points carry their rank by cost, and a key has their names: where points coincide, names would not fit.

    Of too many strategies, those `given` and those on the frontier are numbered first.
    """
    table = table.assign(number=range(1, len(table) + 1), other=~table["strategy"].isin(given))
    table = table.sort_values(["other", "dominance"], kind="stable")
    key = _key(equations, table, table.index[:_MOST_NUMBERED])
    lines = sum(text.count("\n") + 1 for _, text in key)
    size = _PLANE[0] + _KEY, max(_PLANE[1], math.ceil(lines * _LINE + 0.5))
    ax = one_panel(ax, *axis_names, size)
    frontier = table[table["dominance"] == ""].sort_values("averted")
    ax.plot(frontier["averted"], frontier["cost"], color=COLOURS[0], linewidth=1.2)
    for verdict, (_, marker, colour) in _MARKS.items():
        if len(rows := table[table["dominance"] == verdict]):
            ax.scatter(rows["averted"], rows["cost"], marker=marker, color=colour, zorder=3 + (not verdict))
    ax.margins(0.12)
    ax.legend(*zip(*key), frameon=False, loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=9, handlelength=1)
    tag_points(ax, table[["averted", "cost"]].to_numpy(), list(map(str, table["number"][:_MOST_NUMBERED])))
    return ax


def _key(equations: Equations, table: pd.DataFrame, numbered: pd.Index) -> list[tuple[Line2D, str]]:
    """Each kind of marker, and under it its strategies."""
    entries, blank = [], Line2D([], [], linestyle="none")
    for verdict, (meaning, marker, colour) in _MARKS.items():
        if len(rows := table[table["dominance"] == verdict].sort_values("number")):
            entries.append((Line2D([], [], linestyle="none", marker=marker, color=colour), f"{meaning}:"))
            listed = rows[rows.index.isin(numbered)]
            for number, name in zip(listed["number"], listed["strategy"]):
                text = f"{name}: {label}" if (label := label_of_strategy(equations, name)) else name
                entries.append((blank, wrapped(f"{number}  {text}", _KEY_WIDTH, indent="    ")))
            entries += [(blank, f"{len(rows) - len(listed)} without a number")] * (len(rows) > len(listed))
    return entries


def draw_front(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """`table` has the points' numbers and the two parts."""
    numbers, y, x = (table[column].to_numpy() for column in table)
    ax = one_panel(ax, table.columns[2], table.columns[1])
    ax.plot(x, y, "o-", color=COLOURS[0], linewidth=1.2)
    ax.margins(0.08)
    tag_points(ax, table.iloc[:, [2, 1]].to_numpy(float), list(map(str, numbers)))
    return ax

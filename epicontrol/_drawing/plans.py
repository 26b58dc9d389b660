"""The plans of a receding horizon against what happened."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from epicontrol._drawing.constraints import limited_quantities
from epicontrol._drawing.limits import Marks, draw_limits, needing_panels
from epicontrol._drawing.policies import lever_caption
from epicontrol._drawing.runs import chosen_states, draw_curves, total
from epicontrol._drawing.style import COLOURS, panels, shared_legend, time_label
from epicontrol._problem.groups import base_name
from epicontrol._problem.labels import caption
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._simulation.trajectory import Trajectory, times_of

_PLAN: dict[str, Any] = {
    "color": COLOURS[1],
    "linewidth": 0.8,
    "alpha": 0.6,
    "zorder": 1.8,
    "marker": "o",
    "markersize": 3.5,
}


def draw_plans(
    problem: Problem,
    runs: Mapping[str, Trajectory],
    plans: Sequence[pd.DataFrame],
    names: Sequence[str] | str | None,
    figure: Figure | None,
) -> Figure:
    """A panel for each state and control. Grouped states are summed, and grouped controls averaged."""
    equations, time = equations_of(problem), time_label(problem.time_unit)
    tables = {label: run.at(times_of(next(iter(runs.values())))) for label, run in runs.items()}
    shown = {name: (1, caption(equations, name, summed=True)) for name in chosen_states(problem, names)}
    for name, count in Counter(map(base_name, equations.controls)).items():
        shown[name] = count, lever_caption(equations, name) + ", mean of groups" * (name not in equations.controls)
    curves = {name: {own: total(table, name) / shown[name][0] for own, table in tables.items()} for name in shown}
    limited = limited_quantities(runs)
    totals = [name for name, (count, _) in shown.items() if count == 1]  # a limit on a sum is none on the mean
    others, marks = needing_panels(limited, totals), Marks()
    figure, axes = panels(len(shown) + len(others), figure, problem.title)
    for ax, (name, (count, label)) in zip(axes, shown.items()):
        draw_curves(ax, curves[name], time, label)
        if any(name in (column, base_name(column)) for column in plans[0]):
            _draw_thinly(ax, [total(plan, name) / count for plan in plans])
        marks |= draw_limits(ax, limited.get(name) if name in totals else None)
    for ax, quantity in zip(axes[len(shown) :], others):
        draw_curves(ax, quantity.curves, time, quantity.caption)
        marks |= draw_limits(ax, quantity)
    handles = [*axes[0].lines[: len(runs)], Line2D([], [], **_PLAN), *marks.values()]
    shared_legend(figure, handles, [*runs, "plans, each from its dot", *marks])
    return figure


def _draw_thinly(ax: Axes, curves: Sequence[pd.Series]) -> None:
    for curve in curves:
        ax.plot(curve.index, curve.to_numpy(), markevery=[0], **_PLAN)

"""The plans of a receding horizon against what happened."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epicontrol._drawing.runs import default_states, draw_curves, total
from epicontrol._drawing.style import COLOURS, literal, panels, shared_legend, time_label
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import Problem, equations_of


def draw_plans(
    problem: Problem,
    runs: Mapping[str, pd.DataFrame],
    plans: Sequence[pd.DataFrame],
    names: Sequence[str] | str | None,
    figure: Figure | None,
) -> Figure:
    """A panel for each state and control. Grouped states are summed, and grouped controls averaged."""
    controls = equations_of(problem).controls
    names = [names] if isinstance(names, str) else list(names or default_states(problem))
    realised, shown = next(iter(runs.values())), {}
    for name in names:
        total(realised, name)  # an unknown name is refused before a figure is opened
        shown[name] = 1, name + ", all groups" * (name not in realised)
    for name in dict.fromkeys(map(base_name, controls)):
        members = [control for own, control in controls.items() if base_name(own) == name]
        label = f"{name}: {members[0].label}" if members[0].label else f"{name} (control)"
        shown[name] = len(members), label + ", mean of groups" * (name not in controls)
    figure, axes = panels(len(shown), figure, problem.title)
    for ax, (name, (count, label)) in zip(axes, shown.items()):
        curves = {own: total(run, name) / count for own, run in runs.items()}
        draw_curves(ax, curves, time_label(problem.time_unit), literal(label))
        if any(name in (column, base_name(column)) for column in plans[0]):
            _draw_thinly(ax, [total(plan, name) / count for plan in plans])
    shared_legend(figure, axes[-1].lines[: len(runs) + 1], [*runs, "plans, each from its dot"])
    return figure


def _draw_thinly(ax: Axes, curves: Sequence[pd.Series]) -> None:
    style = {"color": COLOURS[1], "linewidth": 0.8, "alpha": 0.6, "zorder": 1.8, "markersize": 3.5}
    for curve in curves:
        ax.plot(curve.index, curve.to_numpy(), marker="o", markevery=[0], **style)  # type: ignore[arg-type]

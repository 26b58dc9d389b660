"""Figures of chance and uncertainty."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epicontrol._drawing.constraints import Limited
from epicontrol._drawing.limits import Marks, draw_limits
from epicontrol._drawing.runs import chosen_states, total
from epicontrol._drawing.style import COLOURS, dressed, one_panel, panels, shared_legend, time_label
from epicontrol._model.pointwise import Array
from epicontrol._problem.labels import caption, label_of
from epicontrol._problem.parser import Node
from epicontrol._problem.problem import Problem, equations_of

_INVISIBLE = 1e-4  # of the tallest bar; the axis ends after the last one that is taller


def draw_bands(
    problem: Problem,
    times: Array,
    courses: Array,
    names: Sequence[str] | None,
    figure: Figure | None,
    limited: Mapping[str | Node, Limited] | None = None,
) -> Figure:
    """The median and the central 50% and 90% of `courses[run, time, state]`."""
    equations, names, marks = equations_of(problem), chosen_states(problem, names), Marks()
    table = pd.DataFrame(courses.reshape(-1, courses.shape[-1]), columns=list(equations.states))
    values = [total(table, name).to_numpy().reshape(courses.shape[:2]) for name in names]
    figure, axes = panels(len(names), figure, problem.title)
    for ax, name, own in zip(axes, names, values):
        low, lower, median, upper, high = np.quantile(own, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        handles = [
            *ax.plot(times, median, color=COLOURS[0]),
            ax.fill_between(times, lower, upper, color=COLOURS[0], alpha=0.35, linewidth=0),
            ax.fill_between(times, low, high, color=COLOURS[0], alpha=0.15, linewidth=0),
        ]
        dressed(ax, time_label(problem.time_unit), caption(equations, name, summed=True)).margins(x=0)
        if limited and name in limited:
            edges = {"low": pd.Series(low, times), "high": pd.Series(high, times)}
            marks |= draw_limits(ax, limited[name]._replace(curves=edges))
    shared_legend(
        figure, [*handles, *marks.values()], [f"median of {len(courses)}", "central 50%", "central 90%", *marks]
    )
    return figure


def draw_probabilities(probabilities: pd.Series, label: str, ax: Axes | None) -> Axes:
    ax = one_panel(ax, label, "probability")
    shown = probabilities[: np.flatnonzero(probabilities > _INVISIBLE * probabilities.max())[-1] + 1]
    ax.bar(shown.index, shown.to_numpy(), color=COLOURS[0])
    ax.locator_params(axis="x", integer=True)
    return ax


def draw_fit(
    problem: Problem, data: pd.DataFrame, curves: pd.DataFrame, observed: Mapping[str, str], figure: Figure | None
) -> Figure:
    """Each observed column as points, with the fitted model as a line."""
    figure, axes = panels(len(data.columns), figure, problem.title)
    for ax, name in zip(axes, data):
        handles = [
            *ax.plot(data.index, data[name].to_numpy(), "o", color=COLOURS[1], markersize=4),
            *ax.plot(curves[name].dropna(), color=COLOURS[0]),
        ]
        source = observed.get(name, "").strip()
        label = label_of(equations_of(problem), source) if source.isidentifier() else ""
        dressed(ax, time_label(problem.time_unit), f"{name}: {label}" if label else name)
    shared_legend(figure, handles, ["data", "fitted model"])
    return figure

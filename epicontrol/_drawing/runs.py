"""States and controls over time."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epicontrol._drawing.constraints import limited_quantities
from epicontrol._drawing.limits import Marks, draw_limits, needing_panels
from epicontrol._drawing.policies import lever_caption, policy_panels
from epicontrol._drawing.style import SIDE, dressed, line_style, literal, panels, shared_legend, time_label, wrapped
from epicontrol._errors import unknown
from epicontrol._problem.groups import base_name
from epicontrol._problem.labels import caption
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._problem.rewriting import periodic_starts
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory, times_of

_MOST_STATES = 8  # more panels than this are too small to read


def draw_trajectories(
    problem: Problem, runs: Mapping[str, Trajectory], names: Sequence[str] | str | None, figure: Figure | None
) -> Figure:
    """A panel for each state and control, then for other limited quantities, the events and the decisions.

    Each run has a line at its own times, which show its jumps. Grouped states are summed.
    """
    equations, time = equations_of(problem), time_label(problem.time_unit)
    tables = {label: run.at(times_of(run)) for label, run in runs.items()}
    captions = {name: caption(equations, name, summed=True) for name in chosen_states(problem, names)}
    captions |= {name: lever_caption(equations, name) for name in equations.controls if "[" not in name}
    curves = {name: {label: total(table, name) for label, table in tables.items()} for name in captions}
    grouped = dict.fromkeys(base_name(name) for name in equations.controls if "[" in name)
    maps = [(name, label) for name in grouped for label in runs if label != NO_CONTROL]
    limited, further = limited_quantities(runs), policy_panels(problem, runs)
    others = needing_panels(limited, captions)
    figure, axes = panels(len(curves) + len(maps) + len(others) + len(further), figure, problem.title)
    remaining, marks = iter(axes), Marks()
    for name, ax in zip(curves, remaining):
        draw_curves(ax, curves[name], time, captions[name])
        marks |= draw_limits(ax, limited.get(name))
    for (name, label), ax in zip(maps, remaining):
        _draw_map(ax, tables[label], name, lever_caption(equations, name))
        ax.set(xlabel=literal(time), title=wrapped(label, SIDE) if len(maps) > len(grouped) else "")
    for quantity, ax in zip(others, remaining):
        draw_curves(ax, quantity.curves, time, quantity.caption)
        marks |= draw_limits(ax, quantity)
    for draw, ax in zip(further, remaining):
        draw(ax)
    if len(runs) > 1 or marks:
        # A threshold or a start day at its `off` may still be a policy, so the legend says what is meant.
        note = " (decisions at off)" * bool(equations.decisions and not periodic_starts(equations))
        labels = [label + note * label.endswith(NO_CONTROL) for label in runs]
        shared_legend(figure, [*axes[0].lines[: len(runs)], *marks.values()], [*labels, *marks])
    return figure


def chosen_states(problem: Problem, names: Sequence[str] | str | None) -> list[str]:
    """Those named, or else all states, or of a large model the infected ones."""
    if names:
        return [names] if isinstance(names, str) else list(names)
    equations = equations_of(problem)
    names = list(dict.fromkeys(map(base_name, equations.states)))
    if len(names) > _MOST_STATES:
        names = list(dict.fromkeys(map(base_name, equations.infected))) or names
    return names[: _MOST_STATES + 1]


def total(table: pd.DataFrame, name: str) -> pd.Series:
    columns = [column for column in table if name in (column, base_name(column))]
    if not columns:
        raise unknown("name", name, table.columns)
    return table[columns].sum(axis=1)


def draw_curves(ax: Axes, curves: Mapping[str, pd.Series], x: str, y: str) -> None:
    for place, (label, curve) in enumerate(curves.items()):
        ax.plot(curve.index, curve.to_numpy(), label=literal(label), **line_style(place, label))
    dressed(ax, x, y).margins(x=0)


def _draw_map(ax: Axes, table: pd.DataFrame, name: str, label: str) -> None:
    """A grouped control as colour over time and group; its lines would hide one another."""
    columns = [column for column in table if column.startswith(f"{name}[")]
    values = table[columns].to_numpy().T[:, :-1]
    mesh = ax.pcolormesh(table.index, np.arange(len(columns) + 1), values, cmap="cividis", rasterized=True)
    step = max(len(columns) // 8, 1) + (len(columns) % 8 > 0) * (len(columns) > 8)
    ax.set_yticks(np.arange(len(columns))[::step] + 0.5, [literal(c[len(name) + 1 : -1]) for c in columns[::step]])
    ax.figure.colorbar(mesh, ax=ax, label=wrapped(label, SIDE))


def draw_panels(title: str, time_unit: str, curves: Mapping[str, Mapping[str, pd.Series]]) -> Figure:
    """A panel for each set of labelled curves, each with its own legend."""
    figure, axes = panels(len(curves), None, title)
    for ax, (label, own) in zip(axes, curves.items()):
        draw_curves(ax, own, time_label(time_unit), label)
        ax.legend(frameon=False, fontsize=9)
    return figure

"""States and controls over time."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epicontrol._drawing.policies import policy_panels
from epicontrol._drawing.style import dressed, line_style, literal, panels, shared_legend, time_label
from epicontrol._errors import unknown
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._problem.rewriting import periodic_starts
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory, times_of

_MOST_STATES = 8  # more panels than this are too small to read


def draw_trajectories(
    problem: Problem, runs: Mapping[str, Trajectory], names: Sequence[str] | str | None, figure: Figure | None
) -> Figure:
    """As `draw_runs`, and then the events and the decisions. Each run has its own times, which show its jumps."""
    tables = {label: run.at(times_of(run)) for label, run in runs.items()}
    return draw_runs(problem, tables, names, figure, policy_panels(problem, runs))


def draw_runs(
    problem: Problem,
    runs: Mapping[str, pd.DataFrame],
    names: Sequence[str] | str | None,
    figure: Figure | None,
    further: Sequence[Callable[[Axes], None]] = (),
) -> Figure:
    """A panel for each state and control, with a line for each run, then any `further`. Grouped states are summed."""
    equations = equations_of(problem)
    names = [names] if isinstance(names, str) else list(names or default_states(problem))
    states = {name: {label: total(run, name) for label, run in runs.items()} for name in names}
    plain = [name for name in equations.controls if "[" not in name]
    grouped = dict.fromkeys(base_name(name) for name in equations.controls if "[" in name)
    maps = [(name, label) for name in grouped for label in runs if label != NO_CONTROL]
    figure, axes = panels(len(states) + len(plain) + len(maps) + len(further), figure, problem.title)
    time, remaining = time_label(problem.time_unit), iter(axes)
    for name, curves in states.items():
        is_sum = name not in next(iter(runs.values()))
        draw_curves(next(remaining), curves, time, literal(name + ", all groups" * is_sum))
    for name in plain:
        label = equations.controls[name].label
        curves = {run: table[name] for run, table in runs.items()}
        draw_curves(next(remaining), curves, time, literal(f"{name}: {label}" if label else f"{name} (control)"))
    for name, label in maps:
        _draw_map(next(remaining), runs[label], name, time, label if len(maps) > len(grouped) else "")
    for draw in further:
        draw(next(remaining))
    if len(runs) > 1:
        # A threshold or a start day at its `off` may still be a policy, so the legend says what is meant.
        note = " (decisions at off)" * bool(equations.decisions and not periodic_starts(equations))
        shared_legend(figure, axes[0].lines, [label + note * label.endswith(NO_CONTROL) for label in runs])
    return figure


def default_states(problem: Problem) -> list[str]:
    """All states, or of a large model the infected ones."""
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


def _draw_map(ax: Axes, table: pd.DataFrame, name: str, time: str, title: str) -> None:
    """A grouped control as colour over time and group; its lines would hide one another."""
    columns = [column for column in table if column.startswith(f"{name}[")]
    values = table[columns].to_numpy().T[:, :-1]
    mesh = ax.pcolormesh(table.index, np.arange(len(columns) + 1), values, cmap="cividis", rasterized=True)
    step = max(len(columns) // 8, 1) + (len(columns) % 8 > 0) * (len(columns) > 8)
    ax.set_yticks(np.arange(len(columns))[::step] + 0.5, [literal(c[len(name) + 1 : -1]) for c in columns[::step]])
    ax.set(xlabel=time, title=literal(title))
    ax.figure.colorbar(mesh, ax=ax, label=literal(f"{name} (control)"))


def draw_panels(title: str, time_unit: str, curves: Mapping[str, Mapping[str, pd.Series]]) -> Figure:
    """A panel for each set of labelled curves, each with its own legend."""
    figure, axes = panels(len(curves), None, title)
    for ax, (label, own) in zip(axes, curves.items()):
        draw_curves(ax, own, time_label(time_unit), literal(label))
        ax.legend(frameon=False, fontsize=9)
    return figure

"""The panels of a run's figure that show when its events fired, and the values of its decisions."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from epicontrol._drawing.style import GREY, dressed, line_style, time_label, wrapped
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.groups import base_name
from epicontrol._problem.labels import caption
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory

Runs = Mapping[str, Trajectory]

_MOST_LABELS = 15  # along one side of a panel
_LABEL_WIDTH = 16  # characters; a longer line would squeeze the panel
_ROW = 0.7  # the share of a row that its marks fill
_MARKERS = "osD^v"  # so that print in grey works too
_RANGE: dict[str, Any] = {"color": "#cccccc", "linewidth": 3, "zorder": 1}


def policy_panels(problem: Problem, runs: Runs) -> list[Callable[[Axes], None]]:
    """What draws each of them: one for the events, one for the plain decisions, and one for each grouped decision."""
    equations = equations_of(problem)
    plain = [name for name in equations.decisions if "[" not in name]
    grouped = dict.fromkeys(base_name(name) for name in equations.decisions if "[" in name)
    return [
        *[partial(_draw_events, problem, runs)] * bool(equations.events),
        *[partial(_draw_decisions, problem, runs, plain)] * bool(plain),
        *(partial(_draw_grouped, problem, runs, name) for name in grouped),
    ]


def lever_caption(equations: Equations, name: str) -> str:
    """That of a control or a decision, which says which of the two it is if it has no label."""
    kind = "decision" if name in map(base_name, equations.decisions) else "control"
    return text if (text := caption(equations, name)) != name else f"{name} ({kind})"


def _draw_events(problem: Problem, runs: Runs, ax: Axes) -> None:
    """A row for each event and a stroke for each firing. Lines across the other panels would hide their curves."""
    names = list(equations_of(problem).events)
    row_of = base_name if len(names) > _MOST_LABELS else str
    rows = {name: place for place, name in enumerate(dict.fromkeys(map(row_of, names)))}
    dressed(ax, time_label(problem.time_unit), "events").grid(False, axis="y")
    for place, (label, run) in enumerate(runs.items()):
        fired = run.events
        top = np.array([rows[row_of(name)] for name in fired["event"]]) + _ROW * (place / len(runs) - 0.5)
        colour = line_style(place, label)["color"]
        ax.vlines(fired["time"], top, top + _ROW / len(runs), color=colour, linewidth=1.4, clip_on=False)
    ax.set_xlim(0, max(run.final_time for run in runs.values()))
    _label_rows(ax, list(rows))


def _draw_decisions(problem: Problem, runs: Runs, names: Sequence[str], ax: Axes) -> None:
    """Each on a line from its min to its max, since their units differ."""
    equations = equations_of(problem)
    dressed(ax, "decisions, within their ranges", "").grid(False)
    for row, name in enumerate(names):
        decision = equations.decisions[name]
        low, high = (to_number(end, equations.values) for end in decision[:2])
        ax.hlines(row, 0, 1, **_RANGE)
        for share, end in ((0.0, low), (1.0, high)):
            _write(ax, f"{end:.4g}", share, row, below=True, color=GREY)
        for place, (label, run) in enumerate(runs.items()):
            share = (run.decisions[name] - low) / (high - low) if low < high else 0.5
            ax.plot(share, row, **_marker_style(place, label))
            if not place and len(runs.keys() - {NO_CONTROL}) == 1:
                _write(ax, f"{run.decisions[name]:.5g}", share, row, below=False, color=line_style(0)["color"])
    ax.set_xticks([])
    ax.margins(x=0.15)
    ax.spines[["left", "bottom"]].set_visible(False)
    _label_rows(ax, [caption(equations, name) for name in names])


def _draw_grouped(problem: Problem, runs: Runs, name: str, ax: Axes) -> None:
    equations = equations_of(problem)
    elements = {own: decision for own, decision in equations.decisions.items() if base_name(own) == name}
    rows = np.arange(len(elements))
    dressed(ax, lever_caption(equations, name), "").grid(False, axis="y")
    ends = [[to_number(end, equations.values) for end in decision[:2]] for decision in elements.values()]
    lows, highs = np.transpose(ends)
    ax.hlines(rows, lows, highs, **_RANGE)
    for place, (label, run) in enumerate(runs.items()):
        ax.plot(run.decisions[list(elements)].to_numpy(), rows, **_marker_style(place, label))
    _label_rows(ax, [own[len(name) + 1 : -1] for own in elements])


def _marker_style(place: int, label: str) -> dict[str, Any]:
    style = line_style(place, label) | {"linestyle": "none", "markersize": 5}
    return style | {"marker": "x" if label == NO_CONTROL else _MARKERS[place % len(_MARKERS)]}


def _write(ax: Axes, text: str, x: float, y: float, below: bool, color: str) -> None:
    offset, side = (-5, "top") if below else (5, "bottom")
    ax.annotate(text, (x, y), (0, offset), textcoords="offset points", ha="center", va=side, fontsize=8, color=color)


def _label_rows(ax: Axes, labels: Sequence[str]) -> None:
    """From the top down, and only as many as fit."""
    step = math.ceil(len(labels) / _MOST_LABELS)
    shown = [wrapped(label, _LABEL_WIDTH) for label in labels[::step]]
    ax.set_yticks(np.arange(len(labels))[::step], shown, fontsize=8)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(labels) - 0.4, -0.6)

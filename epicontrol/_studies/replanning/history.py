"""The run so far, as the [history] that the delays of the next plan read."""

import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import merged, midpoints
from epicontrol._problem.parser import Node, number, reference
from epicontrol._problem.rewriting import substituted
from epicontrol._simulation.integrator import ORDER
from epicontrol._simulation.policy import fitted, piece_at
from epicontrol._simulation.run import Run

_NODES = (1 - np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)) / 2  # Chebyshev points, clear of a jump at either edge
_PIECES = 16  # at least, since a world without the delay has not cut its run to suit polynomials
_TIME = reference("t")


def history_from(planner: Model, run: Run) -> dict[str, Node]:
    """A polynomial on each piece of the run. Before that run began, the world's own history holds."""
    world, now = run.model, run.policy.end
    first = max(now - np.nanmax(planner.schedule.delays), 0.0)
    edges = first + merged(np.append(run.edges, np.linspace(first, now, _PIECES)) - first, now - first)
    times = edges[:-1, None] + np.diff(edges)[:, None] * _NODES
    points = run.at(times.ravel(), piece_at(run.edges, midpoints(edges)).repeat(ORDER))
    coefficients = fitted(_NODES, np.hstack([points.x, points.u]).reshape(*times.shape, -1))
    names, defaults, found = [*world.states, *world.controls], np.append(world.x0, world.off), {}
    for name in dict.fromkeys(lag.source for lag in planner.lags if lag.source in names):
        found[name] = _piecewise(edges - now, coefficients[:, :, names.index(name)])
        if not first:
            before = world.equations.history.get(name, number(defaults[names.index(name)]))
            before = substituted(before, _numbers(world) | {"t": Node("chain", (_TIME, number(now)), ("+",))})
            found[name] = Node("if", (Node("<", (_TIME, number(-now))), before, found[name]))
    return found


def _numbers(model: Model) -> dict[str, Node]:
    return {name: number(value) for name, value in model.equations.values.items()}


def _piecewise(edges: Array, coefficients: Array) -> Node:
    """Halving the pieces keeps the tree shallow."""
    if half := len(coefficients) // 2:
        sides = _piecewise(edges[: half + 1], coefficients[:half]), _piecewise(edges[half:], coefficients[half:])
        return Node("if", (Node("<", (_TIME, number(edges[half]))), *sides))
    variable = Node("chain", (_TIME, number(edges.mean()), number((edges[1] - edges[0]) / 2)), ("-", "/"))
    highest, *others = map(number, np.trim_zeros(coefficients[0], "b")[::-1].tolist() or [0.0])
    for coefficient in others:
        highest = Node("chain", (highest, variable, coefficient), ("*", "+"))
    return highest

"""From the controls that a user gives (numbers, expressions, series, functions) to a Policy."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import merged, midpoints
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.expand import resolve_alone
from epicontrol._problem.groups import base_name
from epicontrol._problem.parser import names_in
from epicontrol._simulation.policy import Policy, fitted
from epicontrol._text import plain

# Chebyshev points, at which interpolation is well conditioned and which keep clear of a jump at either edge.
_NODES = (1 - np.cos(np.pi * (np.arange(8) + 0.5) / 8)) / 2
# A function shows its jumps only where it is called. This is hourly over most of a year, and still quick.
_SCAN_POINTS = 8_000
# A value may pass a bound by this share of the control's size, which interpolation and rounding can add.
_BOUND_ROUNDING = 1e-9
# A Series is exact between its corners and needs no search for pieces, so it may have more than other forms.
_MOST_CORNERS = 10 * limits.JUMPS
# Pieces follow a function to this share of its size, the tightest tolerance that a solve can ask for.
_MATCH = 1e-10
# Shares of the run. A shorter piece is cut no further, since a kink or an infinite slope is never matched.
_SHORTEST_PIECE = 1e-9
# A jump is located to near the rounding of time, and a piece is tested safely further than that from its edges.
_JUMP_WIDTH, _EDGE_MARGIN = 1e-14, 2e-12
# The digits that this width leaves of a jump's time. Rounding to them puts a jump at t = 10 exactly there.
_JUMP_DIGITS = 14
# A change that bisection shrinks to this share of itself is a slope, not a jump.
_SHRUNK = 0.05


class _Curve(NamedTuple):
    """A control's values at any times, and the edges between which it is a polynomial of low degree."""

    values: Callable[[Array], Array]
    edges: Array


def by_control(model: Model, controls: Any) -> dict[int, Any]:
    """What is given for each control, by its place. A grouped control's name stands for all its elements."""
    if not hasattr(controls, "items"):
        raise ProblemError(f"controls: expected a mapping such as {{'u': 0.1}}, or a Solution, not {controls!r:.60}")
    found = by_name([*model.controls, *model.equations.decisions], controls)
    return {place: found[name] for place, name in enumerate(model.controls) if name in found}


def given_decisions(equations: Equations, controls: Any) -> dict[str, float]:
    """The decisions among `controls`, checked."""
    if not equations.decisions or not hasattr(controls, "items"):
        return {}
    given = by_name([*equations.controls, *equations.decisions], controls)
    found = {name: given[name] for name in equations.decisions if name in given}
    for name, value in found.items():
        if isinstance(value, str):
            with located(f"decision '{name}'"):
                found[name] = value = _constant(equations, value)
        if not isinstance(value, numbers.Real):
            raise ProblemError(f"decision '{name}': expected one number, not {value!r:.40}")
        low, high = (to_number(bound, equations.values) for bound in equations.decisions[name][:2])
        if not low - _BOUND_ROUNDING * abs(low) <= float(value) <= high + _BOUND_ROUNDING * abs(high):
            raise ProblemError(f"decision '{name}': {value:g} lies outside its bounds, {low:g} to {high:g}")
    return {name: float(value) for name, value in found.items()}


def _constant(equations: Equations, text: str) -> float:
    node = resolve_alone(equations, text, overall=False)
    if others := [name for name in names_in(node) if name not in equations.values or name in equations.decisions]:
        raise ProblemError(f"only numbers and parameters may appear here, not '{others[0]}'")
    return to_number(node, equations.values)


def by_name(names: list[str], controls: Any) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for name, value in sorted(controls.items(), key=lambda item: "[" in str(item[0])):
        wanted = plain(str(name)).replace('"', "").replace(", ", ",")
        meant = [own for own in names if wanted in (own, base_name(own))]
        if not meant:
            raise unknown("control", name, names)
        is_list = isinstance(value, list | tuple | np.ndarray) and np.shape(value) == (len(meant),)
        given.update(zip(meant, value if is_list else [value] * len(meant)))
    return given


def policy_from(model: Model, controls: Mapping[str, Any], end: float) -> Policy:
    curves = {}
    for place, given in by_control(model, controls).items():
        with located(f"control '{model.controls[place]}'"):
            curves[place] = _curve(model, place, given, end)
    edges = model.schedule.edges(end, np.concatenate([[], *(curve.edges for curve in curves.values())]))
    times = edges[:-1, None] + np.diff(edges)[:, None] * _NODES
    values = np.tile(model.off, (*times.shape, 1))
    for place, curve in curves.items():
        is_open = model.schedule.windows[place].is_open(times)
        values[is_open, place] = curve.values(times[is_open]) if is_open.any() else 0
        require_within_bounds(model, place, values[:, :, place])
    return Policy(edges, fitted(_NODES, values), model.lower, model.upper)


def require_within_bounds(model: Model, place: int, values: Array) -> None:
    low, high = model.lower[place], model.upper[place]
    slack = _BOUND_ROUNDING * np.abs(values).max()
    if (outside := values[~((values >= low - slack) & (values <= high + slack))]).size:
        raise ProblemError(
            f"control '{model.controls[place]}': {outside[0]:g} lies outside its bounds, {low:g} to {high:g}"
        )


def _curve(model: Model, place: int, given: Any, end: float) -> _Curve:
    if isinstance(given, numbers.Real):
        return _Curve(lambda times: np.full(len(times), float(given)), np.empty(0))
    if isinstance(given, pd.Series):
        return _from_series(given, model.schedule.windows[place].hold, end)
    if isinstance(given, str):
        return _from_expression(model, given, end)
    if callable(given):
        return _approximated(lambda times: np.array([_called(given, t) for t in times.tolist()]), np.empty(0), end)
    raise ProblemError(f"expected a number, an expression of t, a pandas Series or a function, not {given!r:.60}")


def _called(function: Callable[[float], Any], time: float) -> float:
    value = function(time)
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        raise ProblemError(f"the function gives {value!r:.40} at t = {time:g}, not a number") from None


def _from_series(series: pd.Series, hold: float, end: float) -> _Curve:
    """Linear between its entries, or in steps for a held control."""
    if not (pd.api.types.is_numeric_dtype(series.index) and pd.api.types.is_numeric_dtype(series)) or series.empty:
        raise ProblemError("a Series must hold numbers, indexed by model time")
    series = series.sort_index(kind="stable")
    times, values = series.index.to_numpy(float), series.to_numpy(float)
    if not np.isfinite(values).all():
        raise ProblemError(f"the Series has no value at t = {times[~np.isfinite(values)][0]:g}")
    if times[0] > 0 or times[-1] + hold < end * (1 - limits.TIME_ROUNDING):
        raise ProblemError(f"the Series covers t = {times[0]:g} to {times[-1]:g}, not the horizon 0 to {end:g}")
    changes = np.diff(values) != 0
    corners = times[np.append(changes, True) | np.insert(changes, 0, True)]
    limits.require_at_most(len(corners), _MOST_CORNERS, "entries")
    if hold:
        return _Curve(lambda at: values[np.searchsorted(times, at, side="right") - 1], corners)
    return _Curve(lambda at: np.interp(at, times, values), corners)


def _from_expression(model: Model, text: str, end: float) -> _Curve:
    equations = model.equations
    node = resolve_alone(equations, text, overall=False)
    for name in names_in(node):
        if name != "t" and name not in equations.parameters and name not in equations.series:
            raise ProblemError(f"only t, parameters and series may appear here, not '{name}'")
    # As the derivative of a lone state, the expression gets its jumps found like any other.
    state = model.states[0]
    empty: dict[str, Any] = {key: {} for key in ("definitions", "terms", "constraints", "controls", "events")}
    alone = Model(dataclasses.replace(equations, derivatives={state: node}, transfers=[], reported=[], **empty))
    if alone.lags:
        raise ProblemError("a delay cannot appear here")
    function = alone.compile(alone.derivatives)
    return _approximated(
        lambda times: function(times[:, None], 0.0, 0.0, alone.schedule.constants(times))[0][:, 0],
        alone.schedule.jumps,
        end,
    )


def _approximated(function: Callable[[Array], Array], jumps: Array, end: float) -> _Curve:
    """Cut the horizon until a polynomial matches `function` on each piece, at every point of a fine scan."""
    scan = (np.arange(_SCAN_POINTS) + 0.5) / _SCAN_POINTS * end
    edges = merged(jumps, end)
    scan = np.union1d(scan, midpoints(edges))
    scanned = function(scan)
    if not np.isfinite(scanned).all():
        raise ProblemError(f"not a number at t = {scan[~np.isfinite(scanned)][0]:.6g}")
    tolerance = _MATCH * np.abs(scanned).max()
    done, pending = list[float](), list(zip(edges, edges[1:]))
    while pending:
        limits.require_at_most(len(done) + len(pending), limits.JUMPS, "pieces needed to follow it")
        left, right = pending.pop()
        inside = slice(*np.searchsorted(scan, [left, right]))
        own = left + (right - left) * np.concatenate([_NODES, [0.5]])
        own = np.concatenate([own, np.clip([left + _EDGE_MARGIN * end, right - _EDGE_MARGIN * end], left, right)])
        times, values = np.concatenate([own, scan[inside]]), np.concatenate([function(own), scanned[inside]])
        coefficients = fitted(_NODES, values[None, : len(_NODES), None])
        piece = Policy(np.array([left, right]), coefficients, np.array([-np.inf]), np.array([np.inf]))
        if np.abs(piece.at(times)[:, 0] - values).max() <= tolerance or right - left < _SHORTEST_PIECE * end:
            done.append(left)
        else:
            cut = _jump_in(function, times, values, tolerance, _JUMP_WIDTH * end) or (left + right) / 2
            pending += [(left, cut), (cut, right)]
    return _Curve(function, np.array(done))


def _jump_in(
    function: Callable[[Array], Array], times: Array, values: Array, least: float, width: float
) -> float | None:
    """Follow the largest change between neighbouring samples; a jump is a change that never shrinks."""
    order = np.argsort(times)
    times, values = times[order], values[order]
    at = np.abs(np.diff(values)).argmax()
    low, high, before, after = times[at], times[at + 1], values[at], values[at + 1]
    size = abs(after - before)
    while high - low > width and abs(after - before) > max(least, _SHRUNK * size):
        middle = (low + high) / 2
        value = function(np.array([middle]))[0]
        if abs(value - before) > abs(after - value):
            high, after = middle, value
        else:
            low, before = middle, value
    return float(f"{high:.{_JUMP_DIGITS}g}") if high - low <= width else None

"""The method of steps: a run keeps its past as polynomials, and reads each delayed value off them."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._problem.evaluate import to_number
from epicontrol._simulation.integrator import ORDER
from epicontrol._simulation.policy import Policy

# Chebyshev points, which keep clear of a jump at either edge.
_NODES = (1 - np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)) / 2
_FROM_NODES = np.linalg.inv(np.vander(2 * _NODES - 1, increasing=True))
_MATCH = 30  # times the run's relative tolerance, which the samples themselves only just keep
_SHORTEST = 1e-9  # of the horizon: a shorter piece is cut no further, since a kink is never matched
_INWARD = 1e-11  # of the horizon: a source is tested this far inside its own pieces
_STEP = 1e-6  # of a control's size: a larger jump has no finite rate of change


class _Source(NamedTuple):
    values: Callable[[Array], Array]
    edges: list[float]  # where it may jump or bend
    delay: float
    is_polynomial: bool = False  # between those edges, from t = 0


class Past:
    """Pieces are settled in order. Polynomials are for the variable that runs from -1 to 1 over the piece."""

    def __init__(self, model: Model, policy: Policy, rtol: float) -> None:
        self._model, self._policy, self._tolerance = model, policy, _MATCH * rtol
        self._shortest, self._inward = _SHORTEST * policy.end, _INWARD * policy.end
        delayed = {lag.source for lag in model.lags}
        self._kept = [place for place, name in enumerate(model.states) if name in delayed]
        self._edges, self._states = [0.0], list[Array]()
        self._sources = [self._source(lag.source, delay) for lag, delay in zip(model.lags, model.schedule.delays)]
        self._longest = min((source.delay for source in self._sources if source.edges is self._edges), default=np.inf)
        limits.require_at_most(policy.end / self._longest, limits.JUMPS, "delays within the horizon")
        self._spans, self._inputs = list[tuple[float, float]](), list[Array]()

    def _source(self, name: str, delay: float) -> _Source:
        model, policy = self._model, self._policy
        if name in model.equations.series:
            series = model.equations.series[name]
            times, values = np.array(series.times), np.array(series.values)
            if series.interpolation == "linear":
                return _Source(lambda at: np.interp(at, times, values), series.times, delay)
            return _Source(lambda at: values[(np.searchsorted(times, at, "right") - 1).clip(0)], series.times, delay)
        if name in model.equations.states:
            place = model.states.index(name)
            course = self._after_history(name, model.x0[place], lambda at: self._state_at(self._kept.index(place), at))
            return _Source(course, self._edges, delay, True)
        place = model.controls.index(name)
        if np.isnan(delay):
            _require_no_step(model, policy, place)
            return _Source(lambda at: policy.slopes(at, policy.piece_at(at))[:, place], policy.edges.tolist(), 0.0)
        course = self._after_history(name, model.off[place], lambda at: policy.at(at)[:, place])
        return _Source(course, policy.edges.tolist(), delay, not policy.coefficients[:, 1:, place].any())

    def _after_history(self, name: str, default: float, later: Callable[[Array], Array]) -> Callable[[Array], Array]:
        history, parameters = self._model.equations.history.get(name), self._model.equations.values

        def values(times: Array) -> Array:
            if times.min() >= 0:
                return later(times)
            found, is_early = np.full(len(times), default), times < 0
            if history:
                with located(f"history.{name}"):
                    found[is_early] = [to_number(history, {**parameters, "t": time}) for time in times[is_early]]
            if not is_early.all():
                found[~is_early] = later(times[~is_early])
            return found

        return values

    def _state_at(self, column: int, times: Array) -> Array:
        pieces = [min(bisect_right(self._edges, time), len(self._states)) - 1 for time in times.tolist()]
        if min(pieces) == max(pieces):
            left, right = self._edges[pieces[0] : pieces[0] + 2]
            return _powers((2 * times - left - right) / (right - left)) @ self._states[pieces[0]][:, column]
        spans = np.array([self._edges[piece : piece + 2] for piece in pieces])
        return _polynomials(spans, np.array([self._states[piece] for piece in pieces]), times)[:, column]

    def cut_before(self, left: float, right: float) -> float | None:
        """Where to cut the next piece, so that its inputs are known and are polynomials. None once they are."""
        if right - left > self._longest + self._inward:
            return left + (self._longest if right - left > 2 * self._longest else (right - left) / 2)
        nodes, inputs = left + (right - left) * _NODES, []
        for source in self._sources:
            inputs.append(_FROM_NODES @ source.values(nodes - source.delay))
            if right - left > self._shortest and (cut := self._cut_for(source, inputs[-1], left, right)):
                return cut
        piece = len(self._edges) - 1
        self._spans[piece:], self._inputs[piece:] = [(left, right)], [np.column_stack(inputs)]
        return None

    def _cut_for(self, source: _Source, coefficients: Array, left: float, right: float) -> float | None:
        first, last = left - source.delay + self._inward, right - source.delay - self._inward
        inside = np.array(source.edges[bisect_right(source.edges, first) : bisect_left(source.edges, last)])
        if source.is_polynomial and first > 0 and not inside.size:
            return None
        ends = np.concatenate([[first], inside, [last]])
        times = np.concatenate([[first, last], midpoints(ends), inside - self._inward, inside + self._inward])
        times = np.append(times, first + (last - first) * midpoints(_NODES))
        values = source.values(times)
        fit = _powers(2 * (times + source.delay - left) / (right - left) - 1) @ coefficients
        if np.abs(fit - values).max() <= 2 * self._tolerance * np.abs(values).max():
            return None
        middle = (first + last) / 2
        return float(inside[np.abs(inside - middle).argmin()] if inside.size else middle) + source.delay

    def sample_times(self, times: Array) -> Array:
        """With those that the polynomials of the states need."""
        return np.union1d(times, times[0] + (times[-1] - times[0]) * _NODES) if self._kept else times

    def settle(self, times: Array, states: Array, noise: Array, at_nodes: Callable[[Array], Array]) -> bool:
        """Add a piece to the past, unless a polynomial does not follow it. `noise` is each state's absolute error."""
        left, right = times[0], times[-1]
        if self._kept:
            nodes = left + (right - left) * _NODES
            rows = np.searchsorted(times, nodes)
            known = states[rows] if (times[rows] == nodes).all() else at_nodes(nodes)
            coefficients, values = _FROM_NODES @ known[:, self._kept], states[:, self._kept]
            misfit = np.abs(_powers(2 * (times - left) / (right - left) - 1) @ coefficients - values)
            allowed = self._tolerance * np.maximum(np.abs(values).max(axis=0), noise[self._kept])
            if (misfit > allowed).any() and right - left > self._shortest:
                return False
            self._states.append(coefficients)
        self._edges.append(right)
        return True

    def coefficients(self, piece: int) -> tuple[tuple[float, float], Array]:
        """The span of a piece's polynomials, and their coefficients as [power, input]."""
        return self._spans[piece], self._inputs[piece]

    def at(self, times: Array, pieces: Array) -> Array:
        """[time, input]"""
        used, back = np.unique(pieces, return_inverse=True)
        spans, inputs = (np.array([part[piece] for piece in used])[back] for part in (self._spans, self._inputs))
        return _polynomials(spans, inputs, times)


def _powers(variable: Array) -> Array:
    return np.vander(variable, ORDER, increasing=True)


def _polynomials(spans: Array, coefficients: Array, times: Array) -> Array:
    variable = (2 * times - spans.sum(axis=1)) / (spans[:, 1] - spans[:, 0])
    return np.einsum("tp,tpc->tc", _powers(variable), coefficients)


def _require_no_step(model: Model, policy: Policy, place: int) -> None:
    """change(u) would leave a jump out, although it is the fastest change of all."""
    name, window, times = model.controls[place], model.schedule.windows[place], policy.edges[1:-1]
    steps = policy.jumps()[:, place] * (
        (times > window.start + _INWARD * policy.end) & (times < window.stop - _INWARD * policy.end)
    )
    values = policy.at(np.append(policy.edges, midpoints(policy.edges)))[:, place]
    if (found := times[np.abs(steps) > _STEP * np.abs(values).max()]).size:
        raise ProblemError(
            f"control '{name}' jumps at t = {found[0]:g}, where change({name}) is infinite; give a continuous course, "
            "or a `hold`"
        )

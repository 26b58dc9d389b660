"""The nonlinear program of single shooting, scaled.

Its variables are the grid's, then the peaks, then the worst of the objectives if there are several. Its rows are those
objectives, the overall constraints, the path constraints that have states in them, and the other path constraints.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epicontrol._control.shooting.grid import Grid
from epicontrol._control.shooting.outputs import Outputs
from epicontrol._control.shooting.shot import Shot
from epicontrol._model.pointwise import Array

_FEW_ADJOINTS = 4  # so many backward sweeps cost less than the sensitivities to every variable


class Duals(NamedTuple):
    """The multipliers, in the user's units."""

    objectives: Array
    overall: Array
    path: Array  # [point, path constraint]


class Iterate(NamedTuple):
    grid: Grid
    variables: Array
    totals: Array
    objective: float
    imposed: Array  # [point, path constraint]
    duals: Duals | None = None  # an initial guess has none
    gap: float = np.inf  # to a point that meets the conditions of optimality, relative to the cost
    on_bounds: Array | None = None  # the variables, with those that a bound holds put exactly on it

    @property
    def total_multipliers(self) -> Array:
        """d Lagrangian / d total"""
        assert self.duals
        return np.append(self.duals.objectives, self.duals.overall) @ self.grid.model.outer_gradient(self.totals)


class Correction(NamedTuple):
    """Constants that make up for the error of the steps near the guess."""

    values: Array | float  # added to those of each shot
    slopes: Array  # added to the Lagrangian's gradient


class Program:
    def __init__(self, outputs: Outputs, guess: Iterate, correction: Correction, smoothing: float) -> None:
        self._outputs, self._guess, self._offsets, self._smoothing = outputs, guess, correction.values, smoothing
        self._model, scales, self._paths = guess.grid.model, outputs.system.scales, outputs.system.path.numel()
        self._count, self._peaks = len(guess.variables), self._model.peaks.numel()
        self._objectives = self._model.objectives.numel()
        self._has_worst = self._objectives > 1
        self._path_sizes = scales.of_path(guess.totals)
        self._peak_sizes = self._path_sizes[self._paths - self._peaks :]
        self._with_states, self._without = guess.imposed & outputs.has_states, guess.imposed & ~outputs.has_states
        self._points, self._constraints = np.hstack([np.nonzero(self._with_states), np.nonzero(self._without)])
        self.cost_size = scales.of_cost(guess.objective, guess.totals)
        self._last: _Evaluation | None = None
        self._outer_sizes = np.append(np.full(self._objectives, self.cost_size), scales.constraints.overall)
        self._sizes = np.append(self._outer_sizes, self._path_sizes[self._constraints])[self._first_row :]
        peaks = self._model.split_totals(guess.totals).peaks / self._peak_sizes
        self.start = np.concatenate([guess.variables, peaks, [guess.objective / self.cost_size] * self._has_worst])
        extra = (0, len(self.start) - self._count)
        self._tilt = np.pad(correction.slopes, extra) / self.cost_size
        self.lower, self.upper = (
            np.pad(bound, extra, constant_values=sign * np.inf) for bound, sign in zip(guess.grid.bounds, (-1, 1))
        )
        equal = [
            np.zeros(self._objectives, bool),
            self._model.overall.equal,
            outputs.system.is_equality[self._constraints],
        ]
        self.is_equality = np.concatenate(equal)[self._first_row :]
        self._is_curved = np.append(np.ones(self._objectives, bool), ~outputs.is_linear)
        self.uses_sensitivities = bool(self._with_states.any() or self._is_curved.sum() > _FEW_ADJOINTS)

    @property
    def _first_row(self) -> int:
        """A lone objective is no row."""
        return int(not self._has_worst)

    def _at(self, x: Array) -> "_Evaluation":
        last = self._last
        if last is None or not np.array_equal(last.x, x):
            shot = Shot(self._outputs, self._guess.grid, x[: self._count].copy(), self._smoothing)
            values = shot.values + self._offsets
            totals = np.append(values[-1, self._paths :], x[self._count :][: self._peaks] * self._peak_sizes)
            self._last = last = _Evaluation(x.copy(), shot, values, totals, {})
        return last

    def values(self, x: Array) -> tuple[float, Array]:
        """The objective, over the cost's size, and the rows."""
        at = self._at(x)
        outcome = self._model.outcome(at.totals, 0.0)
        path = at.values[:, : self._paths] - self._outputs.system.path_levels(at.totals)
        worst = x[-1] * self.cost_size * self._has_worst
        rows = np.concatenate([outcome.objectives - worst, outcome.excess, path[self._points, self._constraints]])
        objective = x[-1] if self._has_worst else rows[0] / self.cost_size
        return objective + self._tilt @ (x - self.start), rows[self._first_row :] / self._sizes

    def slopes(self, x: Array) -> tuple[Array, sparse.csr_array]:
        """The objective's gradient, and the rows' Jacobian."""
        at = self._at(x)
        if not at.derived:
            outer = self._outer_slopes(at) / self._outer_sizes[:, None]
            gradient = np.eye(1, len(x), len(x) - 1)[0] if self._has_worst else outer[0]
            jacobian = sparse.vstack([sparse.csr_array(outer[self._first_row :]), self._path_slopes(at)], format="csr")
            at.derived["slopes"] = gradient + self._tilt, jacobian
        return at.derived["slopes"]

    def _total_slopes(self, at: "_Evaluation") -> Array:
        """[total, variable], by forward sensitivities."""
        chosen = np.zeros(at.values.shape, bool)
        chosen[-1, self._paths :] = True
        slopes = np.zeros((len(at.totals), len(at.x)))
        slopes[: len(slopes) - self._peaks, : self._count] = at.shot.jacobian(chosen)
        return slopes + self._peak_slopes(len(slopes))

    def _peak_slopes(self, count: int) -> Array:
        """[row, variable], for rows of which the last stand for the peaks."""
        slopes, peaks = np.zeros((count, len(self.start))), np.arange(self._peaks)
        slopes[count - self._peaks + peaks, self._count + peaks] = self._peak_sizes
        return slopes

    def _outer_slopes(self, at: "_Evaluation") -> Array:
        gradient = self._model.outer_gradient(at.totals)
        if self.uses_sensitivities:
            slopes = gradient @ self._total_slopes(at)
        else:
            slopes = self._linear_slopes.copy()
            slopes[self._is_curved] = self._by_adjoints(at, gradient[self._is_curved])
        slopes[: self._objectives, -1] -= self.cost_size * self._has_worst
        return slopes

    @cached_property
    def _linear_slopes(self) -> Array:
        at, slopes = self._last, np.zeros((len(self._is_curved), len(self.start)))
        assert at
        slopes[~self._is_curved] = self._by_adjoints(at, self._model.outer_gradient(at.totals)[~self._is_curved])
        return slopes

    def _by_adjoints(self, at: "_Evaluation", gradients: Array) -> Array:
        slopes = gradients @ self._peak_slopes(len(at.totals))
        for row, gradient in zip(slopes, gradients):
            row[: self._count] = at.shot.adjoint(output_weights(at.shot, 0.0, gradient)).gradient
        return slopes

    def _path_slopes(self, at: "_Evaluation") -> sparse.csr_array:
        chosen = np.pad(self._with_states, ((0, 0), (0, at.values.shape[1] - self._paths)))
        with_states = at.shot.jacobian(chosen) if chosen.any() else np.zeros((0, self._count))
        rows, places, entries = at.shot.control_jacobian(self._without)
        without = sparse.csr_array((entries, (rows, places)), shape=(self._without.sum(), self._count))
        others = -self._peak_slopes(self._paths)[:, self._count :][self._constraints]
        slopes = sparse.hstack([sparse.vstack([sparse.csr_array(with_states), without]), sparse.csr_array(others)])
        return sparse.csr_array(slopes.multiply(1 / self._path_sizes[self._constraints, None]))

    def pattern(self) -> Array:
        """[row, variable]: which entries of the Jacobian can differ from zero."""
        grid, at = self._guess.grid, self._at(self.start)
        outer = np.ones((len(self._is_curved), len(self.start)), bool)
        if not self.uses_sensitivities:
            outer[~self._is_curved] = self._linear_slopes[~self._is_curved] != 0
        latest = np.maximum.accumulate(grid.places.max(axis=(1, 2)))[grid.points.intervals]
        path = np.arange(len(self.start)) <= latest[self._points, None]
        path[self._with_states.sum() :] = False
        rows, places, _ = at.shot.control_jacobian(self._without)
        path[self._with_states.sum() + rows, places] = True
        return np.vstack([outer[self._first_row :], path | (self._peak_slopes(self._paths) != 0)[self._constraints]])

    def hessian(self, x: Array, objective_factor: float, multipliers: Array) -> Array:
        at, duals = self._at(x), self._duals(objective_factor / self.cost_size, multipliers / self.cost_size)
        outer = np.append(duals.objectives, duals.overall)
        total = np.zeros((len(x), len(x)))
        weights = output_weights(at.shot, duals.path, outer @ self._model.outer_gradient(at.totals))
        total[: self._count, : self._count] = at.shot.hessian(weights)
        if (curvature := self._outputs.outer_hessian.once(at.totals, outer)[0]).any():
            slopes = self._total_slopes(at)
            total += slopes.T @ curvature.reshape(len(slopes), -1) @ slopes
        return total

    def _duals(self, objective_factor: float, multipliers: Array) -> Duals:
        values = np.append([objective_factor] * self._first_row, multipliers * self.cost_size / self._sizes)
        objectives, overall, own = np.split(values, [self._objectives, len(self._outer_sizes)])
        path = np.zeros(self._guess.imposed.shape)
        path[self._points, self._constraints] = own
        return Duals(objectives, overall, path)

    def multipliers_of(self, duals: Duals) -> Array:
        values = np.concatenate([duals.objectives, duals.overall, duals.path[self._points, self._constraints]])
        return values[self._first_row :] * self._sizes / self.cost_size

    def iterate(self, x: Array, multipliers: Array, gap: float) -> Iterate:
        at = self._at(x)
        objective = float(self._model.outcome(at.totals, 0.0).objectives.max())
        return self._guess._replace(
            variables=at.shot.variables,
            totals=at.totals,
            objective=objective,
            duals=self._duals(1, multipliers),
            gap=gap,
        )


class _Evaluation(NamedTuple):
    x: Array
    shot: Shot
    values: Array
    totals: Array
    derived: dict[str, tuple[Array, sparse.csr_array]]


def output_weights(shot: Shot, path: Array | float, totals: Array) -> Array:
    """Weights of a shot's values, from those of the path constraints and of the totals."""
    weights, model = np.zeros(shot.values.shape), shot.grid.model
    paths = model.path_and_peaks.numel()
    weights[:, :paths], weights[-1, paths:] = path, totals[: len(totals) - model.peaks.numel()]
    return weights

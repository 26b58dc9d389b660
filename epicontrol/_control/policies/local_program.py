"""The smooth program around one choice of the decisions, with slopes from differences."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear, minimize

from epicontrol._model.pointwise import Array

_STRETCH = 10  # of the variables, so that SLSQP's first step stays within its valley
_ITERATIONS = 40
_STILL = 3  # iterations, which end the descent if they move by less than the step of a derivative
_ACCURACY = 0.02  # of the tolerance
_UNDEFINED = 1e3  # stands for the cost and the rows where there is no run, so that the step is shortened
_ACTIVE = 30  # times the tolerance: a row or a bound with less room may have a multiplier


class Undefined(Exception):
    """There is no run at these decisions."""


class Rows(NamedTuple):
    objective: float
    excess: Array  # relative; at most zero, or zero where `equal`
    equal: Array


class Stationarity(NamedTuple):
    multipliers: Array  # of the rows, in the cost's units
    residual: float  # the Lagrangian's largest slope, in relative cost over a decision's range


class LocalProgram:
    """Its variables are the decisions, from 0 to 1, followed by `levels` of about 1."""

    def __init__(
        self,
        rows: Callable[[Array, Array], Rows],
        point: Array,
        levels: Array,
        cost_size: float,
        difference: float,
        tolerance: float,
    ) -> None:
        self._rows, self._size, self._start = rows, len(point), np.append(point, levels)
        self._cost_size, self._difference, self._tolerance = cost_size, difference, tolerance
        self._equal = rows(point, levels).equal
        self._lower, self._upper = (
            np.append(np.full(len(point), end), np.full(len(levels), far)) for end, far in ((0, -np.inf), (1, np.inf))
        )

    def _values(self, x: Array) -> Array:
        rows = self._rows(x[: self._size].clip(0, 1), x[self._size :])
        return np.append(rows.objective / self._cost_size, rows.excess)

    def _slopes(self, x: Array) -> Array:
        """[objective or row, variable]. Central only if the step is so long that its square counts."""
        columns, is_central = [], self._difference**2 > _ACCURACY * self._tolerance
        for step in self._difference * np.eye(len(x)):
            ends = [self._defined(np.clip(x + step, self._lower, self._upper), x), x]
            if is_central or (ends[0] == x).all():
                ends[1] = self._defined(np.clip(x - step, self._lower, self._upper), x)
            columns.append((self._values(ends[0]) - self._values(ends[1])) / ((ends[0] - ends[1]).sum() or 1))
        return np.column_stack(columns)

    def _defined(self, x: Array, otherwise: Array) -> Array:
        try:
            self._values(x)
        except Undefined:
            return otherwise
        return x

    def _guarded(self, stretched: Array) -> Array:
        try:
            return self._values(stretched / _STRETCH)
        except Undefined:
            return np.full(1 + len(self._equal), _UNDEFINED)

    def solved(self, is_known: Callable[[Array], bool]) -> Array:
        """Where SLSQP ends, whether or not it has converged. It stops early on its way to a known optimum."""
        visited = [self._start]

        def watch(stretched: Array) -> None:
            visited.append(stretched / _STRETCH)
            # Its own test can wait for ever on the rounding of the rows.
            is_still = len(visited) > _STILL and np.ptp(visited[-_STILL:], axis=0).max() < self._difference
            if is_still or is_known(visited[-1][: self._size]):
                raise StopIteration

        def constraint(kind: str, chosen: Array) -> dict[str, object]:
            return {
                "type": kind,
                "fun": lambda x: -self._guarded(x)[1:][chosen],
                "jac": lambda x: -self._slopes(x / _STRETCH)[1:][chosen] / _STRETCH,
            }

        result = minimize(
            lambda x: self._guarded(x)[0],
            _STRETCH * self._start,
            jac=lambda x: self._slopes(x / _STRETCH)[0] / _STRETCH,
            method="SLSQP",
            callback=watch,
            bounds=_STRETCH * np.column_stack([self._lower, self._upper]),
            constraints=[constraint(*pair) for pair in (("eq", self._equal), ("ineq", ~self._equal)) if pair[1].any()],
            options={"ftol": _ACCURACY * self._tolerance, "maxiter": _ITERATIONS},
        )
        point = result.x[: self._size] / _STRETCH
        return np.where(np.minimum(point, 1 - point) < _ACCURACY * self._tolerance, point.round(), point)

    def stationarity(self) -> Stationarity:
        """The multipliers that best balance the objective's slope at the start."""
        x, near, multipliers = self._start, _ACTIVE * self._tolerance, np.zeros(len(self._equal))
        is_active = self._equal | (self._values(x)[1:] > -near)
        if not is_active.any() or not x.size:
            return Stationarity(multipliers, 0.0)
        slopes, identity = self._slopes(x), np.eye(len(x))
        forces = np.vstack([slopes[1:][is_active], -identity[x < self._lower + near], identity[x > self._upper - near]])
        least = np.pad(np.where(self._equal[is_active], -np.inf, 0), (0, len(forces) - is_active.sum()))
        fit = lsq_linear(forces.T, -slopes[0], (least, np.inf), method="bvls")
        multipliers[is_active] = fit.x[: is_active.sum()] * self._cost_size
        return Stationarity(multipliers, float(np.abs(fit.fun).max()))

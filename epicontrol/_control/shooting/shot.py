"""One run of the discretised model, and its derivatives with respect to the grid's variables."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from epicontrol._control.shooting.grid import Grid
from epicontrol._control.shooting.outputs import Outputs
from epicontrol._model.pointwise import Array


class Adjoint(NamedTuple):
    gradient: Array
    costates: Array  # [edge of the steps, state], just after the edge
    jumps: Array  # what they are greater by just before it


class Shot:
    """`values` are the outputs at [point, output]. `smoothing` is that of kinks, relative to their arguments."""

    def __init__(self, outputs: Outputs, grid: Grid, variables: Array, smoothing: float = 0.0) -> None:
        self._outputs, self._stepper, self.grid, self.variables = outputs, outputs.stepper, grid, variables
        widths = smoothing * outputs.system.scales.kinks if smoothing and grid.model.kinks.numel() else 0.0
        self._ends, self._constants = grid.ends(variables), grid.model.schedule.constants(grid.phases, widths)
        self._settings = self._stepper.settings(grid, self._ends, self._constants)
        self.states = self._stepper.forward(self._settings)
        points = grid.points
        left, right = self._ends[points.intervals, 0], self._ends[points.intervals, 1]
        self.controls = left + points.fractions[:, None] * (right - left)
        self._inputs = [
            points.times[:, None],
            self.states[points.nodes],
            self.controls,
            self._constants[points.intervals],
        ]
        self.values = outputs.values(*self._inputs)[0]

    def adjoint(self, weights: Array) -> Adjoint:
        """For the sum of `weights` times `values`."""
        grid, points, chosen = self.grid, self.grid.points, np.flatnonzero(weights.any(axis=1))
        jumps, by_end = np.zeros(self.states.shape), np.zeros(self._ends.shape)
        if chosen.size:
            of_state, of_controls = self._outputs.gradient(*(part[chosen] for part in self._inputs), weights[chosen])
            np.add.at(jumps, points.nodes[chosen], of_state)
            shares = np.column_stack([1 - points.fractions[chosen], points.fractions[chosen]])
            np.add.at(by_end, points.intervals[chosen], shares[..., None] * of_controls[:, None])
        costates, by_step = self._stepper.backward(self._settings, self.states, jumps)
        by_end += np.add.reduceat(by_step, points.nodes[points.fractions == 0]).reshape(by_end.shape)
        return Adjoint(grid.by_variable(by_end), costates, jumps)

    @cached_property
    def _sensitivities(self) -> list[Array]:
        return self._stepper.sensitivities(self.grid, self._ends, self._constants, self.states)

    def jacobian(self, chosen: Array) -> Array:
        """The rows of the values that are `chosen`, by forward sensitivities."""
        rows, first = np.zeros((chosen.sum(), len(self.variables))), 0
        for matrix, own, wanted in zip(self._outputs.jacobian.matrices(*self._inputs), self._sensitivities, chosen):
            if count := wanted.sum():
                rows[first : first + count, : own.shape[1]] = (matrix @ own)[wanted]
                first += count
        return rows

    def control_jacobian(self, chosen: Array) -> tuple[Array, Array, Array]:
        """Rows, variables and entries for the `chosen` path constraints that have no state in them."""
        grid, slopes, at = self.grid, self._outputs.control_slopes, np.flatnonzero(chosen.any(axis=1))
        if not at.size:
            return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        entries = slopes.entries(*(part[at] for part in self._inputs))[0] * grid.sizes[slopes.columns]
        rows = np.where(chosen, np.cumsum(chosen).reshape(chosen.shape) - 1, -1)[at][:, None, slopes.rows]
        places = grid.places[grid.points.intervals[at]][:, :, slopes.columns]
        shares = np.column_stack([1 - grid.points.fractions[at], grid.points.fractions[at]])[..., None]
        is_used = (rows >= 0) & (places >= 0) & (shares > 0)
        return np.broadcast_to(rows, places.shape)[is_used], places[is_used], (shares * entries[:, None])[is_used]

    def hessian(self, weights: Array) -> Array:
        """Of the sum of `weights` times `values`. The dynamics' part is the trapezoid rule's, not the steps' own,
        which costs Newton's method little of its speed and nothing of its accuracy."""
        points, adjoint = self.grid.points, self.adjoint(weights)
        halves = np.diff(points.times)[:, None] / 2  # zero from one interval to the next
        after = adjoint.costates[points.nodes]
        costates = np.pad(halves, ((0, 1), (0, 0))) * after
        costates += np.pad(halves, ((1, 0), (0, 0))) * (after + adjoint.jumps[points.nodes])
        function = self._outputs.hessian
        used, total = np.unique(function.rows), np.zeros((len(self.variables),) * 2)
        products = [
            (matrix @ own)[used]
            for matrix, own in zip(function.matrices(*self._inputs, weights, costates), self._sensitivities)
        ]
        for own in np.split(np.arange(len(products)), np.flatnonzero(np.diff(points.intervals)) + 1):
            left = np.vstack([self._sensitivities[point][used] for point in own])
            total[: left.shape[1], : left.shape[1]] += left.T @ np.vstack([products[point] for point in own])
        return total

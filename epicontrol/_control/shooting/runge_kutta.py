"""The classical Runge-Kutta method on a grid, with the exact derivatives of its steps.

Its state is the system's coordinates followed by the integrals.
"""

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from epicontrol._control.preparation.system import System
from epicontrol._control.shooting.grid import Grid
from epicontrol._model.pointwise import Array, Compiled, InPlace, column

_NODES, _WEIGHTS = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class SparseFunction:
    """A sparse matrix of expressions, evaluated at many points."""

    def __init__(self, inputs: list[ca.SX], matrix: ca.SX) -> None:
        by_rows = matrix.T  # CasADi stores by column
        self.columns, self.rows = (np.array(part, int) for part in by_rows.sparsity().get_triplet())
        self.entries = Compiled(inputs, [ca.cse(by_rows.nz[:])])
        self._pattern = self.columns, np.array(by_rows.sparsity().colind())
        self.shape = matrix.shape

    def matrices(self, *inputs: Array) -> Iterator[sparse.csr_array]:
        """One matrix, refilled for each point."""
        matrix = sparse.csr_array((np.zeros(len(self.rows)), *self._pattern), shape=self.shape)
        for entries in self.entries(*inputs)[0]:
            # A root has an infinite slope at zero, where nothing moves it.
            matrix.data = np.where(np.isfinite(entries), entries, 0)
            yield matrix


class RungeKutta:
    def __init__(self, system: System) -> None:
        self.system, model = system, system.model
        self.state = column([system.y, ca.SX.sym("integral", system.integrands.numel())])
        self.initial = np.pad(system.coordinates.of(model.x0[system.kept]), (0, system.integrands.numel()))
        self.inputs = [model.t, self.state, model.u, model.constants]
        self.rate = ca.cse(column([system.rate, system.integrands]))
        self._ends, self._timing = ca.SX.sym("end", 2 * model.u.numel()), ca.SX.sym("timing", 4)
        self._step_inputs = [self.state, self._ends, self._timing, model.constants]
        self._stages, self._next = self._step()
        self._forward = Compiled(self._step_inputs, [self._next])

    def _step(self) -> tuple[list[ca.SX], ca.SX]:
        """The state at each stage, and after the step."""
        function = ca.Function("rate", self.inputs, [self.rate])
        time, length, first, last = ca.vertsplit(self._timing)
        left, right = ca.vertsplit(self._ends, self._ends.numel() // 2)
        stages, slope, change = [], 0, 0
        for node, weight in zip(_NODES, _WEIGHTS):
            stages.append(self.state + node * length * slope)
            u = left + (first + node * (last - first)) * (right - left)
            slope = function(time + node * length, stages[-1], u, self.system.model.constants)
            change += weight * slope
        return stages, self.state + length * change

    @cached_property
    def _backward(self) -> Compiled:
        costates = ca.SX.sym("costate", self.state.numel())
        slopes = ca.jtimes(self._next, column([self.state, self._ends]), costates, True)
        return Compiled([costates, *self._step_inputs], [slopes])

    @cached_property
    def _stage_states(self) -> Compiled:
        return Compiled(self._step_inputs, [column(self._stages)])

    @cached_property
    def _jacobian(self) -> SparseFunction:
        return SparseFunction(self.inputs, ca.jacobian(self.rate, column([self.state, self.system.model.u])))

    def settings(self, grid: Grid, ends: Array, constants: Array) -> Array:
        """For each step, its inputs after the state. `constants` are those of each interval."""
        own, left, right = grid.step_intervals, grid.steps[:-1], grid.steps[1:]
        timing = [left, right - left, grid.fractions(left, own), grid.fractions(right, own)]
        return np.column_stack([ends.reshape(len(ends), -1)[own], *timing, constants[own]])

    def forward(self, settings: Array) -> Array:
        """The state at each edge of the steps."""
        call, count = InPlace(self._forward), len(self.initial)
        states = np.empty((len(settings) + 1, count))
        states[0] = self.initial
        for step, own in enumerate(settings):
            call.argument[:count], call.argument[count:] = states[step], own
            call.run()
            states[step + 1] = call.result
        return states

    def backward(self, settings: Array, states: Array, sources: Array) -> tuple[Array, Array]:
        """For the sum of `sources` times the states: the costates just after each edge, and each step's derivatives
        with respect to its interval's ends."""
        call, count = InPlace(self._backward), len(self.initial)
        inputs, outputs = np.hstack([states[:-1], settings]), np.zeros((len(states), len(call.result)))
        for step in reversed(range(len(settings))):
            call.argument[:count], call.argument[count:] = outputs[step + 1, :count] + sources[step + 1], inputs[step]
            call.run()
            outputs[step] = call.result
        return outputs[:, :count], outputs[:-1, count:]

    def sensitivities(self, grid: Grid, ends: Array, constants: Array, states: Array) -> list[Array]:
        """At each of the grid's points, the derivatives of the state and the controls, as rows, with respect to the
        variables so far."""
        count, found = len(self.initial), []
        jacobians, fractions = self._stage_jacobians(grid, ends, constants, states)
        current, previous = np.zeros((count, 0)), -1
        for interval, length, own in zip(grid.step_intervals, np.diff(grid.steps), fractions):
            if interval != previous:
                left, right = _end_slopes(grid, interval, current.shape[1])
                current, previous = np.pad(current, ((0, 0), (0, left.shape[1] - current.shape[1]))), interval
                found.append(np.vstack([current, left]))
            stage, change = found[-1].copy(), 0
            for following, weight, fraction in zip((*_NODES[1:], 0), _WEIGHTS, own):
                stage[count:] = left + fraction * (right - left)
                slope = next(jacobians) @ stage
                change += weight * length * slope
                stage[:count] = current + following * length * slope
            stage[:count] = current = current + change
            found.append(stage)
        return found

    def _stage_jacobians(
        self, grid: Grid, ends: Array, constants: Array, states: Array
    ) -> tuple[Iterator[sparse.csr_array], Array]:
        """The rate's Jacobian at each stage of each step, and the stages' fractions of their intervals."""
        settings, own = self.settings(grid, ends, constants), np.repeat(grid.step_intervals, len(_NODES))
        parts = np.split(settings, np.cumsum([self._ends.numel(), self._timing.numel()]), axis=1)
        stages = self._stage_states(states[:-1], *parts)[0].reshape(len(own), -1)
        times = (grid.steps[:-1, None] + np.diff(grid.steps)[:, None] * _NODES).ravel()
        fractions = grid.fractions(times, own)
        u = ends[own, 0] + fractions[:, None] * (ends[own, 1] - ends[own, 0])
        return self._jacobian.matrices(times[:, None], stages, u, constants[own]), fractions.reshape(-1, len(_NODES))


def _end_slopes(grid: Grid, interval: int, width: int) -> Array:
    """[end, control, variable], for at least `width` variables."""
    places = grid.places[interval]
    return (places[..., None] == np.arange(max(width, places.max() + 1))) * grid.sizes[:, None]

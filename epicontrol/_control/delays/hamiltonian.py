"""The Hamiltonian with delays, and the error of an iterate.

A delayed control acts twice: in H(t), and in H(t + delay) as its own past. The minimum principle is for their sum.
"""

from functools import cached_property

import casadi as ca
import numpy as np
from numpy.polynomial.legendre import legval

from epicontrol._control.delays.system import DelaySystem, Times, read
from epicontrol._control.refinement.estimate import Estimate, estimate
from epicontrol._control.refinement.hamiltonian import Hamiltonian, Sample
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Shape
from epicontrol._control.transcription.radau import gauss
from epicontrol._model.pointwise import Array, Compiled, column

_POINTS = 12  # of Gauss's rule in each cell, exact beyond the highest degree
_BROKEN = 1e3  # stands for an estimate that is not a number, so that the interval is cut


class DelayHamiltonian(Hamiltonian):
    system: DelaySystem

    def __init__(self, system: DelaySystem) -> None:
        super().__init__(system)
        model, parts = system.model, column([system.rate, system.integrands, system.path])
        weights = ca.SX.sym("weight", parts.numel())
        slopes = ca.gradient(ca.dot(weights, parts), model.lagged)
        self._lag_slopes = Compiled([*system.inputs, weights], [slopes, ca.diag(ca.jacobian(slopes, model.lagged))])
        self._dynamics = Compiled(system.inputs, [system.rate, system.integrands, system.path])

    @cached_property
    def _event_slopes(self) -> Compiled:
        system, model, costates = self.system, self.system.model, ca.SX.sym("costate", self.system.y.numel())
        slopes = ca.gradient(ca.dot(costates, system.after_events), column([model.u, model.lagged]))
        return Compiled([*system.inputs, model.impulses.flags, costates], [slopes])

    def _constants(self, iterate: Iterate, fractions: Array) -> Array:
        constants = self.system.points(iterate, Times.of(iterate.mesh.edges, fractions)).constants
        return constants.reshape(len(iterate.mesh), len(fractions), -1)

    def sample(self, iterate: Iterate, fractions: Array, path_multipliers: Array) -> Sample:
        """With each control's later effects in its slope and curvature."""
        system, mesh, multipliers = self.system, iterate.mesh, iterate.multipliers
        assert multipliers
        sample, prices = super().sample(iterate, fractions, path_multipliers), self._prices(iterate)
        densities = multipliers.path.sum(axis=1) * iterate.active / mesh.lengths[:, None]
        for delay in system.control_delays:
            later = Times.of(mesh.edges, fractions).moved(delay.length)
            rows = np.flatnonzero(later.phases < mesh.edges[-1])
            later = Times(later.times[rows], later.phases[rows])
            weights = read(mesh, multipliers.costates, later), np.tile(prices, (len(rows), 1))
            effects = self._lag_slopes(
                *system.points(iterate, later), np.hstack([*weights, densities[later.within(mesh)[0]]])
            )
            for own, effect in zip((sample.switching, sample.curvature), effects):
                own[np.unravel_index(rows, own.shape[:2])] += effect[:, delay.lags] @ system.control_of[delay.lags]
        return sample

    def _prices(self, iterate: Iterate) -> Array:
        assert iterate.multipliers
        return self.system.model.split_totals(iterate.multipliers.totals).integrals

    def event_slopes(self, iterate: Iterate) -> Array:
        """An event that reads an earlier control adds to the slope of that control's interval."""
        system, model, mesh = self.system, self.system.model, iterate.mesh
        assert iterate.multipliers
        starts, firings = Times.of(mesh.edges, np.zeros(1)), model.schedule.firings(mesh.edges)[:-1]
        before = np.vstack([system.coordinates.of(model.x0[system.kept]), iterate.coordinates[:-1, -1]])
        points = system.points(iterate, starts)._replace(x=before)
        found = self._event_slopes(*points, firings, iterate.multipliers.costates[:, 0])[0]
        slopes, of_lags = np.split(found, [len(model.controls)], axis=1)
        for delay in system.control_delays:
            own = of_lags[:, delay.lags] @ system.control_of[delay.lags] * (starts.phases > delay.length)[:, None]
            np.add.at(slopes, starts.moved(-delay.length).within(mesh)[0], own)
        return slopes

    def errors(self, iterate: Iterate) -> Estimate:
        with np.errstate(all="ignore"):  # between the nodes of a crude mesh, anything can happen
            cost = self._cost_error(iterate) / iterate.cost_size
            errors = estimate(self, iterate)
            is_bound = self.system.meets_a_limit(iterate) & self.system.is_linear & (iterate.mesh.shapes > Shape.HELD)
            gap = np.where(is_bound, self._later_room(iterate), errors.gap) if is_bound.any() else errors.gap
            violation = np.maximum(errors.violation, self._hidden_violation(iterate))
        cost, gap, violation = (np.nan_to_num(part, nan=_BROKEN, posinf=_BROKEN) for part in (cost, gap, violation))
        return errors._replace(cost=cost, gap=gap, violation=violation)

    def _defects(self, iterate: Iterate, at: Times) -> tuple[Array, Array]:
        """The rates less the slopes of the polynomials, and the integrands."""
        mesh, (rates, integrands, _) = iterate.mesh, self._dynamics(*self.system.points(iterate, at))
        return rates - read(mesh, iterate.coordinates, at, slope=True) / mesh.lengths[
            at.within(mesh)[0], None
        ], integrands

    def _hidden_violation(self, iterate: Iterate) -> Array:
        """The true states bend at the ends of cells, where their polynomials cannot."""
        system, mesh, found = self.system, iterate.mesh, np.zeros(len(iterate.mesh))
        if not system.path.numel():
            return found
        cells = system.cells(mesh)
        ends = Times.of(cells, np.ones(1))
        defects = self._defects(iterate, Times.of(cells, mesh.rule.nodes))[0].reshape(len(cells) - 1, mesh.degree, -1)
        points = system.points(iterate, ends)
        # Over each whole interval, the defects add up to nothing.
        points = points._replace(
            x=points.x + np.cumsum(np.diff(cells)[:, None] * (mesh.rule.weights @ defects), axis=0)
        )
        excess = (self._dynamics(*points)[2] - system.path_levels(iterate.totals)) / iterate.path_sizes
        np.maximum.at(found, ends.within(mesh)[0], excess.max(axis=1))
        return found

    def _later_room(self, iterate: Iterate) -> Array:
        """A linear control that a constraint sets loses only the room that it leaves there, at its price."""
        assert iterate.multipliers
        mesh, masses, (fractions, weights) = iterate.mesh, iterate.multipliers.path, gauss(_POINTS)
        excess = super().sample(iterate, fractions, masses[:, :1]).excess
        room = np.abs(masses.sum(axis=1) * iterate.active * (weights @ np.abs(excess))).sum(axis=1) / iterate.cost_size
        return self.system.at_effect(mesh, room)

    def _cost_error(self, iterate: Iterate) -> Array:
        """The error of quadrature, and the defects weighted by what the costates' polynomials lack.

        The second part is one degree higher than those polynomials, and as large as their step at the interval's end.
        """
        mesh, cells = iterate.mesh, self.system.cells(iterate.mesh)
        assert iterate.multipliers
        costates, sums = iterate.multipliers.costates, np.zeros((len(mesh), 1 + len(self.system.kept)))
        for sign, (fractions, weights) in ((1, gauss(_POINTS)), (-1, (mesh.rule.nodes, mesh.rule.weights))):
            at = Times.of(cells, fractions)
            intervals, along = at.within(mesh)
            defects, integrands = self._defects(iterate, at)
            running = (read(mesh, costates, at) * defects).sum(axis=1) + integrands @ self._prices(iterate)
            lacking = legval(2 * along - 1, np.eye(mesh.degree + 1)[-1]) / 2 * (sign > 0)
            terms = np.column_stack([running, lacking[:, None] * defects])
            np.add.at(sums, intervals, sign * np.outer(np.diff(cells), weights).reshape(-1, 1) * terms)
        has_event = self.system.model.schedule.firings(mesh.edges)[1:-1].any(axis=1, keepdims=True)
        steps = np.pad((costates[1:, 0] - costates[:-1, -1]) * ~has_event, ((0, 1), (0, 0)))
        return np.abs(sums[:, 0]) + np.abs((steps * sums[:, 1:]).sum(axis=1))

"""Radau collocation with delays.

A delayed value is read off the polynomial of the interval that it falls in, which is linear in the variables. Read at
the nodes alone, a short interval could fall between two of them, and the optimiser would have its control for nothing.
So each interval is cut into cells in which the delayed values are polynomials, and the equations hold in the mean, by
Radau's rule on each cell. For an interval of one cell, that is plain collocation.
"""

import numpy as np

from epicontrol._control.delays.system import DelaySystem, Times
from epicontrol._control.transcription.collocation import Transcription
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Edge
from epicontrol._control.transcription.program import Linear, side_by_side
from epicontrol._control.transcription.radau import lagrange
from epicontrol._model.pointwise import Array

_NO_WEIGHT = 1e-12  # a smaller weight is the rounding of a zero, and would fill the Jacobian


class DelayTranscription(Transcription):
    """No edge moves, since the weights of the delayed values would move with it."""

    system: DelaySystem

    def _prepare_points(self) -> None:
        mesh = self.mesh
        self.is_moving, self.at_point = False, self.kernels.on_fixed_mesh
        self._cells = self.system.cells(mesh)
        self._nodes = Times.of(self._cells, mesh.rule.nodes)
        self.inputs, self.constants = self._inputs_at(mesh.edges, mesh.rule.points)

    def _inputs_at(self, edges: Array, fractions: Array) -> tuple[Linear, Array]:
        """The variable and the constant inputs of the kernels, at [stretch between edges, fraction of it]."""
        at, forms = Times.of(edges, fractions), list[Linear]()
        everything = 0.0, np.arange(len(self.system.kept)), np.arange(len(self.model.controls))
        for length, states, controls in [
            everything,
            *((d.length, d.coordinates, d.controls) for d in self.system.delays),
        ]:
            forms += self._polynomials(at.moved(-length), states, controls)
        constants = self.guess.constants()[at.within(self.mesh)[0]]
        steps = np.repeat(np.diff(edges), len(fractions))
        constants = np.column_stack([at.times, steps, constants, *self.system.given(at)])
        places, weights, constants = (
            part.reshape(len(edges) - 1, len(fractions), *part.shape[1:]) for part in (*side_by_side(forms), constants)
        )
        return Linear(places, weights), constants

    def _polynomials(self, at: Times, states: Array, controls: Array) -> list[Linear]:
        intervals, fractions = at.within(self.mesh)
        basis = _sparse(lagrange(self.mesh.rule.points, fractions))
        places = self.states.places[:, :, states, 0][intervals].transpose(0, 2, 1)
        own = self.controls.select(np.s_[:, :, controls]).select(intervals)
        return [
            Linear(places, np.broadcast_to(basis[:, None], places.shape)),
            Linear(own.places[:, 0], _sparse(np.einsum("tp,tpcv->tcv", basis, own.weights))),
        ]

    def _dynamics(self) -> Array:
        """[cell, node, output]"""
        inputs, constants = self._inputs_at(self._cells, self.mesh.rule.nodes)
        outputs = self.program.block(self.at_point.dynamics, inputs, constants.reshape(-1, constants.shape[-1]))
        return outputs.reshape(*constants.shape[:2], -1)

    def _add_path_constraints(self, use_bernstein: bool) -> None:
        """One on delayed values is a polynomial only within a cell, so for these rows each cell is an interval."""
        mesh, own = self.mesh, (self.guess, self.known, self.inputs, self.constants)
        if self.system.limits_the_past:
            kinds = np.where(np.isin(self._cells, mesh.edges[mesh.knots]), Edge.FIXED, Edge.PLAIN)
            self.guess = self.guess.resampled(mesh.on(self._cells, kinds))
            self.known = self.guess.multipliers or self._no_multipliers()
            self.inputs, self.constants = self._inputs_at(self._cells, mesh.rule.points)
        super()._add_path_constraints(use_bernstein)
        self.guess, self.known, self.inputs, self.constants = own

    def _path_masses(self, of_row: Array) -> list[Array]:
        """Those of cells are handed to their interval's points, so that they weigh any polynomial the same."""
        if not self.system.limits_the_past:
            return super()._path_masses(of_row)
        rule, found = self.mesh.rule, np.zeros((2, *self.known.path.shape))
        intervals, fractions = Times.of(self._cells, rule.points).within(self.mesh)
        shares = lagrange(rule.points, fractions)[..., None]
        for own, masses in zip(found, super()._path_masses(of_row)):
            np.add.at(own, intervals, shares * masses.reshape(len(intervals), 1, -1))
        return list(found)

    def _add_rates(self, rates: Array) -> None:
        """Each node's row takes the mean of the rates, weighted by that node's Lagrange polynomial."""
        rule, (intervals, fractions) = self.mesh.rule, self._nodes.within(self.mesh)
        weights = _sparse(lagrange(rule.nodes, fractions)) * np.resize(rule.weights, len(intervals))[:, None]
        self.program.add(
            self.defects[intervals], rates.reshape(len(intervals), 1, -1), (weights / rule.weights)[..., None]
        )

    def _totals(self, iterate: Iterate, controls: Array) -> Array:
        rule, summands = self.mesh.rule, self.kernels.summands
        integrands = summands(*self.system.points(iterate, self._nodes))[0]
        finals = summands(*self.system.points(iterate, Times.of(self.mesh.edges, rule.points)))[1]
        intervals, points = self.mesh.points_at(self.model.schedule.final_times)
        finals = finals[intervals * len(rule.points) + points, np.arange(len(points))]
        integrals = np.outer(np.diff(self._cells), rule.weights).ravel() @ integrands
        return np.concatenate([integrals, finals, np.zeros(self.model.peaks.numel())])


def _sparse(weights: Array) -> Array:
    return weights * (np.abs(weights) > _NO_WEIGHT * np.abs(weights).max(axis=-1, keepdims=True))

"""Radau collocation: the optimal control problem on one mesh as a scaled nonlinear program."""

from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol._control.transcription.ipopt import Answer
from epicontrol._control.transcription.iterate import Iterate, MeshMultipliers
from epicontrol._control.transcription.kernels import Kernels
from epicontrol._control.transcription.mesh import SHORTEST_ARC, Edge
from epicontrol._control.transcription.path_constraints import path_rows
from epicontrol._control.transcription.program import Kernel, Linear, Program, side_by_side
from epicontrol._control.transcription.variables import declare_controls, declare_states, declare_timing
from epicontrol._model.pointwise import Array

# The objective is scaled to about this, so that each of some hundred nodes carries a share of order one.
_OBJECTIVE = 100.0
_SAME_TIME = 1e-11  # relative: an edge this close to a lone instant is on it


class Transcription:
    """Every row is divided by its size, so a multiplier in the user's units is the row's times `unit / size`."""

    def __init__(self, kernels: Kernels, guess: Iterate, use_bernstein: bool, radius: float = np.inf) -> None:
        self.kernels, self.guess, self.mesh = kernels, guess, guess.mesh
        self.system, self.model = kernels.system, kernels.system.model
        self.program = Program()
        self.unit = guess.cost_size / _OBJECTIVE
        self.known = guess.multipliers or self._no_multipliers()
        self.firings = self.model.schedule.firings(self.mesh.edges)[:-1]
        self._declare_variables(radius)
        self._prepare_points()
        rates, integrands = np.split(self._dynamics(), [len(self.system.kept)], axis=-1)
        self._add_defects(rates)
        self._add_events()
        self._add_path_constraints(use_bernstein)
        self._add_lone_instants()
        self._keep_knots_in_order()
        self._keep_corners()
        self._add_outcome(integrands, self._finals())

    def _declare_variables(self, radius: float) -> None:
        program, guess, explicit = self.program, self.guess, self.kernels.outer.is_explicit
        self.states, self.before = declare_states(
            program, self.system, guess, np.asarray(self.firings.any(axis=1)), radius
        )
        self.controls = declare_controls(program, self.model, guess)
        self.timing = declare_timing(program, self.model.schedule, guess.mesh)
        self.total_sizes = guess.scales.of_totals(guess.totals)
        self.totals = np.full(len(guess.totals), -1)
        self.totals[explicit] = program.variables((guess.totals / self.total_sizes)[explicit])
        self.worst = program.variables(np.full(int(self.model.objectives.numel() > 1), guess.objective / self.unit))
        self.one = program.variables(np.ones(1), 1.0, 1.0)

    def _no_multipliers(self) -> MeshMultipliers:
        costates, model = np.zeros(self.guess.coordinates.shape), self.model
        path, instants = (
            np.zeros((*costates.shape[:2], self.system.path.numel())),
            np.zeros(model.binds_at_instants.shape),
        )
        sizes = model.objectives.numel(), len(model.overall.names), model.totals.numel()
        return MeshMultipliers(costates, path, path, instants, *map(np.zeros, sizes))

    def _prepare_points(self) -> None:
        """The variable and the constant inputs of the kernels at every [interval, point]."""
        mesh, shape = self.mesh, self.guess.coordinates.shape[:2]
        self.is_moving = bool((mesh.kinds >= Edge.FREE).any())
        self.at_point = self.kernels.on_moving_mesh if self.is_moving else self.kernels.on_fixed_mesh
        self.inputs = side_by_side([self.states, self.controls, *[self.timing] * self.is_moving])
        timing = [] if self.is_moving else [mesh.times(mesh.rule.points)[..., None], mesh.lengths[:, None, None]]
        parts = [*timing, self.guess.constants()[:, None]]
        self.constants = np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], -1)

    def _block(self, kernel: Kernel, where: Any) -> Array:
        constants = self.constants[where]
        flat = constants.reshape(-1, constants.shape[-1])
        outputs = self.program.block(kernel, self.inputs.select(where), flat)
        return outputs.reshape(*constants.shape[:-1], outputs.shape[-1])

    def _dynamics(self) -> Array:
        return self._block(self.at_point.dynamics, np.s_[:, 1:])

    def _add_rates(self, rates: Array) -> None:
        self.program.add(self.defects, rates, 1.0)

    def _add_defects(self, rates: Array) -> None:
        """At each node, the slope of each state's polynomial equals its rate."""
        program, rule = self.program, self.mesh.rule
        self.defects = program.rows(self.known.costates[:, 1:] * rule.weights[:, None] / self.unit, equal=True)
        self._add_rates(rates)
        program.add(self.defects[:, :, None], self.states.places[:, None, ..., 0], -rule.derivative[..., None])

    def _add_events(self) -> None:
        """An interval that begins with events starts from what they make of the states before."""
        if not (chosen := np.flatnonzero(self.firings.any(axis=1))).size:
            return
        others = self.inputs.select(np.s_[chosen, 0, len(self.system.kept) :])
        constants = np.hstack([self.constants[chosen, 0], self.firings[chosen]])
        inputs = side_by_side([self.before.select(chosen), others])
        rows = self.program.rows(self.known.costates[chosen, 0] / self.unit, equal=True)
        self.program.add(rows, self.program.block(self.at_point.after_events, inputs, constants), 1.0)
        self.program.add(rows, self.states.places[chosen, 0, :, 0], -1.0)

    def _finals(self) -> Array:
        points, own = np.unique(
            np.column_stack(self.mesh.points_at(self.model.schedule.final_times)), axis=0, return_inverse=True
        )
        return self._block(self.at_point.finals, tuple(points.T))[own.ravel(), np.arange(own.size)] if own.size else own

    def _keep_knots_in_order(self) -> None:
        mesh = self.mesh
        free = mesh.kinds[mesh.knots] >= Edge.FREE
        first = mesh.knots[:-1][free[:-1] | free[1:]]
        rows, length = self.program.rows(np.zeros(len(first)), equal=False), self.timing.select((first, 0, 1))
        self.program.add(rows[:, None], length.places, -length.weights / mesh.lengths[first, None])
        self.program.add(rows, self.one, SHORTEST_ARC)

    def _keep_corners(self) -> None:
        """At each of their edges, the states are on the corner that they are nearest to."""
        mesh, guess = self.mesh, self.guess
        if not (edges := np.flatnonzero(mesh.kinds == Edge.CORNER)).size:
            return
        inputs = mesh.edges[edges, None], guess.coordinates[edges, 0], 0.0, guess.constants()[edges]
        nearest = np.abs(self.kernels.corners(*inputs)[0]).argmin(axis=1)
        distances = self._block(self.at_point.corners, (edges, 0))[np.arange(len(edges)), nearest]
        self.program.add(self.program.rows(np.zeros(len(edges)), equal=True), distances, 1.0)

    def _add_path_constraints(self, use_bernstein: bool) -> None:
        """Path constraints hold, and each peak is above its argument."""
        program = self.program
        self.path_weights = path_rows(self.kernels, self.guess, use_bernstein)
        weights = self.path_weights.imposed
        self.is_imposed = weights.any(axis=-1)
        interval, constraint, _ = np.nonzero(self.is_imposed)
        self.path_sizes = sizes = self.guess.path_sizes[constraint]
        known = np.einsum("kcpr,kpc->kcr", np.linalg.pinv(weights), self.known.path)[self.is_imposed]
        equal = self.system.is_equality[constraint]
        self.path = program.rows(np.where(equal, known, known.clip(0)) * sizes / self.unit, equal)
        if self.path.size:
            values = self._block(self.at_point.path, np.s_[:, :])
            program.add(self.path[:, None], values[interval, :, constraint], weights[self.is_imposed] / sizes[:, None])
            self._subtract_peaks(self.path, constraint)

    def _add_lone_instants(self) -> None:
        """Path constraints at the edges where they read as in neither interval, as under `t == 30`."""
        program, mesh, schedule = self.program, self.mesh, self.model.schedule
        edges = np.abs(mesh.edges - schedule.instants[:, None]).argmin(axis=1)
        is_reached = (mesh.kinds[edges] == Edge.FIXED) & np.isclose(mesh.edges[edges], schedule.instants, _SAME_TIME, 0)
        self.lone = self.model.binds_at_instants & is_reached[:, None]
        instant, constraint = np.nonzero(self.lone)
        self.lone_sizes = sizes = self.guess.path_sizes[constraint]
        self.lone_rows = program.rows(
            self.known.instants[self.lone] * sizes / self.unit, self.system.is_equality[constraint]
        )
        if not instant.size:
            return
        where = np.minimum(edges, len(mesh) - 1), np.where(edges < len(mesh), 0, mesh.degree)
        constants = self.constants[where]
        constants[:, 0 if self.is_moving else 2 :][:, : self.model.constants.numel()] = self.guess.constants(
            schedule.instants
        )
        values = program.block(self.at_point.path, self.inputs.select(where), constants)
        program.add(self.lone_rows, values[instant, constraint], 1 / sizes)
        self._subtract_peaks(self.lone_rows, constraint)

    def _subtract_peaks(self, rows: Array, constraints: Array) -> None:
        peaks, paths = self.model.split_totals(self.totals).peaks, len(self.model.path.names)
        self.program.add(rows[constraints >= paths], peaks[constraints[constraints >= paths] - paths], -1.0)

    def _add_outcome(self, integrands: Array, finals: Array) -> None:
        """The objective and the overall constraints, and a defining row for each total that has a variable."""
        program, model, (explicit, kernel, matrix) = self.program, self.model, self.kernels.outer
        self.objectives = np.zeros(1, int)
        if self.worst.size:
            self.objectives = program.rows(self.known.objectives, equal=False)
            program.add(0, self.worst, 1.0)
            program.add(self.objectives, self.worst, -1.0)
        overall_sizes = self.guess.scales.constraints.overall
        self.overall = program.rows(self.known.overall * overall_sizes / self.unit, model.overall.equal)
        rows = np.concatenate([self.objectives, self.overall])
        sizes = np.concatenate([np.full(len(self.objectives), self.unit), overall_sizes])
        inputs = Linear(self.totals[None, explicit, None], self.total_sizes[None, explicit, None])
        program.add(rows, program.block(kernel, inputs, np.empty((1, 0)))[0], 1 / sizes)
        weights = self.mesh.rule.weights
        parts = [(integrands[..., i], weights) for i in range(integrands.shape[-1])] + [(f, 1.0) for f in finals]
        for total, (places, factors) in enumerate(parts):
            for row in np.flatnonzero(matrix[:, total]):
                program.add(rows[row], places, factors * matrix[row, total] / sizes[row])
            if explicit[total]:
                own = program.rows(
                    self.known.totals[total : total + 1] * self.total_sizes[total] / self.unit, equal=True
                )
                program.add(own, places, factors / self.total_sizes[total])
                program.add(own, self.totals[total], -1.0)

    def read(self, answer: Answer) -> Iterate:
        values, mesh = answer.variables, self.mesh
        if self.is_moving:
            times = self.timing.value(values)[..., 0]
            edges = np.append(times[:, 0], min(times[-1, -1], self.model.schedule.horizon))
            mesh = replace(mesh, edges=np.where(mesh.kinds == Edge.FIXED, mesh.edges, edges))
        coordinates = self.states.value(values)
        controls = self.controls.value(values)
        iterate = Iterate(
            mesh, coordinates, controls[:, 1:], self.guess.totals, answer.objective * self.unit, self.guess.scales
        )
        totals = self._totals(iterate, controls)
        explicit = self.kernels.outer.is_explicit
        totals[explicit] = (values[self.totals] * self.total_sizes)[explicit]
        return replace(iterate, totals=totals, multipliers=self._multipliers(answer.multipliers, totals))

    def _totals(self, iterate: Iterate, controls: Array) -> Array:
        """The integrals and the finals, and a place for each peak. `controls` are at all points."""
        mesh, count = iterate.mesh, len(iterate.mesh) * iterate.mesh.degree
        nodes = [
            part.reshape(count, -1)
            for part in (mesh.times(mesh.rule.nodes), iterate.coordinates[:, 1:], iterate.controls)
        ]
        integrands = self.kernels.summands(*nodes, np.repeat(iterate.constants(), mesh.degree, axis=0))[0]
        where = self.mesh.points_at(self.model.schedule.final_times)
        inputs = mesh.times(mesh.rule.points)[where][:, None], iterate.coordinates[where], controls[where]
        finals: Any = np.diag(self.kernels.summands(*inputs, iterate.constants()[where[0]])[1]) if where[0].size else []
        integrals = np.outer(mesh.lengths, mesh.rule.weights).ravel() @ integrands
        return np.concatenate([integrals, finals, np.zeros(self.model.peaks.numel())])

    def _path_masses(self, of_row: Array) -> list[Array]:
        by_row = np.zeros(self.is_imposed.shape)
        by_row[self.is_imposed] = of_row[self.path] * self.unit / self.path_sizes
        return [np.einsum("kcr,kcrp->kpc", by_row, weights) for weights in self.path_weights]

    def _multipliers(self, of_row: Array, totals: Array) -> MeshMultipliers:
        rule = self.mesh.rule
        at_nodes = of_row[self.defects] * self.unit / rule.weights[:, None]
        at_left = -np.einsum("i,kis->ks", rule.weights * rule.derivative[:, 0], at_nodes)
        path, in_time = self._path_masses(of_row)
        objectives, overall = (
            of_row[self.objectives],
            of_row[self.overall] * self.unit / self.guess.scales.constraints.overall,
        )
        weights = np.concatenate([objectives, overall]) @ self.model.outer_gradient(totals)
        lone = np.zeros(self.lone.shape)
        lone[self.lone] = of_row[self.lone_rows] * self.unit / self.lone_sizes
        costates = np.concatenate([at_left[:, None], at_nodes], axis=1)
        return MeshMultipliers(costates, path, in_time, lone, objectives, overall, weights)

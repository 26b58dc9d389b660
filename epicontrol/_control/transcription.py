"""Radau collocation: the optimal control problem on one mesh as a scaled nonlinear program."""

from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol._control.ceilings import ceiling_rows
from epicontrol._control.ipopt import Answer, Unbounded, run_ipopt
from epicontrol._control.iterate import Iterate, Multipliers
from epicontrol._control.mesh import SQUEEZE, Edge, Mesh
from epicontrol._control.program import Linear, Program, side_by_side
from epicontrol._control.reformulation import has_unbounded_control
from epicontrol._control.task import Task
from epicontrol._control.variables import declare_controls, declare_states, declare_timing
from epicontrol._errors import SolveError
from epicontrol._model.pointwise import Array

# The objective is scaled to about this, so that each of some hundred nodes carries a share of order one.
_OBJECTIVE = 100.0


def solve_on(task: Task, mesh: Mesh, guess: Iterate, accuracy: float, distance: float = 1.0) -> Iterate:
    """Solve on a mesh, from a guess or from a solution that is about `distance` away in relative cost."""
    task.require_affordable(mesh)
    task.settings.report(f"solving on {len(mesh)} intervals")
    if mesh is not guess.mesh:
        guess = guess.resampled(mesh)
    transcription = _Transcription(task, guess)
    try:
        answer = run_ipopt(transcription.program, task.settings, accuracy, distance if guess.multipliers else None)
    except Unbounded as error:
        if not has_unbounded_control(task.model):
            raise
        raise SolveError(f"{error}; give every control a min and a max, or a cost") from None
    task.work += answer.iterations * len(mesh)
    return transcription.read(answer)


class _Transcription:
    """Every row is divided by its size, so a multiplier in the user's units is the row's times `unit / size`."""

    def __init__(self, task: Task, guess: Iterate) -> None:
        self.task, self.guess, self.mesh = task, guess, guess.mesh
        self.model, self.system = task.model, task.system
        self.program = program = Program()
        self.unit = task.cost_size(guess) / _OBJECTIVE
        self.known = guess.multipliers or self._no_multipliers()
        self.states = declare_states(program, task, guess)
        self.controls = declare_controls(program, task, guess)
        self.timing = declare_timing(program, task, guess)
        self.total_sizes = task.total_sizes(guess)
        self.totals = np.full(len(guess.totals), -1)
        self.totals[self.system.explicit] = program.variables((guess.totals / self.total_sizes)[self.system.explicit])
        self.worst = program.variables(np.full(int(self.model.objectives.numel() > 1), guess.objective / self.unit))
        self.one = program.variables(np.ones(1), 1.0, 1.0)
        self._prepare_points()
        rates, integrands = np.split(self._block("dynamics", np.s_[:, 1:]), [len(self.system.kept)], axis=-1)
        self._add_defects(rates)
        self._add_ceilings()
        self._add_lone_instants()
        self._keep_knots_in_order()
        self._add_outcome(integrands, self._block("finals", np.s_[-1, -1]))

    def _no_multipliers(self) -> Multipliers:
        costates, model = np.zeros(self.guess.coordinates.shape), self.model
        ceilings = np.zeros((*costates.shape[:2], len(self.system.mixed)))
        sizes = model.objectives.numel(), len(model.overall.names), model.totals.numel()
        return Multipliers(costates, ceilings, ceilings, np.zeros(model.binds_at_instants.shape), *map(np.zeros, sizes))

    def _prepare_points(self) -> None:
        """The variable and the constant inputs of the kernels at every [interval, point]."""
        mesh, shape = self.mesh, self.guess.coordinates.shape[:2]
        self.moving = bool((mesh.kinds == Edge.FREE).any())
        self.inputs = side_by_side([self.states, self.controls, *[self.timing] * self.moving])
        timing = [] if self.moving else [mesh.times(mesh.rule.points)[..., None], mesh.lengths[:, None, None]]
        parts = [*timing, self.task.constants(mesh)[:, None]]
        self.constants = np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], -1)

    def _block(self, name: str, where: Any) -> Array:
        constants = self.constants[where]
        flat = constants.reshape(-1, constants.shape[-1])
        outputs = self.program.block(self.system.kernel(name, self.moving), self.inputs.select(where), flat)
        return outputs.reshape(*constants.shape[:-1], outputs.shape[-1])

    def _add_defects(self, rates: Array) -> None:
        """At each node, the slope of each state's polynomial equals its rate."""
        program, rule = self.program, self.mesh.rule
        self.defects = program.rows(self.known.costates[:, 1:] * rule.weights[:, None] / self.unit, equal=True)
        program.add(self.defects, rates, 1.0)
        program.add(self.defects[:, :, None], self.states.places[:, None, ..., 0], -rule.derivative[..., None])

    def _keep_knots_in_order(self) -> None:
        mesh = self.mesh
        free = mesh.kinds[mesh.knots] == Edge.FREE
        first = mesh.knots[:-1][free[:-1] | free[1:]]
        rows, length = self.program.rows(np.zeros(len(first)), equal=False), self.timing.select((first, 0, 1))
        self.program.add(rows[:, None], length.places, -length.weights / mesh.lengths[first, None])
        self.program.add(rows, self.one, SQUEEZE)

    def _add_ceilings(self) -> None:
        """Path constraints hold, and each peak is above its argument."""
        program = self.program
        weights, self.ceiling_places = ceiling_rows(self.task, self.guess)
        self.ceiling_weights = weights
        self.imposed = weights.any(axis=-1)
        interval, ceiling, _ = np.nonzero(self.imposed)
        self.ceiling_sizes = sizes = self.task.ceiling_sizes(self.guess)[ceiling]
        known = np.einsum("kcpr,kpc->kcr", np.linalg.pinv(weights), self.known.ceilings)[self.imposed]
        equal = self.system.equal[ceiling]
        self.ceilings = program.rows(np.where(equal, known, known.clip(0)) * sizes / self.unit, equal)
        if self.ceilings.size:
            values = self._block("ceilings", np.s_[:, :])
            program.add(self.ceilings[:, None], values[interval, :, ceiling], weights[self.imposed] / sizes[:, None])
            self._subtract_peaks(self.ceilings, ceiling)

    def _add_lone_instants(self) -> None:
        """Ceilings at the edges where they read as in neither interval, as under `t == 30`."""
        program, mesh, schedule = self.program, self.mesh, self.model.schedule
        edges = np.abs(mesh.edges - schedule.instants[:, None]).argmin(axis=1)
        is_reached = (mesh.kinds[edges] == Edge.FIXED) & np.isclose(mesh.edges[edges], schedule.instants, 1e-11, 0)
        self.lone = self.model.binds_at_instants & is_reached[:, None]
        instant, ceiling = np.nonzero(self.lone)
        self.lone_sizes = sizes = self.task.ceiling_sizes(self.guess)[ceiling]
        self.lone_rows = program.rows(self.known.instants[self.lone] * sizes / self.unit, self.system.equal[ceiling])
        if not instant.size:
            return
        where = np.minimum(edges, len(mesh) - 1), np.where(edges < len(mesh), 0, mesh.degree)
        constants = self.constants[where]
        constants[:, 0 if self.moving else 2 :] = self.task.constants(mesh, schedule.instants)
        values = program.block(self.system.kernel("ceilings", self.moving), self.inputs.select(where), constants)
        program.add(self.lone_rows, values[instant, ceiling], 1 / sizes)
        self._subtract_peaks(self.lone_rows, ceiling)

    def _subtract_peaks(self, rows: Array, ceilings: Array) -> None:
        peaks, paths = self.model.split_totals(self.totals).peaks, len(self.model.path.names)
        self.program.add(rows[ceilings >= paths], peaks[ceilings[ceilings >= paths] - paths], -1.0)

    def _add_outcome(self, integrands: Array, finals: Array) -> None:
        """The objective and the overall constraints, and a defining row for each total that has a variable."""
        program, model, explicit = self.program, self.model, self.system.explicit
        self.objectives = np.zeros(1, int)
        if self.worst.size:
            self.objectives = program.rows(self.known.objectives, equal=False)
            program.add(0, self.worst, 1.0)
            program.add(self.objectives, self.worst, -1.0)
        overall_sizes = self.task.survey.constraint_sizes[1]
        self.overall = program.rows(self.known.overall * overall_sizes / self.unit, model.overall.equal)
        rows = np.concatenate([self.objectives, self.overall])
        sizes = np.concatenate([np.full(len(self.objectives), self.unit), overall_sizes])
        kernel, matrix = self.system.outer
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
        if self.moving:
            times = self.timing.value(values)[..., 0]
            edges = np.append(times[:, 0], min(times[-1, -1], self.model.schedule.horizon))
            mesh = replace(mesh, edges=np.where(mesh.kinds == Edge.FIXED, mesh.edges, edges))
        coordinates = self.states.value(values)
        controls = self.controls.value(values)[:, 1:]
        iterate = Iterate(mesh, coordinates, controls, self.guess.totals, answer.objective * self.unit)
        totals = self._totals(iterate)
        totals[self.system.explicit] = (values[self.totals] * self.total_sizes)[self.system.explicit]
        return replace(iterate, totals=totals, multipliers=self._multipliers(answer.multipliers, totals))

    def _totals(self, iterate: Iterate) -> Array:
        """The integrals and the finals, and a place for each peak."""
        mesh, count = iterate.mesh, len(iterate.mesh) * iterate.mesh.degree
        nodes = [
            part.reshape(count, -1)
            for part in (mesh.times(mesh.rule.nodes), iterate.coordinates[:, 1:], iterate.controls)
        ]
        integrands, finals = self.system.summands(*nodes, np.repeat(self.task.constants(mesh), mesh.degree, axis=0))
        integrals = np.outer(mesh.lengths, mesh.rule.weights).ravel() @ integrands
        return np.concatenate([integrals, finals[-1], np.zeros(self.model.peaks.numel())])

    def _multipliers(self, of_row: Array, totals: Array) -> Multipliers:
        rule = self.mesh.rule
        at_nodes = of_row[self.defects] * self.unit / rule.weights[:, None]
        at_left = -np.einsum("i,kis->ks", rule.weights * rule.derivative[:, 0], at_nodes)
        ceilings = np.zeros(self.imposed.shape)
        ceilings[self.imposed] = of_row[self.ceilings] * self.unit / self.ceiling_sizes
        masses = [np.einsum("kcr,kcrp->kpc", ceilings, w) for w in (self.ceiling_weights, self.ceiling_places)]
        objectives, overall = (
            of_row[self.objectives],
            of_row[self.overall] * self.unit / self.task.survey.constraint_sizes[1],
        )
        weights = np.concatenate([objectives, overall]) @ self.model.outer_gradient(totals)
        lone = np.zeros(self.lone.shape)
        lone[self.lone] = of_row[self.lone_rows] * self.unit / self.lone_sizes
        costates = np.concatenate([at_left[:, None], at_nodes], axis=1)
        return Multipliers(costates, masses[0], masses[1], lone, objectives, overall, weights)

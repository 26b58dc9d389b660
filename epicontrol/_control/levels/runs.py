"""Many sequences of levels, simulated together stage by stage. Any other controls follow given curves."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol._control.interrupts import raise_if_interrupted
from epicontrol._control.levels.ladders import Ladders
from epicontrol._control.levels.steps import Step, dormand_prince, rosenbrock
from epicontrol._control.preparation.coordinates import chains_of_transmission
from epicontrol._control.preparation.scales import Scales
from epicontrol._model.pointwise import Array, Compiled, column
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import Policy

ROUGH_RTOL = 1e-6
CALL_WORK = 15_000  # work is in compiled operations; a call from Python takes as long as so many

_FIRST_STEP, _SHORTEST_STEP = 1e-3, 1e-14  # of the horizon; a run that needs a shorter one has broken down
_MOST_STEPS = 20_000  # in one piece; a run that needs more slides along a jump in its equations
_MANY_STEPS = 300  # in a run, beside those that its pieces force: more may be due to stiffness
_MOST_STIFF_STATES = 100  # the elimination is written out operation by operation
_SAME_TIME = 1e-11  # of the horizon


class Scores(NamedTuple):
    """One row for each run."""

    objective: Array
    excess: Array  # relative, of each of `Runs.limits` and then of each overall constraint

    @property
    def violation(self) -> Array:
        return self.excess.max(axis=1, initial=0)


class Runs:
    """A run is a row of a `Step`, followed by its finals, which hold their present values until they are read.

    One that has broken down is NaN.
    """

    def __init__(self, scales: Scales, ladders: Ladders, curves: Policy) -> None:
        self.scales, self.ladders, self.model = scales, ladders, scales.model
        model, self.work, self.abandoned = self.model, 0, 0
        self._edges = model.schedule.edges(curves.end, curves.edges)
        self._first_pieces = np.searchsorted(midpoints(self._edges), ladders.edges)
        self._firings = model.schedule.firings(self._edges)
        self._last_read = np.searchsorted(midpoints(self._edges), model.schedule.final_times)
        self._write_equations(curves)
        self._step = self._compiled(is_stiff=False)
        self._readings = Compiled([self._y, *self._symbols], [self._watched, self._at(model.finals)])
        self._after_events = Compiled([self._y, *self._symbols, model.impulses.flags], [self._at(model.impulses.after)])
        self._outcome = Compiled([model.totals, model.constants], [model.objectives, model.overall.excess])
        counts = [1, len(model.states), model.integrands.numel(), len(self.limits), model.peaks.numel(), 1]
        ends = np.cumsum([*counts, model.finals.numel()])
        self.states, self._integrals, self._limits, self._peaks, _, self._finals = map(slice, ends, ends[1:])

    def _write_equations(self, curves: Policy) -> None:
        model, scales, middles = self.model, self.scales, midpoints(self._edges)
        own, others = curves.piece_at(middles), np.setdiff1d(np.arange(len(model.controls)), self.ladders.places)
        levels, span = ca.SX.sym("level", len(self.ladders.places)), ca.SX.sym("span", 2)
        coefficients = ca.SX.sym("coefficient", len(others), curves.coefficients.shape[1])
        variable = (2 * model.t - span[0] - span[1]) / (span[1] - span[0])
        polynomials = coefficients @ column([variable**power for power in range(coefficients.size2())])
        self._u = ca.SX.zeros(len(model.controls))
        self._u[self.ladders.places, 0] = levels
        self._u[others.tolist(), 0] = ca.fmin(ca.fmax(polynomials, curves.lower[others]), curves.upper[others])
        self._symbols = [levels, column([span, ca.vec(coefficients)]), model.constants]
        by_piece = curves.coefficients[own][:, :, others].reshape(len(own), -1)
        self._curves = np.column_stack([curves.edges[own], curves.edges[own + 1], by_piece])
        self._constants = model.schedule.constants(middles)

        # The limits: each path constraint, the other side of each equality, and each compartment that can be drained.
        equal = np.flatnonzero(model.path.equal).tolist()
        drained = np.flatnonzero(model.compartments & (~model.positive | model.impulses.is_set)).tolist()
        self.limits = [*model.path.names, *(model.path.names[i] for i in equal), *(model.states[i] for i in drained)]
        excess = model.path.excess / ca.DM(scales.constraints.path)
        shortfall = -(model.x / ca.DM(scales.states))[drained, 0]
        self._watched = self._at(column([excess, -excess[equal, 0], shortfall, model.peaks]))
        self._y = column([model.t, model.x, ca.SX.sym("integral", model.integrands.numel())])
        is_followed = model.relevant | bool(drained)
        self._rate = self._at(column([1, model.rate * ca.DM(is_followed * 1.0), model.integrands]))

    def _at(self, expression: ca.SX) -> ca.SX:
        model = self.model
        return ca.substitute([expression], [model.u, model.x], [self._u, model.x_present])[0]

    @cached_property
    def is_deep(self) -> Array:
        """The states whose relative size matters however small they are, since they can grow back."""
        found, everything = self.model.infected.copy(), np.arange(len(self.model.states))
        for chain in chains_of_transmission(self.scales, everything):
            found[chain.members] = True
        return found

    def _compiled(self, is_stiff: bool) -> Step:
        scales, model = self.scales, self.model
        totals = model.split_totals(scales.of_totals(scales.best.totals))
        sizes = [self._edges[-1:], scales.states, totals.integrals, np.ones(len(self.limits)), totals.peaks]
        is_deep = np.pad(self.is_deep, (1, len(totals.integrals)))
        method = rosenbrock if is_stiff else dormand_prince
        return Step(method, self._y, self._symbols, self._rate, self._watched, np.concatenate(sizes), is_deep)

    def choose_method(self, values: Array) -> float:
        """Take the method that needs less work for `values[stage, run, control]`, and give its work for one run."""
        steps = self._steps_for(values, _MANY_STEPS + 2 * len(self._edges))
        if np.isinf(steps):
            explicit, stiff_work = self._step, np.inf
            if len(self.model.states) <= _MOST_STIFF_STATES:
                self._step = self._compiled(is_stiff=True)
                stiff_work = self._steps_for(values, np.inf) * self._step.work
            stiff, self._step = self._step, explicit
            if np.isinf(steps := self._steps_for(values, stiff_work / explicit.work)):
                self._step = stiff
                return stiff_work
        return steps * self._step.work

    def _steps_for(self, values: Array, most: float) -> float:
        """The mean number of steps in a run; infinite if one needs more than `most`."""
        self._steps, self._calls, self._most_calls, rows = 0, 0, most, self.first(values.shape[1])
        for stage, own in enumerate(values):
            rows = self.advance(rows, stage, own)
        self._most_calls, self.abandoned = np.inf, 0
        return self._steps / len(rows) if self._calls <= most else np.inf

    def first(self, count: int = 1) -> Array:
        row = np.zeros(self._finals.stop)
        row[self.states], row[self._limits.start : self._peaks.stop] = self.model.x0, -np.inf
        row[self._peaks.stop] = _FIRST_STEP * self._edges[-1]
        return np.tile(row, (count, 1))

    def advance(self, rows: Array, stage: int, values: Array, rtol: float = ROUGH_RTOL) -> Array:
        """The runs at the end of a stage, over which the controls with levels have these values."""
        raise_if_interrupted()
        rows = rows.copy()
        for piece in range(*self._first_pieces[stage : stage + 2]) if len(rows) else ():
            settings, y = (values, self._curves[piece], self._constants[piece]), rows[:, : self._limits.start]
            for turn in range(self._firings[piece].max(initial=0)):
                rows[:, self.states] = self._after_events(y, *settings, self._firings[piece] > turn)[0]
            self._read(rows, self._last_read == piece, self._edges[piece], settings)
            self._integrate(rows[:, : self._finals.start], self._edges[piece + 1], rtol, settings)
            end = self._edges[-1] if piece == len(self._edges) - 2 else np.nan
            self._read(rows, self._last_read > piece, end, settings)
        return rows

    def _read(self, rows: Array, finals: Array, time: float, settings: tuple[Array, ...]) -> None:
        """Note these finals, and whatever holds at this time alone."""
        schedule, y = self.model.schedule, rows[:, : self._limits.start]
        if finals.any():
            rows[:, self._finals][:, finals] = self._readings(y, *settings)[1][:, finals]
        if (lone := schedule.instants[np.abs(schedule.instants - time) < _SAME_TIME * schedule.horizon]).size:
            highest = rows[:, self._limits.start : self._peaks.stop]
            highest[:] = np.maximum(highest, self._readings(y, *settings[:2], schedule.constants(lone))[0])

    def _integrate(self, rows: Array, stop: float, rtol: float, settings: tuple[Array, ...]) -> None:
        active, shortest = np.flatnonzero(rows[:, 0] < stop), _SHORTEST_STEP * self._edges[-1]
        for _ in range(_MOST_STEPS):
            if not active.size or self._calls > self._most_calls:
                break
            rows[active] = after = self._step.function(rows[active], stop, rtol, settings[0][active], *settings[1:])[0]
            self._steps, self._calls = self._steps + len(active), self._calls + 1
            self.work += len(active) * self._step.work + CALL_WORK
            is_under_way, is_sound = after[:, 0] < stop, after[:, -1] > shortest
            rows[active[is_under_way & ~is_sound]] = np.nan
            active = active[is_under_way & is_sound]
        rows[active] = np.nan
        self.abandoned += len(active)

    def is_compartment(self, limit: int) -> bool:
        return len(self.model.path.names) + self.model.path.equal.sum() <= limit < len(self.limits)

    def path_violation(self, rows: Array) -> Array:
        return np.where(np.isnan(rows[:, 0]), np.inf, rows[:, self._limits].max(axis=1, initial=0))

    def totals(self, rows: Array) -> Array:
        return np.hstack([rows[:, self._integrals], rows[:, self._finals], rows[:, self._peaks]])

    def outcomes(self, totals: Array) -> tuple[Array, Array]:
        """The objective, and the relative excess of each overall constraint, with its sign."""
        objectives, excess = self._outcome(totals, self._constants[-1:].repeat(len(totals), axis=0))
        return objectives.max(axis=1), excess / self.scales.constraints.overall

    def scores(self, rows: Array) -> Scores:
        objective, overall = self.outcomes(self.totals(rows))
        excess = np.hstack([rows[:, self._limits], np.where(self.model.overall.equal, np.abs(overall), overall)])
        is_sound = np.isfinite(objective) & ~np.isnan(rows[:, 0]) & ~np.isnan(excess).any(axis=1)
        # The last column tells of a breakdown also where there are no constraints.
        excess = np.where(is_sound[:, None], np.pad(excess, ((0, 0), (0, 1))), np.inf)
        return Scores(np.where(is_sound, objective, np.inf), excess)

    def trace(self, values: Array) -> Array:
        """[stage, run, entry] at the end of each stage, under `values[stage, run, control]`."""
        found = [self.first(values.shape[1])]
        for stage, own in enumerate(values):
            found.append(self.advance(found[-1], stage, own))
        return np.array(found[1:])

    def of(self, sequences: Array, most_violation: float = np.inf, rtol: float = ROUGH_RTOL) -> Scores:
        """Sequences that begin alike share that part of their run. One that breaks a limit by more is given up."""
        rows, nodes = self.first(), np.zeros(len(sequences), np.int64)
        for stage in self.ladders.stages:
            parents, first = nodes, np.unique(nodes, return_index=True)[1]
            for ladder, period in self.ladders.beginning(stage):
                keys = nodes * len(ladder.levels) + sequences[:, ladder.slots.start + period]
                _, first, nodes = np.unique(keys, return_index=True, return_inverse=True)
            rows = self.advance(rows[parents[first]], stage, self.ladders.values(sequences, stage, first), rtol)
            rows[self.path_violation(rows) > most_violation] = np.nan
        return self.scores(rows[nodes])

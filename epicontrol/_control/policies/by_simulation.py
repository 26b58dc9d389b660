"""Decisions without free controls: each choice of them is one simulation."""

import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epicontrol._control.interrupts import raise_if_interrupted
from epicontrol._control.policies.box_search import BROKEN, Effort, Score
from epicontrol._control.policies.local_program import Rows, Undefined
from epicontrol._control.policies.ranges import Ranges
from epicontrol._control.preparation.scales import Scales, first_constraint_sizes
from epicontrol._control.verification.candidate import Candidate, Multipliers
from epicontrol._control.verification.check import Check, Optimum
from epicontrol._errors import ModelError, ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Equations
from epicontrol._problem.rewriting import decided
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import FULL, ROUGH, Accuracy, Heights, Run
from epicontrol._simulation.violations import Violation, violations, worst_violation

_SAMPLES = 1, 128, 256, 512  # for no decision, one, two, and more
_VALLEYS = 4
_DIFFERENCE = 1e-5  # a simulation is exact to about 1e-10
_STEPS = 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6
_WINDOWS = 32  # of the run. A limit has a row for its maximum in each, so that two equal peaks make no corner
_FOR_SCALES = 0.5, 0.25, 0.75, 0.0, 1.0  # along the box's diagonal
_KEPT_RUNS = 128  # enough for the slopes at one point


class _Maxima(NamedTuple):
    """By row: for each path constraint and peak, one per window, and for an equality one more on its other side."""

    limits: Array
    signs: Array
    heights: Heights


class Simulations:
    """A `Landscape`. One compiled model serves every choice."""

    def __init__(self, equations: Equations, ranges: Ranges) -> None:
        self._equations, self._ranges = equations, ranges
        self.effort = Effort(_SAMPLES[min(len(ranges), len(_SAMPLES) - 1)], _VALLEYS, _DIFFERENCE, _STEPS, True)
        # Compiled in the middle, where no delay and no initial value happens to be zero.
        self._middle = ranges.values(np.full(len(ranges), 0.5))
        self._model = Model(decided(equations, self._middle), ranges.names)
        if self._model.schedule.earliest_end < self._model.schedule.horizon:
            raise ProblemError("a free horizon needs a control; with [decisions] alone, make the horizon one of them")
        self._integrator = Integrator(self._model)
        self._run, self._maxima = lru_cache(_KEPT_RUNS)(self._simulated), lru_cache(_KEPT_RUNS)(self._maxima_at)
        self.breakdown: ProblemError | None = None
        self.best: tuple[float, Run] | None = None  # the feasible run with the lowest objective so far
        runs = [run for share in _FOR_SCALES if (run := self._run((share,) * len(ranges), ROUGH))]
        self._scales = Scales(runs, runs[0], first_constraint_sizes(runs), self._model) if runs else None

    def _simulated(self, point: tuple[float, ...], accuracy: Accuracy) -> Run | None:
        raise_if_interrupted()
        values, integrator = self._ranges.values(np.array(point)), copy.copy(self._integrator)
        try:
            integrator.model = model = self._model.shifted(
                np.array([values[name] - self._middle[name] for name in values])
            )
            model.equations = decided(self._equations, values)
            return _valid_run(integrator, accuracy)
        except ProblemError as error:
            self.breakdown = self.breakdown or error
            return None

    def _scales_for(self, run: Run) -> Scales:
        if self._scales is None:
            self._scales = Scales([run], run, first_constraint_sizes([run]), self._model)
        return self._scales

    def _score(self, run: Run | None) -> Score:
        if run is None:
            return BROKEN
        score = Score(worst_violation(run, self._scales_for(run).constraints), run.objective)
        if not score.violation and (self.best is None or score.objective < self.best[0]):
            self.best = score.objective, run
        return score

    def _full_run(self, point: Array) -> Run:
        if (run := self._run(tuple(point), FULL)) is None:
            raise Undefined
        return run

    def rough_score(self, point: Array) -> Score:
        return self._score(self._run(tuple(point), ROUGH))

    def score(self, point: Array) -> Score:
        return self._score(self._run(tuple(point), FULL))

    def worst(self, point: Array) -> Violation:
        run = self._full_run(point)
        return max(violations(run, self._scales_for(run).constraints), key=lambda each: each.excess)

    def cost_size(self, point: Array) -> float:
        run = self._full_run(point)
        return self._scales_for(run).of_cost(run.objective, run.totals)

    def _sizes(self, run: Run) -> tuple[Array, float]:
        """Of the limits and of the cost. They stay the same during the search, so that the rows are smooth."""
        scales = self._scales_for(run)
        return scales.of_path(scales.best.totals), scales.of_cost(scales.best.objective, scales.best.totals)

    def levels(self, point: Array) -> Array:
        """A bound for each peak, and for the worst of several objectives."""
        model, run = self._model, self._full_run(point)
        limit_sizes, unit = self._sizes(run)
        peaks = model.split_totals(run.totals).peaks / limit_sizes[len(model.path.names) :]
        return np.append(peaks, [run.objective / unit] * (model.objectives.numel() > 1))

    def _maxima_at(self, point: tuple[float, ...]) -> _Maxima:
        model, run = self._model, self._full_run(np.array(point))
        sides = [(limit, 1.0) for limit in range(model.path_and_peaks.numel())]
        sides += [(limit, -1.0) for limit in np.flatnonzero(model.path.equal).tolist()]
        heights = np.hstack([np.empty((3, 0)), *(_by_window(run.heights(*side), run.policy.end) for side in sides)])
        limits, signs = np.repeat(np.reshape(sides, (-1, 2)), _WINDOWS, axis=0).T
        return _Maxima(limits.astype(int), signs, Heights(*heights))

    def rows(self, point: Array, levels: Array) -> Rows:
        """The limits' maxima, the overall constraints, and any objectives."""
        model, run, maxima = self._model, self._full_run(point), self._maxima(tuple(point))
        (limit_sizes, unit), count = self._sizes(run), model.peaks.numel()
        bounds = np.append(np.zeros(len(model.path.names)), levels[:count]) * limit_sizes
        totals = np.append(run.totals[: len(run.totals) - count], bounds[len(model.path.names) :])
        outcome = model.outcome(totals, run.samples.constants[-1])
        path = (maxima.heights.values - bounds[maxima.limits]) / limit_sizes[maxima.limits]
        overall = outcome.excess / self._scales_for(run).constraints.overall
        objectives = outcome.objectives / unit - levels[-1] if len(levels) > count else np.zeros(0)
        equal = np.pad(model.overall.equal, (len(path), len(objectives)))
        objective = levels[-1] * unit if objectives.size else outcome.objectives[0]
        return Rows(objective, np.concatenate([path, overall, objectives]), equal)

    def optimum(self, point: Array, multipliers: Array) -> Optimum:
        """Checked on a model that is compiled anew, with the decisions written in as numbers."""
        searched, size = self._full_run(point), self.cost_size(point)
        run = _valid_run(Integrator(Model(searched.model.equations)), FULL)
        violation = worst_violation(run, self._scales_for(run).constraints)
        check = Check(abs(run.objective - searched.objective) / size, violation, 0.0)
        own = self._multipliers(point, run, multipliers)
        return Optimum(Candidate(run.policy, searched.objective, size, 0.0, own, None, np.zeros(0)), run, check)

    def _multipliers(self, point: Array, run: Run, of_rows: Array) -> Multipliers:
        (limits, signs, heights), (limit_sizes, unit) = self._maxima(tuple(point)), self._sizes(run)
        path, overall, objectives = np.split(of_rows, np.cumsum([len(limits), len(run.model.overall.names)]))
        masses = np.zeros((len(limits), len(limit_sizes)))
        masses[np.arange(len(limits)), limits] = signs * path / limit_sizes[limits]
        objectives = objectives / unit if objectives.size else np.ones(1)
        overall = overall / self._scales_for(run).constraints.overall
        totals = np.append(objectives, overall) @ run.model.outer_gradient(run.totals)
        kept = np.append(True, path > 0)  # with an empty first row, which gives a saved table its width
        times, phases = (np.append(0.0, part)[kept] for part in (heights.times, heights.phases))
        return Multipliers(times, phases, np.pad(masses, ((1, 0), (0, 0)))[kept], objectives, overall, totals)


def _valid_run(integrator: Integrator, accuracy: Accuracy) -> Run:
    model = integrator.model
    run = Run(integrator, Policy.constant(model, model.off, model.schedule.horizon), accuracy)
    run.require_nonnegative()
    if not np.isfinite(run.objective):
        raise ModelError(f"the cost is NaN or infinite at the end of the run, t = {run.policy.end:g}")
    return run


def _by_window(heights: Heights, end: float) -> Array:
    """The highest in each window, as [time, phase or value; window]."""
    windows = np.minimum(_WINDOWS * heights.times / end, _WINDOWS - 1).astype(int)
    order = np.lexsort((heights.values, windows))
    return np.array(heights)[:, order[np.searchsorted(windows[order], np.arange(_WINDOWS), side="right") - 1]]

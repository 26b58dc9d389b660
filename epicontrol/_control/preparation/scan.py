"""A scan of constant policies, from off to full effort. It yields the scales and the initial guesses."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol._control.preparation.efforts import at_effort, goes_both_ways, mirrored
from epicontrol._control.preparation.reformulation import slack_rows, true_integrator
from epicontrol._control.preparation.scales import Scales, first_constraint_sizes
from epicontrol._control.settings import Settings
from epicontrol._errors import ModelError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import column, involves
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import ROUGH, Run
from epicontrol._simulation.violations import ConstraintSizes, worst_violation

FEASIBLE = 1e-9  # a relative excess up to this is rounding

_EFFORTS = (0.0, 0.01, 0.05, 0.15, 0.35, 0.6, 0.8, 1.0)  # dense near zero, since bounds are often far too wide
_END_TIMES = np.array([0.03, 0.2, 0.5, 1])  # shares of a free horizon's range, likewise
_OVER_SUPPLY = 1.0  # times a limit on the controls: a policy that exceeds it by more is not simulated
_RANK_DIGITS = 6  # violations that agree this far are ties, which the cost decides
_SLACK_STEPS, _SLACK_SAMPLES = 50, 9  # a guessed slack has so many steps, each set from so many samples
_SLACK_MARGINS = 0.1, 1e-4  # of the samples' spread and size, to cover what lies between them
_BEFORE_EDGE = 1e-9  # relative: the last sample of a step is taken this much before the next step


class Trial(NamedTuple):
    """A simulated policy, and how far it breaks the constraints."""

    run: Run
    violation: float

    @property
    def is_feasible(self) -> bool:
        return self.violation <= FEASIBLE

    @property
    def rank(self) -> tuple[float, float]:
        return (0.0 if self.is_feasible else round(self.violation, _RANK_DIGITS)), self.run.objective


class Scan:
    """`trials` are in order of effort, with all controls turned up together. `best` is the run of the best."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.integrator = model, true_integrator(model)
        self.runs: list[Run] = []
        self.breakdowns: list[ModelError] = []
        self.offers: list[tuple[float, Policy]] = []  # objectives and policies that methods reach on their way
        for policy in _constant_policies(model):
            settings.remaining()
            if self.runs and _is_far_over_supply(model, policy):
                continue
            try:
                self.runs.append(self.rough_run(policy))
            except ModelError as error:
                self.breakdowns.append(error)
            if _is_futile(model, self.runs):
                break
        if not self.runs:
            raise self.breakdowns[0]
        sizes = first_constraint_sizes(self.runs)
        self.trials = [_trial(run, sizes) for run in self.runs]
        self.best = min(self.trials, key=lambda trial: trial.rank).run
        self.scales = Scales(self.runs, self.best, sizes.enlarged(self.best), model)

    def for_model(self, model: Model) -> "Scan":
        """The same runs and scales, for a model that differs only in the form that its controls may take."""
        other = copy.copy(self)
        other.model, other.scales = model, replace(self.scales, model=model)
        return other

    def trial(self, run: Run) -> Trial:
        return _trial(run, self.scales.constraints)

    def rough_run(self, policy: Policy) -> Run:
        """A quick simulation, with the slacks set to fit it."""
        run = Run(self.integrator, policy, ROUGH)
        if slack_rows(self.model):
            run = Run(self.integrator, _with_feasible_slacks(self.model, run), ROUGH)
        if not np.isfinite(run.objective):
            raise ModelError(f"the cost is NaN or infinite at the end of the run, t = {policy.end:g}")
        return run


def _trial(run: Run, sizes: ConstraintSizes) -> Trial:
    return Trial(run, worst_violation(run, sizes))


def _constant_policies(model: Model) -> Iterator[Policy]:
    schedule = model.schedule
    ends = np.unique(schedule.earliest_end + (schedule.horizon - schedule.earliest_end) * _END_TIMES)
    levels = [at_effort(model, effort) for effort in _EFFORTS]
    if goes_both_ways(model).any():
        levels += [mirrored(model, level) for level in levels[1:6:2]]
    for end in ends[::-1]:
        for values in dict.fromkeys(map(tuple, levels)):
            yield Policy.constant(model, np.array(values), end)


def _is_far_over_supply(model: Model, policy: Policy) -> bool:
    """Whether the controls alone break a limit many times over. Such a run shows nothing, and may break the model."""
    path = model.path
    is_supply = involves(path.excess, model.u) & ~involves(path.excess, model.x) & (path.sign > 0) & ~path.equal
    if not is_supply.any():
        return False
    times = midpoints(policy.edges)
    instant = model.at(times[:, None], model.x0, policy.at(times), model.schedule.constants(times))
    is_over = (instant.bounds > 0) & (instant.excess > _OVER_SUPPLY * instant.bounds)
    return bool(is_over[:, is_supply].all(axis=0).any())


def _is_futile(model: Model, runs: list[Run]) -> bool:
    """Whether the last run's spending alone exceeds the best cost so far, so that more effort cannot pay."""
    is_one_series = model.schedule.earliest_end == model.schedule.horizon and not goes_both_ways(model).any()
    if len(runs) < 2 or model.equations.constraints or not is_one_series:
        return False
    arguments = column([model.integrands, model.finals, model.peaks])
    spending = ~involves(model.terms, model.totals[np.flatnonzero(involves(arguments, model.x)).tolist(), 0])
    terms = model.sense * np.array([run.outcome.terms for run in runs])
    spent = terms[:, spending].sum(axis=1)
    return (terms >= 0).all() and (np.diff(spent) > 0).all() and spent[-1] > min(run.objective for run in runs)


def _with_feasible_slacks(model: Model, run: Run) -> Policy:
    """The run's policy in steps, with each slack just high enough throughout each step."""
    policy, (of_spread, of_size) = run.policy, _SLACK_MARGINS
    edges = model.schedule.edges(policy.end, np.append(policy.edges, np.linspace(0, policy.end, _SLACK_STEPS + 1)))
    levels = policy.at(midpoints(edges))
    times = np.linspace(edges[:-1], edges[1:], _SLACK_SAMPLES, axis=1)
    times[:, -1] -= _BEFORE_EDGE * times[:, -1]
    points = run.at(times.ravel())
    excess = model.at(*points).excess
    for place, row in slack_rows(model).items():
        needed = (excess[:, row] + points.u[:, place]).reshape(times.shape)
        highest = needed.max(axis=1) + of_spread * np.ptp(needed, axis=1) + of_size * np.abs(needed).max(axis=1)
        levels[:, place] = highest.clip(0)
    is_new = np.append(True, np.diff(levels, axis=0).any(axis=1))  # a run restarts at each step, which takes time
    return Policy(edges[np.append(is_new, True)], levels[is_new, None], policy.lower, policy.upper)

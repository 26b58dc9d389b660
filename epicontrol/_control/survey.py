"""A first look at a problem through constant policies: it yields the scales and the starting points."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epicontrol._control.check import constraint_sizes, enlarged, total_sizes, violation
from epicontrol._control.ipopt import Settings
from epicontrol._control.reformulation import slack_row, slacks, true_integrator
from epicontrol._errors import ModelError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, column, involves
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import ROUGH, Run

_EFFORTS = (0.0, 0.01, 0.05, 0.15, 0.35, 0.6, 0.8, 1.0)
_UNBOUNDED = 1e6  # the most that is tried of a control without a bound


class Probe(NamedTuple):
    run: Run
    violation: float

    @property
    def is_feasible(self) -> bool:
        return self.violation <= 1e-9

    @property
    def rank(self) -> tuple[float, float]:
        return (0.0 if self.is_feasible else round(self.violation, 6)), self.run.objective


class Survey:
    """Runs with all controls turned up together, from off to their far bounds."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.integrator = model, true_integrator(model)
        self.runs: list[Run] = []
        self.failures: list[ModelError] = []
        for policy in self._policies():
            settings.remaining()
            try:
                self.runs.append(self.rough_run(policy))
            except ModelError as error:
                self.failures.append(error)
            if self._is_too_costly():
                break
        if not self.runs:
            raise self.failures[0]
        sizes = [constraint_sizes(run) for run in self.runs]
        self.constraint_sizes = _mildest([s[0] for s in sizes]), _mildest([s[1] for s in sizes])
        self.probes = [self.probe(run) for run in self.runs]
        self.best = min(self.probes, key=lambda probe: probe.rank).run
        self.constraint_sizes = enlarged(self.constraint_sizes, self.best)

    def _is_too_costly(self) -> bool:
        """Whether the last run's spending alone exceeds the best cost so far, so that more effort is futile."""
        model, runs = self.model, self.runs
        is_one_scan = model.schedule.earliest_end == model.schedule.horizon and not self._goes_both_ways.any()
        if len(runs) < 2 or model.equations.constraints or not is_one_scan:
            return False
        arguments = column([model.integrands, model.finals, model.peaks])
        spending = ~involves(model.terms, model.totals[np.flatnonzero(involves(arguments, model.x)).tolist(), 0])
        terms = model.sense * np.array([run.outcome.terms for run in runs])
        spent = terms[:, spending].sum(axis=1)
        return (terms >= 0).all() and (np.diff(spent) > 0).all() and spent[-1] > min(run.objective for run in runs)

    @property
    def _goes_both_ways(self) -> Array:
        return (self.model.lower < self.model.off) & (self.model.off < self.model.upper)

    def rough_run(self, policy: Policy) -> Run:
        run = Run(self.integrator, policy, ROUGH)
        if slacks(self.model).any():
            run = Run(self.integrator, self._with_tight_slacks(run), ROUGH)
        if not np.isfinite(run.objective):
            raise ModelError(f"the cost is NaN or infinite at the end of the run, t = {policy.end:g}")
        return run

    def _with_tight_slacks(self, run: Run) -> Policy:
        """The run's policy in steps, with each slack just high enough throughout each step."""
        model, policy = self.model, run.policy
        edges = model.schedule.edges(policy.end, np.append(policy.edges, np.linspace(0, policy.end, 51)))
        levels = policy.at(midpoints(edges))
        times = np.linspace(edges[:-1], edges[1:], 9, axis=1).ravel()
        points = run.at(times - 1e-9 * np.tile(np.arange(9) == 8, len(levels)) * times)
        for place in np.flatnonzero(slacks(model)).tolist():
            needed = model.at(*points).excess[:, slack_row(model, place)] + points.u[:, place]
            needed = needed.reshape(-1, 9)
            levels[:, place] = (
                needed.max(axis=1) + 0.1 * np.ptp(needed, axis=1) + 1e-4 * np.abs(needed).max(axis=1)
            ).clip(0)
        return Policy(edges, levels[:, None], policy.lower, policy.upper)

    def probe(self, run: Run) -> Probe:
        return Probe(run, violation(run, self.constraint_sizes))

    def levels(self, effort: Array | float) -> Array:
        """Each control at a share of the way from off to its far bound; geometrically if there is none."""
        model = self.model
        far = np.where(model.upper - model.off >= model.off - model.lower, model.upper, model.lower) - model.off
        unbounded = np.sign(far) * _UNBOUNDED ** (2 * np.sqrt(effort) - 1) * (np.asarray(effort) > 0)
        return np.clip(
            model.off + np.where(np.isinf(far), unbounded, np.nan_to_num(far) * effort), model.lower, model.upper
        )

    def mirrored(self, levels: Array) -> Array:
        """The same distance from off in the other direction, for controls that can go both ways."""
        model = self.model
        return np.where(self._goes_both_ways, np.clip(2 * model.off - levels, model.lower, model.upper), levels)

    def _policies(self) -> Iterator[Policy]:
        model, schedule = self.model, self.model.schedule
        ends = np.unique(
            schedule.earliest_end + (schedule.horizon - schedule.earliest_end) * np.array([0.03, 0.2, 0.5, 1])
        )
        settings = [self.levels(effort) for effort in _EFFORTS]
        # A control that is off in mid-range can also be turned the other way.
        if self._goes_both_ways.any():
            settings += [self.mirrored(level) for level in settings[1:6:2]]
        for end in ends[::-1]:
            for values in dict.fromkeys(map(tuple, settings)):
                yield Policy.constant(model, np.array(values), end)

    def starts(self) -> list[Probe]:
        """The best probe, then the best of any other valley in cost: suppression and mitigation are two."""
        probes = self.probes
        valleys = [
            probe
            for before, probe, after in zip([None, *probes], probes, [*probes[1:], None])
            if (before is None or probe.rank < before.rank) and (after is None or probe.rank <= after.rank)
        ]
        valleys = sorted(valleys, key=lambda probe: probe.rank)[:3]
        # Under a budget, the valley of the cheapest run may be within reach although that run is not.
        cheapest = min(probes, key=lambda probe: probe.run.objective)
        is_worth_it = 0 < cheapest.run.objective < 0.5 * valleys[0].run.objective and self.model.overall.names
        return valleys + [cheapest] if is_worth_it and cheapest not in valleys else valleys

    @cached_property
    def positive(self) -> Array:
        """The states that the model's own test takes to stay positive, and that no run shows otherwise."""
        lowest = np.min([run.samples.x.min(axis=0) for run in self.runs], axis=0)
        return self.model.positive & (lowest >= -1e-6 * self.natural_sizes)

    @cached_property
    def natural_sizes(self) -> Array:
        """The size of each state when little is done."""
        return _mildest([run.sizes for run in self.runs])

    @cached_property
    def state_sizes(self) -> Array:
        """The size of each state near the best run."""
        best = self.best.sizes
        return np.where(best > 0, np.clip(self.natural_sizes, best, 1e3 * best), self.natural_sizes)

    @cached_property
    def total_sizes(self) -> Array:
        return _mildest([total_sizes(run) for run in self.runs])

    @cached_property
    def kink_sizes(self) -> Array:
        function = self.model.compile(self.model.kinks)
        return _mildest([np.abs(function(*run.samples)[0]).mean(axis=0) for run in (self.best, *self.runs)])

    @cached_property
    def least_cost_size(self) -> float:
        """Errors in a cost are relative to it, or to this if it is zero or nearly cancels."""
        costs = np.abs([run.objective for run in self.runs])
        share = 1e-3 if (costs == 0).any() else 1e-6
        return share * float(costs[costs > 0].min()) if costs.any() else 1e-6


def _mildest(rows: list[Array]) -> Array:
    """Per column, the first value that is not zero, or 1. The runs come in order of effort."""
    table = np.nan_to_num(np.array([*rows, np.ones(len(rows[0]))]), posinf=0)
    return table[(table > 0).argmax(axis=0), np.arange(table.shape[1])]

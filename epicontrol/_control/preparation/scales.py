"""The size of every quantity, read off simulations, so that the user's units do not matter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicontrol._control.preparation.reformulation import slack_rows
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._simulation.run import Run
from epicontrol._simulation.violations import ConstraintSizes, constraint_sizes, total_sizes, worst_violation

_UNDERSHOOT = 1e-6  # of a state's size: a rough run may go this far below zero by its own error
_MOST_ABOVE_BEST = 1e3  # a state's size may be this many times what it reaches in the best run
_UNUSED = 1e-9  # of a control's range: an optimiser leaves this much of a control that it does not want
_MOST_ABOVE_USE = 100  # a control's size may be this many times what the optimiser uses of it
_BROKEN = 1e-3  # a smaller relative excess may be a rough run's error
_LEAST_TOTAL = 1e-6  # of a total's size in the scan: a smaller one counts as zero
_CANCELLING = 1e-3  # of the cost's parts: errors are relative to this when the parts nearly cancel
_LEAST_COST, _LEAST_IF_ZERO = 1e-6, 1e-3  # of the scan's smallest cost; more if a policy shows that it can be zero


@dataclass(frozen=True, eq=False)
class Scales:
    runs: list[Run]  # in order of effort
    best: Run
    constraints: ConstraintSizes
    model: Model

    @cached_property
    def positive(self) -> Array:
        """The states that the model's own test takes to stay positive, and that no run shows otherwise."""
        lowest = np.min([run.samples.x.min(axis=0) for run in self.runs], axis=0)
        return self.model.positive & (lowest >= -_UNDERSHOOT * self.uncontrolled_states)

    @cached_property
    def uncontrolled_states(self) -> Array:
        """The size of each state when little is done."""
        return _first_nonzero([run.sizes for run in self.runs])

    @cached_property
    def states(self) -> Array:
        """The size of each state near the best run."""
        best, natural = self.best.sizes, self.uncontrolled_states
        return np.where(best > 0, np.clip(natural, best, _MOST_ABOVE_BEST * best), natural)

    @cached_property
    def kinks(self) -> Array:
        """The size of the difference between the branches of each min, max and abs."""
        function = self.model.compile(self.model.kinks)
        return _first_nonzero([np.abs(function(*run.samples)[0]).mean(axis=0) for run in (self.best, *self.runs)])

    def typical(self, guess: Run) -> Run:
        """The run to scale by: the guess, unless it is cheaper than the best run because it breaks a constraint."""
        is_misleading = guess.objective < self.best.objective and worst_violation(guess, self.constraints) > _BROKEN
        return self.best if is_misleading else guess

    def of_controls(self, values: Array) -> Array:
        """A control's range, unless that is far wider than what `values`, with controls on the last axis, use of it."""
        model = self.model
        span, used = model.upper - model.lower, np.abs(values - model.off).reshape(-1, len(model.off)).max(axis=0)
        fallback = np.where(np.isfinite(span) & (span > 0), span, 1.0)
        in_use = np.minimum(span, np.where(np.isfinite(span), _MOST_ABOVE_USE, 1) * used)
        sizes = np.where(used > _UNUSED * fallback, in_use, fallback)
        # A slack that rests at zero has no size of its own; its constraint has.
        for place, row in slack_rows(model).items():
            sizes[place] = self.constraints.path[row]
        return sizes

    def of_totals(self, totals: Array) -> Array:
        return np.maximum(np.abs(totals), _LEAST_TOTAL * self._totals)

    def of_path(self, totals: Array) -> Array:
        """The sizes of the path constraints, followed by those of the peaks."""
        return np.concatenate([self.constraints.path, self.model.split_totals(self.of_totals(totals)).peaks])

    def of_cost(self, objective: float, totals: Array) -> float:
        """What errors in the cost are relative to: its magnitude, unless that is zero or a small difference."""
        gradient = self.model.outer_gradient(totals)[: self.model.objectives.numel()]
        parts = np.nan_to_num(np.abs(gradient * totals)).sum(axis=1).max()
        return max(abs(objective), _CANCELLING * float(parts), self._least_cost)

    @cached_property
    def _totals(self) -> Array:
        return _first_nonzero([total_sizes(run) for run in self.runs])

    @cached_property
    def _least_cost(self) -> float:
        costs = np.abs([run.objective for run in self.runs])
        share = _LEAST_IF_ZERO if (costs == 0).any() else _LEAST_COST
        return share * float(costs[costs > 0].min()) if costs.any() else _LEAST_COST


def first_constraint_sizes(runs: list[Run]) -> ConstraintSizes:
    """Each constraint's size under the least effort that gives it one."""
    return ConstraintSizes(*(_first_nonzero(list(rows)) for rows in zip(*map(constraint_sizes, runs))))


def _first_nonzero(rows: list[Array]) -> Array:
    """Per column, the first value that is not zero, or 1."""
    table = np.nan_to_num(np.array([*rows, np.ones(len(rows[0]))]), posinf=0)
    return table[(table > 0).argmax(axis=0), np.arange(table.shape[1])]

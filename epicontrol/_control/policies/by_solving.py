"""Decisions that move jumps, beside free controls: each choice of them is an optimal control problem of its own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epicontrol._control.policies.box_search import BROKEN, Effort, Score
from epicontrol._control.policies.local_program import Rows, Undefined
from epicontrol._control.policies.ranges import Ranges
from epicontrol._control.preparation.reformulation import true_integrator
from epicontrol._control.verification.check import Optimum
from epicontrol._deadline import OutOfTime
from epicontrol._errors import ProblemError, SolveError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Constraint, Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.meaning import first_total
from epicontrol._problem.parser import names_in
from epicontrol._problem.rewriting import decided, dependents
from epicontrol._simulation.run import Run
from epicontrol._simulation.violations import Violation

_SAMPLES = 1, 8, 16, 32  # for no decision, one, two, and more
_VALLEYS = 2
_DIFFERENCE = 2e-3  # a solve is exact only to about the tolerance
_STEPS = 3e-2, 3e-3, 3e-4


def on_decisions_alone(equations: Equations, names: list[str]) -> dict[str, Constraint]:
    """The constraints that no control and no other decision has a say in."""
    others = dependents((name for name in equations.decisions if name not in names), equations.parameters)
    known = equations.values.keys() - others
    return {
        name: c
        for name, c in equations.constraints.items()
        if not c.at_every_instant
        and all(not first_total(side) and known >= set(names_in(side)) for side in (c.quantity, c.bound))
    }


def last_in_order(equations: Equations, own: dict[str, Constraint]) -> Equations:
    """With these constraints after the others, which is where their multipliers are."""
    return replace(
        equations, constraints={name: c for name, c in equations.constraints.items() if name not in own} | own
    )


class Solves:
    """A `Landscape`. Its rows are the constraints on these decisions alone; `solve` sees to all others."""

    def __init__(
        self,
        equations: Equations,
        ranges: Ranges,
        own: dict[str, Constraint],
        solve: Callable[[Equations], list[Optimum]],
    ) -> None:
        self._ranges, self._solve, self._own = ranges, solve, own
        self._equations = replace(
            equations, constraints={name: c for name, c in equations.constraints.items() if name not in own}
        )
        self.effort = Effort(_SAMPLES[min(len(ranges), len(_SAMPLES) - 1)], _VALLEYS, _DIFFERENCE, _STEPS, False)
        self._equal = np.array([c.relation == "==" for c in own.values()], bool)
        self._signs = np.array([-1.0 if c.relation == ">=" else 1.0 for c in own.values()])
        sides = np.abs([self._sides(np.full(len(ranges), share)) for share in (0.0, 1.0)]).max(axis=(0, 2), initial=0)
        self._sizes = np.where(sides > 0, sides, 1.0)
        self._solved: dict[tuple[float, ...], Optimum | None] = {}
        self.breakdown: Exception | None = None
        self.best: tuple[float, Run] | None = None

    def _sides(self, point: Array) -> Array:
        values = decided(self._equations, self._ranges.values(point)).values
        return np.reshape(
            [[to_number(c.quantity, values), to_number(c.bound, values)] for c in self._own.values()], (-1, 2)
        )

    def _excess(self, point: Array) -> Array:
        return np.asarray(self._signs * -np.diff(self._sides(point))[:, 0] / self._sizes)

    def _violations(self, point: Array) -> Array:
        return np.where(self._equal, np.abs(excess := self._excess(point)), excess)

    def _optimum(self, point: Array) -> Optimum:
        if (key := tuple(point)) not in self._solved:
            try:
                self._solved[key] = self._solve(decided(self._equations, self._ranges.values(point)))[0]
            except OutOfTime:
                raise OutOfTime from None
            except (ProblemError, SolveError) as error:
                self._solved[key], self.breakdown = None, self.breakdown or error
        if (optimum := self._solved[key]) is None:
            raise Undefined
        return optimum

    def score(self, point: Array) -> Score:
        try:
            run = self._optimum(point).run
        except Undefined:
            return BROKEN
        score = Score(self._violations(point).max(initial=0), run.objective)
        if not score.violation and (self.best is None or score.objective < self.best[0]):
            self.best = score.objective, run
        return score

    def rough_score(self, point: Array) -> Score:
        """A point that is ruled out anyway is not worth a solve."""
        violation = self._violations(point).max(initial=0)
        return Score(violation, np.inf) if violation else self.score(point)

    def worst(self, point: Array) -> Violation:
        return max(map(Violation, self._own, self._violations(point)), key=lambda each: each.excess)

    def cost_size(self, point: Array) -> float:
        return self._optimum(point).candidate.cost_size

    def levels(self, point: Array) -> Array:
        return np.zeros(0)

    def rows(self, point: Array, levels: Array) -> Rows:
        return Rows(self._optimum(point).run.objective, self._excess(point), self._equal)

    def optimum(self, point: Array, multipliers: Array) -> Optimum:
        optimum = self._optimum(point)
        if not self._own:
            return optimum
        inner, known = optimum.run.model.equations, optimum.candidate.multipliers
        run = Run(true_integrator(Model(last_in_order(inner, self._own))), optimum.run.policy)
        extended = known._replace(overall=np.append(known.overall, multipliers / self._sizes))
        violation = max(optimum.check.constraint_violation, self._violations(point).max())
        check = replace(optimum.check, constraint_violation=violation)
        return optimum._replace(candidate=optimum.candidate._replace(multipliers=extended), run=run, check=check)

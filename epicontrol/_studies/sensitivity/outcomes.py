"""The outcomes that can be studied: an expression over a run, R0, and the optimal cost.

Each is made for `centre`, the problem with its `free` parameters at their medians, and is then read in any sample.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epicontrol._analysis.classes import classify
from epicontrol._analysis.next_generation import NextGeneration
from epicontrol._analysis.probe import Probe
from epicontrol._analysis.reproduction_number import r0
from epicontrol._control.settings import make_settings
from epicontrol._control.solve import require_solvable, solve_quietly
from epicontrol._errors import ProblemError, located
from epicontrol._model.model import Model
from epicontrol._model.off import misplaced_offs
from epicontrol._model.pointwise import involves
from epicontrol._problem.equations import Equations
from epicontrol._problem.expand import resolve_alone
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._simulation.given import by_control
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.run import FULL, Accuracy, Run
from epicontrol._simulation.trajectory import (
    Trajectory,
    broken_rules,
    policy_for,
    require_times_within,
    with_decisions,
)
from epicontrol._studies.sensitivity.reuse import can_reuse, shift_between

R0, OPTIMAL_COST = "R0", "optimal cost"

_SAMPLED = FULL._replace(rtol=1e-9)  # far finer than ranks and variances need, in two thirds of the time
_LOOSER = FULL._replace(rtol=10 * _SAMPLED.rtol)  # its departure from a sampled run bounds the error of that
_R0_PRECISION = 1e-10  # relative: that of the disease-free state


class Reading(NamedTuple):
    value: float
    warning: str = ""


@dataclass
class RunOutcome:
    centre: Problem
    free: Sequence[str]
    controls: Any
    expression: str

    def equations(self, problem: Problem) -> Equations:
        """With the outcome as the only term."""
        equations = with_decisions(equations_of(problem), self.controls)
        with located(f'outcome "{self.expression}"'):
            terms = {"outcome": resolve_alone(equations, self.expression, overall=True)}
        return replace(equations, terms=terms, constraints={})

    def check(self) -> Iterator[str]:
        """Raises for what no sample could be read with, and gives the warnings of `simulate`."""
        model = Model(self.equations(self.centre))
        yield from broken_rules(model, policy_for(model, self.controls))
        if not isinstance(self.controls, Trajectory):
            priced = Model(with_decisions(equations_of(self.centre), self.controls))
            yield from misplaced_offs(priced, by_control(priced, {} if self.controls is None else self.controls))

    def read(self, problem: Problem) -> Reading:
        equations = self.equations(problem)
        return Reading(self._value(self._reused(equations) or Integrator(Model(equations)), _SAMPLED))

    def error(self, problem: Problem, value: float) -> float:
        return abs(self._value(Integrator(Model(self.equations(problem))), _LOOSER) - value)

    def _value(self, integrator: Integrator, accuracy: Accuracy) -> float:
        policy = policy_for(integrator.model, self.controls)
        require_times_within(integrator.model, policy.end)
        run = Run(integrator, policy, accuracy)
        run.require_nonnegative()
        return float(run.outcome.terms[0])

    @cached_property
    def _compiled(self) -> tuple[Model, Integrator] | None:
        if not can_reuse(equations := self.equations(self.centre), self.free):
            return None
        model = Model(equations, self.free)
        # A state that is empty only by cancellation, as N - S - I may be, is seen to be so only in numbers.
        return None if (involves(model.initial, model.shift) & (model.x0 == 0)).any() else (model, Integrator(model))

    def _reused(self, equations: Equations) -> Integrator | None:
        if not self._compiled:
            return None
        centre, integrator = self._compiled
        if (shift := shift_between(centre.equations, equations, self.free)) is None:
            return None
        integrator.model = model = centre.shifted(shift)
        model.equations = equations  # which controls that are given as expressions read
        del model.positive  # the integrator follows these states in logarithms, so they must be the same ones
        is_alike = (np.sign(model.x0) == np.sign(centre.x0)).all() and (model.positive == centre.positive).all()
        return integrator if is_alike else None


@dataclass
class R0Outcome:
    centre: Problem
    free: Sequence[str]
    controls: Any

    def equations(self, problem: Problem) -> Equations:
        return replace(with_decisions(equations_of(problem), self.controls), terms={}, constraints={})

    def check(self) -> Iterator[str]:
        value, own = r0(self.centre, self.controls), equations_of(self.centre)
        if R0 in own.shapes and not np.isclose(own.values.get(R0, np.nan), value):
            yield 'the outcome is the reproduction number, not the problem\'s own R0; for that, write "(R0)"'

    def read(self, problem: Problem) -> Reading:
        with suppress(ProblemError):  # the sample's own model has the last word
            if generation := self._reused(self.equations(problem)):
                return Reading(generation.r0())
        return Reading(NextGeneration(problem, self.controls).r0())

    def error(self, problem: Problem, value: float) -> float:
        return _R0_PRECISION * value

    @cached_property
    def _compiled(self) -> NextGeneration | None:
        is_reusable = can_reuse(self.equations(self.centre), self.free)
        return NextGeneration(self.centre, self.controls, self.free) if is_reusable else None

    def _reused(self, equations: Equations) -> NextGeneration | None:
        generation = self._compiled
        if not generation or (shift := shift_between(generation.model.equations, equations, self.free)) is None:
            return None
        field = generation.field
        field.move(shift)
        # Which class is the most susceptible, and so the one that was never infected, may depend on the values.
        probe = Probe(field)
        probe.constants = field.constants
        found, compiled = (
            (np.sign(field.x0), *astuple(classify(probe))),
            (np.sign(field.model.x0), *astuple(generation.classes)),
        )
        return generation if all(map(np.array_equal, found, compiled)) else None


@dataclass
class OptimalCost:
    centre: Problem
    tolerance: float
    time_limit: float | None

    def equations(self, problem: Problem) -> Equations:
        return equations_of(problem)

    def check(self) -> Iterator[str]:
        require_solvable(self.centre)
        yield from ()

    def read(self, problem: Problem) -> Reading:
        solution = solve_quietly(problem, make_settings(self.tolerance, self.time_limit))
        return Reading(solution.cost, " ".join(solution.warnings))

    def error(self, problem: Problem, value: float) -> float:
        return self.tolerance * abs(value)


Measure = RunOutcome | R0Outcome | OptimalCost

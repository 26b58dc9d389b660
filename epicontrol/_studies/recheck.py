"""Holding a result of release 0.1.0, whose record has no digest of the problem, to the problem beside it."""

from contextlib import suppress
from typing import Any

import numpy as np

from epicontrol._errors import ModelError
from epicontrol._problem.problem import equations_of
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.replay import bound_violations
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import Trajectory, policy_of, run_of
from epicontrol._simulation.violations import ConstraintSizes, own_sizes, violations
from epicontrol._studies.robust import RobustSolution

_ROUNDING = 1e-9  # relative; what rounding may do to a control or a time
_MARGIN = 10  # times the tolerance; a constraint's size is measured a little differently here than in the solve


def mismatch(result: Trajectory, content: dict[str, Any]) -> str | None:
    """How the recorded policy fails the problem as it now reads, if it does."""
    if list(result.terms) != list(content["terms"]):
        return "the cost has other terms"
    if content["kind"] == "trajectory":  # it claims neither optimality nor feasibility
        return None
    if found := bound_violations(run_of(result).model, policy_of(result)):
        return found[0].text
    if fault := _other_choices(run_of(result)):
        return fault
    if isinstance(result, RobustSolution):
        was_feasible = np.array([row["feasible"] for row in content["table"]])
        return "the policy breaks a constraint" if (was_feasible & ~result.table["feasible"]).any() else None
    if list(equations_of(result.problem).constraints) != list(content["shadow_prices"]):
        return "there are other constraints"
    return _broken_constraint(run_of(result), _MARGIN * content["tolerance"])


def _other_choices(run: Run) -> str | None:
    """An optimum holds only for the bounds and the horizon within which it was chosen."""
    model, policy = run.model, run.policy
    if not np.allclose([policy.lower, policy.upper], [model.lower, model.upper], rtol=_ROUNDING, atol=0):
        return "the controls have other bounds"
    if policy.end > model.schedule.horizon * (1 + _ROUNDING):
        return "the run outlasts the horizon"
    if policy.end < model.schedule.earliest_end * (1 - _ROUNDING):
        return "the run ends before the horizon"
    return None


def _broken_constraint(run: Run, allowed: float) -> str | None:
    broken = [each.name for each in violations(run, _sizes(run)) if each.excess > allowed]
    return f"the policy breaks the constraint '{broken[0]}'" if broken else None


def _sizes(run: Run) -> ConstraintSizes:
    """As in a solve, a constraint whose bound is zero takes its size from other policies too."""
    model, sizes = run.model, own_sizes(run)
    for values in (model.off, np.where(np.isfinite(model.upper), model.upper, model.off)):
        with suppress(ModelError):
            sizes = sizes.enlarged(Run(run.integrator, Policy.constant(model, values, run.policy.end)))
    return sizes

"""One plan: the best policy from the present over the lookahead."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol._control.policies.plan import best_plan
from epicontrol._control.settings import Settings
from epicontrol._control.solution import require_same_cost
from epicontrol._deadline import OutOfTime
from epicontrol._errors import InfeasibleError, ModelError, SolveError
from epicontrol._model.model import Model
from epicontrol._problem.equations import Equations
from epicontrol._problem.rewriting import decided
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.replay import NamedPolicy
from epicontrol._simulation.run import Run
from epicontrol._studies.replanning.limits import constant_runs, forgiving, softened

FORGIVEN = 10  # times the tolerance: the errors of several plans add up to an excess that is no violation


class Planned(NamedTuple):
    run: Run  # in the plan's own time
    notes: tuple[str, ...] = ()


def planned(equations: Equations, settings: Settings, previous: Policy | None, must_be_feasible: bool) -> Planned:
    """`previous` is what is left of the plan before. A plan that cannot meet the constraints breaks them least."""
    model = Model(equations)
    if not equations.decisions and (model.lower == model.upper).all():
        return Planned(Run(Integrator(model), Policy.constant(model, model.off, model.schedule.horizon)))
    guess = previous and NamedPolicy(previous, model.controls)
    carried_on = _carried_on(model, previous) if equations.constraints else None
    strict = forgiving(carried_on, FORGIVEN * settings.tolerance) if carried_on and previous else equations
    try:
        return _solved(equations, strict, settings, guess)
    except OutOfTime:
        raise
    except SolveError as error:
        if must_be_feasible:
            raise
        failure = error
    # Where the warm start failed for another reason than the constraints, a cold one comes first.
    attempts = [(strict, None)] * (guess is not None and not isinstance(failure, InfeasibleError))
    for variant, first in attempts + [(soft, guess) for soft in (softened(strict, carried_on) if carried_on else ())]:
        try:
            return _solved(equations, variant, settings, first)
        except OutOfTime:
            raise
        except SolveError as error:
            failure = error
    raise failure


def _carried_on(model: Model, previous: Policy | None) -> Run | None:
    """The run if the plan before is kept, or else of any policy that does not break the model."""
    if previous:
        try:
            return Run(Integrator(model), replace(previous, lower=model.lower, upper=model.upper))
        except ModelError:
            pass
    return next(iter(constant_runs(model)), None)


def _solved(equations: Equations, variant: Equations, settings: Settings, guess: NamedPolicy | None) -> Planned:
    """The optimum of `variant`, as a run of `equations`."""
    plan, own = best_plan(variant, settings, 1, guess), np.arange(len(equations.controls))
    policy, best = plan.policy, plan.optima[0]
    policy = replace(
        policy, coefficients=policy.coefficients[..., own], lower=policy.lower[own], upper=policy.upper[own]
    )
    run = Run(Integrator(Model(decided(equations, policy.decisions))), policy)
    if variant.terms == equations.terms:
        require_same_cost(run, best, settings.tolerance)
    return Planned(run, best.notes)

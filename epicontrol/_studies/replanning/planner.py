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
from epicontrol._studies.replanning.infeasible import forgiving, softened, widened
from epicontrol._studies.replanning.limits import constant_runs

FORGIVEN = 10  # times the tolerance: the errors of several plans add up to an excess that is no violation

_ROUGH = 1e-4  # the tolerance to which the least violation is found
_ONLY_ROUGH = "the policy is only roughly optimal: it is the one that was found in seeking the least violation"


class Planned(NamedTuple):
    run: Run  # in the plan's own time
    notes: tuple[str, ...] = ()


def planned(equations: Equations, settings: Settings, previous: Policy | None, must_be_feasible: bool) -> Planned:
    """`previous` is what is left of the plan before. A plan that cannot meet the constraints breaks them least."""
    model = Model(equations)
    if not equations.decisions and (model.lower == model.upper).all():
        return Planned(Run(Integrator(model), Policy.constant(model, model.off, model.schedule.horizon)))
    guess = NamedPolicy(previous, model.controls) if previous else None
    carried_on = _carried_on(model, previous) if equations.constraints else None
    strict = forgiving(carried_on, FORGIVEN * settings.tolerance) if carried_on and previous else equations
    if must_be_feasible:
        return _solved(equations, strict, settings, guess)
    found = _tried(equations, strict, settings, guess)
    if guess and isinstance(found, SolveError) and not isinstance(found, InfeasibleError):
        found = _tried(equations, strict, settings, None)
    if isinstance(found, Planned):
        return found
    if carried_on and (least := _least_violation(equations, carried_on, settings, guess)):
        return least
    raise found


def _least_violation(equations: Equations, run: Run, settings: Settings, guess: NamedPolicy | None) -> Planned | None:
    loose = replace(settings, tolerance=max(settings.tolerance, _ROUGH))
    for soft in softened(forgiving(run, FORGIVEN * settings.tolerance), run):
        if isinstance(rough := _tried(equations, soft, loose, guess), Planned):
            settings.report("the constraints cannot be met; breaking them as little as can be")
            guess = NamedPolicy(rough.run.policy, run.model.controls)
            found = _tried(equations, widened(equations, rough.run), settings, guess)
            return found if isinstance(found, Planned) else rough._replace(notes=(_ONLY_ROUGH,))
    return None


def _tried(
    equations: Equations, variant: Equations, settings: Settings, guess: NamedPolicy | None
) -> Planned | SolveError:
    try:
        return _solved(equations, variant, settings, guess)
    except OutOfTime:
        raise
    except SolveError as error:
        return error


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

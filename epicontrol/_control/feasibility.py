"""When no policy at hand meets the constraints: find one that does, or say which cannot be met."""

from dataclasses import replace

import numpy as np

from epicontrol._control.check import breaches
from epicontrol._control.ipopt import Setback, Settings
from epicontrol._control.reformulation import IMPLIED
from epicontrol._control.search import attempts, optima_from
from epicontrol._control.survey import Survey
from epicontrol._errors import InfeasibleError, ModelError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import column, involves
from epicontrol._problem.equations import Equations
from epicontrol._problem.parser import Node
from epicontrol._simulation.run import Run

_TOLERANCE = 1e-4


def require_feasible_start(survey: Survey) -> None:
    """No control can mend a constraint on states that the initial state breaks."""
    model, run = survey.model, survey.runs[0]
    excess = run.sampled.excess[0]
    excess = np.where(model.path.equal, np.abs(excess), excess) / survey.constraint_sizes[0]
    for entry in np.flatnonzero((excess > 1e-9) & ~involves(model.path.excess, model.u)):
        name, bound = model.path.names[entry], run.sampled.bounds[0, entry]
        value = bound + model.path.sign[entry] * run.sampled.excess[0, entry]
        text = model.equations.constraints[name].text
        raise InfeasibleError(
            f"{name}: {text} cannot be met; it is broken from the start, at t = 0, where the value is {value:.4g}"
        )


def feasible_run(survey: Survey, settings: Settings) -> Run | None:
    """Take the constraints one by one, each pushed as far as those before it allow. None if that fails."""
    constraints = survey.model.equations.constraints
    # Budgets go before caps, so that the verdict is the lowest peak that the budget can buy.
    order = sorted(constraints, key=lambda name: (not name.startswith(IMPLIED), constraints[name].at_every_instant))
    runs = list(survey.runs)
    for count, name in enumerate(order):
        if any(_worst_excess(survey, run, order[: count + 1]) <= 1e-9 for run in runs):
            continue
        settings.report(f"seeking a policy that meets {constraints[name].text}")
        for upward in {"<=": [False], ">=": [True], "==": [False, True]}[constraints[name].relation]:
            if (run := _pushed(survey, settings, name, order[:count], upward)) is None:
                return None
            runs.append(run)
            if _falls_short(survey, run, name, upward):
                raise _verdict(survey, run, name, order[:count], upward)
    return min(runs, key=lambda run: survey.probe(run).violation)


def _worst_excess(survey: Survey, run: Run, names: list[str]) -> float:
    return max(breach.excess for breach in breaches(run, survey.constraint_sizes) if breach.name in names)


def _extreme(survey: Survey, run: Run, name: str, upward: bool) -> tuple[float, float, float, float]:
    """At the worst moment: the time, the constrained quantity, its bound, and the constraint's size."""
    model, worst = survey.model, -1.0 if upward else 1.0
    if name in model.overall.names:
        entry = model.overall.names.index(name)
        bound = run.outcome.bounds[entry]
        return (
            run.policy.end,
            bound + model.overall.sign[entry] * run.outcome.excess[entry],
            bound,
            survey.constraint_sizes[1][entry],
        )
    entry = model.path.names.index(name)
    time, excess = run.highest_excess(entry, worst * model.path.sign[entry])
    bound = run.bound_at(time, entry)
    return time, bound + worst * excess, bound, survey.constraint_sizes[0][entry]


def _falls_short(survey: Survey, run: Run, name: str, upward: bool) -> bool:
    _, value, bound, size = _extreme(survey, run, name, upward)
    return (bound - value if upward else value - bound) > 3 * _TOLERANCE * size


def _pushed(survey: Survey, settings: Settings, name: str, kept: list[str], upward: bool) -> Run | None:
    """The run that pushes one constrained quantity as far as it will go."""
    model = Model(_as_objective(survey.model, name, kept, upward))
    loose = replace(settings, tolerance=_TOLERANCE)
    own = Survey(model, loose)
    if not involves(column([model.rate, model.integrands, model.finals, model.peaks]), model.u).any():
        return Run(survey.integrator, own.starts()[0].run.policy)
    for task in attempts(own, loose):
        try:
            best = optima_from(task, [probe.run for probe in own.starts()[:2]], exhaustive=False)[0]
        except Setback:
            continue
        return Run(survey.integrator, best.run.policy)
    return None


def _as_objective(model: Model, name: str, kept: list[str], upward: bool) -> Equations:
    equations, constraint = model.equations, model.equations.constraints[name]
    limits, varying = (
        (model.path, column(model.inputs)) if constraint.at_every_instant else (model.overall, model.totals)
    )
    # A constant bound is left out, so that the objective does not cancel near it.
    target = constraint.quantity
    if involves(limits.bound, varying)[limits.names.index(name)]:
        target = Node("chain", (target, constraint.bound), ("-",))
    target = Node("neg", (target,)) if upward else target
    target = Node("peak", (target,)) if constraint.at_every_instant else target
    return replace(
        equations, terms={name: target}, maximize=False, constraints={k: equations.constraints[k] for k in kept}
    )


def _verdict(survey: Survey, run: Run, name: str, kept: list[str], upward: bool) -> InfeasibleError:
    constraint = survey.model.equations.constraints[name]
    if name.startswith(IMPLIED):
        try:
            run.require_nonnegative()
        except ModelError as error:
            raise ModelError(f"under every policy, {error}") from None
    time, value, bound, _ = _extreme(survey, run, name, upward)
    others = [other for other in kept if not other.startswith(IMPLIED)]
    message = f"{name.lstrip(IMPLIED)}: {constraint.text} cannot be met" + (
        f" together with {', '.join(others)}" if others else ""
    )
    if not constraint.at_every_instant:
        return InfeasibleError(
            f"{message}; the {'highest' if upward else 'lowest'} value that can be reached is {value:.4g}"
        )
    excess = run.sampled.excess[:, survey.model.path.names.index(name)]
    first = run.times[((np.abs(excess) if constraint.relation == "==" else excess) > 0).argmax()]
    best = "highest minimum" if upward else "lowest peak"
    return InfeasibleError(
        f"{message}; the {best} is {value:.4g} (against {bound:.4g}, at t = {time:.4g}), and the policy that "
        f"reaches it first breaks the limit at t = {first:.4g}. Relax it, or allow stronger controls"
    )

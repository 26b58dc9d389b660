"""When no policy at hand meets the constraints: find one that does, or say which cannot be met."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol._control.failures import AttemptFailed
from epicontrol._control.preparation.guesses import valleys
from epicontrol._control.preparation.scan import FEASIBLE, Scan
from epicontrol._control.search.method import methods
from epicontrol._control.search.starts import optima_from
from epicontrol._control.settings import Settings
from epicontrol._errors import InfeasibleError, ModelError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import column, involves
from epicontrol._problem.equations import Equations, Role
from epicontrol._problem.parser import Node
from epicontrol._simulation.run import Run
from epicontrol._simulation.violations import violations

_TOLERANCE = 1e-4  # the verdict gives four digits
_SHORTFALL = 3 * _TOLERANCE  # of a constraint's size: less may be the search's own error
_GUESSES = 2  # a constraint alone seldom has more valleys


class _Extreme(NamedTuple):
    """A constraint at its worst moment."""

    time: float
    value: float
    bound: float
    size: float


def require_feasible_start(scan: Scan) -> None:
    """No control can mend a constraint on states that the initial state breaks."""
    if scan.model.schedule.firings(scan.runs[0].edges)[0].any():  # unless an event sets that state
        return
    path, start = scan.model.path, scan.runs[0].sampled
    excess = np.where(path.equal, np.abs(start.excess[0]), start.excess[0]) / scan.scales.constraints.path
    for entry in np.flatnonzero((excess > FEASIBLE) & ~involves(path.excess, scan.model.u)):
        name, value = path.names[entry], start.bounds[0, entry] + path.sign[entry] * start.excess[0, entry]
        text = scan.model.equations.constraints[name].text
        raise InfeasibleError(
            f"{name}: {text} cannot be met; it is broken from the start, at t = 0, where the value is {value:.4g}"
        )


def feasible_run(scan: Scan, settings: Settings) -> Run | None:
    """Take the constraints one by one, each pushed as far as those before it allow. None if that fails."""
    constraints, runs = scan.model.equations.constraints, list(scan.runs)
    # Budgets go before caps, so that the verdict is the lowest peak that the budget can buy.
    ranks = {
        name: (c.role is not Role.SLACK, c.role is Role.STATED, c.at_every_instant) for name, c in constraints.items()
    }
    order = sorted(ranks, key=ranks.__getitem__)
    for count, name in enumerate(order):
        if constraints[name].role in (Role.SLACK, Role.LIMIT) or any(
            _meets(scan, run, order[: count + 1]) for run in runs
        ):
            continue
        settings.report(f"seeking a policy that meets {constraints[name].text}")
        for upward in {"<=": [False], ">=": [True], "==": [False, True]}[constraints[name].relation]:
            if (run := _pushed(scan, settings, name, order[:count], upward)) is None:
                return None
            runs.append(run)
            extreme = _extreme(scan, run, name, upward)
            if (extreme.bound - extreme.value) * (1 if upward else -1) > _SHORTFALL * extreme.size:
                raise _verdict(run, name, order[:count], upward, extreme)
    return min(runs, key=lambda run: scan.trial(run).violation)


def _meets(scan: Scan, run: Run, names: list[str]) -> bool:
    return all(each.excess <= FEASIBLE for each in violations(run, scan.scales.constraints) if each.name in names)


def _extreme(scan: Scan, run: Run, name: str, upward: bool) -> _Extreme:
    model, sizes, worst = scan.model, scan.scales.constraints, -1.0 if upward else 1.0
    if name in model.overall.names:
        entry = model.overall.names.index(name)
        bound = run.outcome.bounds[entry]
        value = bound + model.overall.sign[entry] * run.outcome.excess[entry]
        return _Extreme(run.policy.end, value, bound, sizes.overall[entry])
    entry = model.path.names.index(name)
    time, excess = run.highest_excess(entry, worst * model.path.sign[entry])
    bound = run.bound_at(time, entry)
    return _Extreme(time, bound + worst * excess, bound, sizes.path[entry])


def _pushed(scan: Scan, settings: Settings, name: str, kept: list[str], upward: bool) -> Run | None:
    """The run that pushes one constrained quantity as far as it will go."""
    model = Model(_as_objective(scan.model, name, kept, upward))
    loose = replace(settings, tolerance=_TOLERANCE)
    own = Scan(model, loose)
    if not involves(column([model.rate, model.integrands, model.finals, model.peaks]), model.u).any():
        return Run(scan.integrator, own.best.policy)
    for method in methods(own, loose):
        try:
            best = optima_from(method, own, loose, valleys(own)[:_GUESSES])[0]
        except AttemptFailed:
            continue
        return Run(scan.integrator, best.run.policy)
    return None


def _as_objective(model: Model, name: str, kept: list[str], upward: bool) -> Equations:
    equations, constraint = model.equations, model.equations.constraints[name]
    group, varying = (
        (model.path, column(model.inputs)) if constraint.at_every_instant else (model.overall, model.totals)
    )
    # A constant bound is left out, so that the objective does not cancel near it.
    target = constraint.quantity
    if involves(group.bound, varying)[group.names.index(name)]:
        target = Node("chain", (target, constraint.bound), ("-",))
    target = Node("neg", (target,)) if upward else target
    target = Node("peak", (target,)) if constraint.at_every_instant else target
    constraints = {other: equations.constraints[other] for other in kept}
    return replace(equations, terms={name: target}, maximize=False, constraints=constraints)


def _verdict(run: Run, name: str, kept: list[str], upward: bool, extreme: _Extreme) -> InfeasibleError:
    constraints = run.model.equations.constraints
    constraint = constraints[name]
    if constraint.role is Role.NONNEGATIVE:
        try:
            run.require_nonnegative()
        except ModelError as error:
            raise ModelError(f"under every policy, {error}") from None
    others = ", ".join(other for other in kept if constraints[other].role is Role.STATED)
    message = f"{name}: {constraint.text} cannot be met" + f" together with {others}" * bool(others)
    if not constraint.at_every_instant:
        best = "highest" if upward else "lowest"
        return InfeasibleError(f"{message}; the {best} value that can be reached is {extreme.value:.4g}")
    excess = run.sampled.excess[:, run.model.path.names.index(name)]
    is_broken = (np.abs(excess) if constraint.relation == "==" else excess) > 0
    first = run.times[is_broken.argmax()] if is_broken.any() else extreme.time
    best = "highest minimum" if upward else "lowest peak"
    return InfeasibleError(
        f"{message}; the {best} is {extreme.value:.4g} (against {extreme.bound:.4g}, at t = {extreme.time:.4g}), and "
        f"the policy that reaches it first breaks the limit at t = {first:.4g}. Relax it, or allow stronger controls"
    )

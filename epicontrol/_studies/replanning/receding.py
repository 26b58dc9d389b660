"""`receding`: plan, apply the first part, look at the world, and plan again."""

import math
import numbers
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from epicontrol._control.settings import make_settings
from epicontrol._control.solve import require_solvable
from epicontrol._errors import EpicontrolWarning, ProblemError, located
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import names_in
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._problem.rewriting import dependents
from epicontrol._studies.replanning.loop import replanned
from epicontrol._studies.replanning.result import RecedingRun
from epicontrol._studies.replanning.world import world_problem

_MOST_PLANS = 1000  # each is a solve of its own


def receding(
    problem: Problem,
    every: float,
    lookahead: float,
    world: Problem | Mapping[str, Any] | None = None,
    *,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> RecedingRun:
    """Solve again at regular times from the state of the world, and apply the first part of each plan.

    Each plan is a verified optimum that starts from the plan before. It counts the past: what is spent of a budget, the
    peak so far, a period or a stay at a level that is under way, the changes made, and the history of a delay.

    While the lookahead stops short of the horizon, ``final`` in the cost, and a value at a later time, are read at the
    end of the lookahead. A constraint that time cannot mend, such as a budget, holds in every plan, and one plan may
    spend all of it. Any other constraint on the end waits until the lookahead reaches it.

    Parameters
    ----------
    problem : Problem
        The planner's model, with controls, an objective and a fixed horizon. The first plan chooses any decisions.
    every : float
        The time between plans. There may be 1,000 of them.
    lookahead : float
        How far each plan looks, and at least `every`. No plan looks past the horizon.
    world : Problem or mapping, optional
        What the plans are applied to: parameter values that differ from the planner's, or a problem with the same
        horizon and controls, and at least the same states. By default the planner's model is right.
    tolerance : float, default 1e-6
        The relative accuracy to which each plan is verified, from 1e-10 to 0.1.
    time_limit : float, optional
        The seconds allowed for all plans together; by default there is no limit.
    progress : callable, optional
        Called with a line of text at each step, as ``print`` can be.

    Returns
    -------
    RecedingRun
        The realised run, with its `plans`.

    Raises
    ------
    ProblemError
        For bad input, and for what cannot be carried from plan to plan: a free horizon, a triggered event in the
        planner's model, or decisions under a lookahead that is shorter than the horizon.
    InfeasibleError
        If already the first plan cannot meet the constraints from the problem's own initial state.
    SolveError
        If a plan was not verified. The message gives its time.

    Warns
    -----
    EpicontrolWarning
        If the realised run breaks a constraint, or a later plan cannot meet one. That plan breaks it as little and as
        briefly as it can, to within a few per cent, and the run goes on.

    Examples
    --------
    >>> import epicontrol as ec
    >>> problem, world = ec.load("sir"), {"beta": 0.6}
    >>> run = ec.receding(problem, every=10, lookahead=100, world=world)
    >>> run.cost < ec.simulate(problem.with_parameters(**world), ec.solve(problem)).cost
    True
    """
    require_problem(problem)
    settings = make_settings(tolerance, time_limit, progress=progress)
    require_solvable(problem)
    with located(origin_of(problem)):
        equations, real = equations_of(problem), world_problem(problem, world)
        _require_fixed_horizon(equations)
        _check_times(equations, every, lookahead)
        _require_replannable(equations, every, lookahead)
        policy, findings = replanned(equations, equations_of(real), float(every), float(lookahead), settings)
        order = [list(equations.controls).index(name) for name in equations_of(real).controls]
        parts = {key: getattr(policy, key)[..., order] for key in ("coefficients", "lower", "upper")}
        result = RecedingRun(real, replace(policy, **parts), findings)
    for message in result.warnings:
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    return result


def _require_fixed_horizon(equations: Equations) -> None:
    low, high = (to_number(node, equations.values) for node in equations.horizon)
    if low < high or dependents(equations.decisions, equations.parameters).intersection(names_in(equations.horizon[1])):
        raise ProblemError("receding cannot take a free horizon; fix it, or use solve")


def _check_times(equations: Equations, every: Any, lookahead: Any) -> None:
    for name, value in (("every", every), ("lookahead", lookahead)):
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
            raise ProblemError(f"{name} must be a positive time, not {value!r:.40}")
    horizon = to_number(equations.horizon[1], equations.values)
    if lookahead < min(every, horizon):
        raise ProblemError(f"lookahead ({lookahead:g}) must be at least every ({every:g}), for which a plan is applied")
    if horizon / every > _MOST_PLANS:
        raise ProblemError(f"every = {every:g} makes more than {_MOST_PLANS:,} plans")


def _require_replannable(equations: Equations, every: float, lookahead: float) -> None:
    horizon = to_number(equations.horizon[1], equations.values)
    if triggered := [name for name, event in equations.events.items() if event.when]:
        raise ProblemError(
            f"events.{triggered[0]}: receding cannot plan with a triggered event; only `world` may have one"
        )
    if not equations.controls:
        raise ProblemError("receding needs [controls], since [decisions] are chosen only once; use solve")
    if lookahead >= horizon:
        return
    if equations.decisions:
        raise ProblemError(
            f"decisions.{next(iter(equations.decisions))}: in receding the first plan chooses the decisions for good, "
            "so the lookahead must reach the horizon"
        )
    for name, control in equations.controls.items():
        stop = to_number(control.stop, equations.values) if control.stop else math.inf
        if control.dwell and stop < horizon and lookahead <= every + to_number(control.dwell, equations.values):
            raise ProblemError(
                f"controls.{name}: with `dwell` and `stop`, receding needs a lookahead of more than every + dwell, "
                "or a stay could begin too late to be finished"
            )

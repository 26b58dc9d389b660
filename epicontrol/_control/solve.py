"""`solve`: a verified optimum, or an error that says what to change."""

import math
import numbers
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from epicontrol._control.feasibility import (
    feasible_run,
    require_feasible_start,
)
from epicontrol._control.ipopt import OutOfTime, Setback, Settings
from epicontrol._control.optimise import Verified
from epicontrol._control.reformulation import optimiser_model, slacks
from epicontrol._control.search import attempts, optima_from, scattered
from epicontrol._control.solution import Solution, solution_from
from epicontrol._control.survey import Survey
from epicontrol._control.task import Task
from epicontrol._errors import EpicontrolWarning, ModelError, ProblemError, SolveError, located
from epicontrol._model.model import Model
from epicontrol._model.pointwise import involves
from epicontrol._problem.equations import Equations
from epicontrol._problem.problem import Problem, require_problem
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import policy_for


def solve(
    problem: Problem,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    *,
    starts: int = 1,
    guess: Any = None,
    mesh: int | Sequence[float] | None = None,
    degree: int = 5,
    ipopt: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Solution:
    """Find the optimal controls, verified to the relative `tolerance`, within `time_limit` seconds.

    `starts` asks for that many starting policies. For experts: `guess` is a starting policy in any form that
    `simulate` takes, `mesh` the first mesh (a number of intervals, or their edges), `degree` that of the
    polynomials, and `ipopt` options for IPOPT. `progress` is called with a line of text at each step.
    """
    require_problem(problem)
    settings = make_settings(tolerance, time_limit, mesh=mesh, degree=degree, ipopt=ipopt, progress=progress)
    solution = solve_quietly(problem, settings, starts, guess)
    for message in solution.warnings:
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    return solution


def solve_quietly(problem: Problem, settings: Settings, starts: int = 1, guess: Any = None) -> Solution:
    require_solvable(problem)
    with located(problem._origin):
        optima = find_optima(problem._equations, settings, starts, guess)
    return solution_from(problem, optima, settings.tolerance, report_all=starts > 1)


def make_settings(
    tolerance: float,
    time_limit: float | None,
    *,
    mesh: Any = None,
    degree: int = 5,
    ipopt: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Settings:
    if not (isinstance(tolerance, numbers.Real) and 1e-10 <= float(tolerance) <= 0.1):
        raise ProblemError(f"tolerance must lie between 1e-10 and 0.1, not {tolerance!r}")
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and float(time_limit) > 0):
        raise ProblemError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    if degree not in range(1, 10):
        raise ProblemError(f"degree must be a whole number from 1 to 9, not {degree!r}")
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    return Settings(
        tolerance, int(degree), _checked_mesh(mesh), ipopt or {}, deadline, progress or (lambda _: None)
    )


def _checked_mesh(mesh: Any) -> Any:
    if mesh is None or isinstance(mesh, numbers.Integral) and 0 < int(mesh) <= 100_000:
        return mesh and int(mesh)
    if np.ndim(mesh) == 1 and np.asarray(mesh).dtype.kind in "iuf" and (np.diff(mesh) > 0).all():
        return np.asarray(mesh, float)
    raise ProblemError("mesh must be a number of intervals from 1 to 100,000, or their increasing edges")


def find_optima(
    equations: Equations, settings: Settings, starts: int = 1, guess: Any = None
) -> list[Verified]:
    """The verified local optima, best first."""
    if not isinstance(starts, numbers.Integral) or not 1 <= starts <= 1000:
        raise ProblemError(f"starts must be a whole number from 1 to 1000, not {starts!r}")
    model = optimiser_model(equations)
    _require_sound_peaks(model)
    survey = Survey(model, settings)
    require_feasible_start(survey)
    if guess is None and starts == 1 and (optima := _by_relaxation(equations, model, settings)):
        return optima
    runs = [probe.run for probe in survey.starts()]
    if guess is not None:
        with located("guess"):
            runs = [survey.rough_run(policy_for(model, guess))]
    runs += scattered(survey, starts - 1)
    setbacks: list[Setback] = []
    for task in attempts(survey, settings):
        try:
            return optima_from(task, runs, exhaustive=starts > 1)
        except Setback as setback:
            settings.report(f"{setback}; trying another way")
            setbacks.append(setback)
        if len(setbacks) == 1:
            runs = _second_starts(survey, settings, runs)
    raise _failure(survey, setbacks)


def _by_relaxation(equations: Equations, plain: Model, settings: Settings) -> list[Verified]:
    """For a min, max or abs of a control in the dynamics, as in a treatment that saturates at a capacity.

    The optimum tends to rest on such a corner, where rounding it fails. With a slack in its place the problem is
    smooth and allows more, so a policy that passes the check on the true model is optimal there too.
    """
    if not involves(plain.kinks, plain.u).any():
        return []
    model = optimiser_model(equations, relaxed=True)
    try:
        survey = Survey(model, settings)
        return optima_from(Task(survey, settings), [probe.run for probe in survey.starts()], exhaustive=False)
    except OutOfTime:
        raise
    except (Setback, SolveError):
        return []


def _second_starts(survey: Survey, settings: Settings, runs: list[Run]) -> list[Run]:
    """After a first failure: make sure that the constraints can be met, and start from more places."""
    feasible = None if any(probe.is_feasible for probe in survey.probes) else feasible_run(survey, settings)
    return list(dict.fromkeys([feasible or survey.best, *runs, *scattered(survey, 2)]))


def require_solvable(problem: Problem) -> None:
    with located(problem._origin):
        if not problem._equations.terms:
            raise ProblemError("there is nothing to optimise; add [minimize] or [maximize]")
        if not problem._equations.controls:
            raise ProblemError("there is nothing to choose; add [controls], or use simulate")


def _require_sound_peaks(model: Model) -> None:
    # A peak is found by pressing a ceiling down on it, which fails if anything pulls the ceiling up.
    pulls = model.outer_gradient(1.0)[:, model.totals.numel() - model.peaks.numel() :]
    entries = ["the objective"] * model.objectives.numel() + [
        f"constraints.{name}" for name in model.overall.names
    ]
    for entry, pull, equal in zip(
        entries, pulls, [False] * model.objectives.numel() + list(model.overall.equal)
    ):
        if (pull < 0).any() or equal and pull.any():
            raise ProblemError(f"{entry}: a peak can be pushed down or capped, but not pushed up or fixed")


def _failure(survey: Survey, setbacks: list[Setback]) -> SolveError:
    reasons = "; ".join(dict.fromkeys(map(str, setbacks)))
    if survey.failures and "Invalid_Number" in reasons:
        return ModelError(f"under some controls, {survey.failures[0]}")
    advice = "loosen tolerance, or give a guess"
    if not np.isfinite(survey.model.upper - survey.model.lower)[~slacks(survey.model)].all():
        advice = "give every control a min and a max, since the optimum may be unbounded"
    elif "Invalid_Number" in reasons:
        advice = "keep the arguments of sqrt, log and powers away from zero, where they have no derivative"
    return SolveError(f"no verified optimum after {len(setbacks)} attempts ({reasons}); {advice}")

"""`solve`: a verified optimum, or an error that says what to change."""

import math
import numbers
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from epicontrol._control.ipopt import Settings
from epicontrol._control.optima import find_optima
from epicontrol._control.solution import Solution, solution_from
from epicontrol._errors import EpicontrolWarning, ProblemError, located
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem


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
    with located(origin_of(problem)):
        optima = find_optima(equations_of(problem), settings, starts, guess)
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
    return Settings(tolerance, int(degree), _checked_mesh(mesh), ipopt or {}, deadline, progress or (lambda _: None))


def _checked_mesh(mesh: Any) -> Any:
    if mesh is None or isinstance(mesh, numbers.Integral) and 0 < int(mesh) <= 100_000:
        return mesh and int(mesh)
    if np.ndim(mesh) == 1 and np.asarray(mesh).dtype.kind in "iuf" and (np.diff(mesh) > 0).all():
        return np.asarray(mesh, float)
    raise ProblemError("mesh must be a number of intervals from 1 to 100,000, or their increasing edges")


def require_solvable(problem: Problem) -> None:
    with located(origin_of(problem)):
        if not equations_of(problem).terms:
            raise ProblemError("there is nothing to optimise; add [minimize] or [maximize]")
        if not equations_of(problem).controls:
            raise ProblemError("there is nothing to choose; add [controls], or use simulate")

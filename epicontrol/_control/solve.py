"""`solve`: a verified optimum, or an error that says what to change."""

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from epicontrol._control.policies.plan import best_plan
from epicontrol._control.settings import Settings, make_settings
from epicontrol._control.solution import Solution, solution_from
from epicontrol._control.time_out import CUT_SHORT, explaining_time_out
from epicontrol._errors import EpicontrolWarning, ProblemError, located
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem

_MOST_STARTS = 1000  # each is a solve of its own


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
    """Find the optimal controls, and verify them by an independent simulation.

    No scaling, mesh or guess is needed. The optimum is local, but it is sought from each valley in the cost of
    constant policies, and followed further where the minimum principle disputes it.

    Parameters
    ----------
    problem : Problem
        It needs `controls` or `decisions`, and `minimize` or `maximize`.
    tolerance : float, default 1e-6
        The relative accuracy of the cost and the constraints, from 1e-10 to 0.1. Near an optimum the cost is flat,
        so the controls are accurate to about its square root.
    time_limit : float, optional
        Seconds after which to stop. An optimum that is verified by then is returned with a warning; otherwise the
        error's `best` is the best feasible policy found.
    starts : int, default 1
        Above 1, further initial guesses are tried, up to 1000, and a warning lists the different optima they reach.
    guess : mapping or Trajectory, optional
        The initial guess, in any form that `simulate` takes as `controls`.
    mesh : int or sequence of float, optional
        The first mesh, as a number of equal intervals or as their edges. It is refined as needed.
    degree : int, default 5
        Of the states' polynomials on each interval, from 1 to 9.
    ipopt : mapping, optional
        Options for IPOPT, such as ``{"max_iter": 1000}``.
    progress : callable, optional
        Called with a line of text at each step, as `print` can be.

    Returns
    -------
    Solution
        The policy and its simulated run, with the check, costates, shadow prices and sensitivities.

    Raises
    ------
    ProblemError
        For bad input, a model that breaks down, or what cannot be optimised soundly: a peak that is pushed up, or a
        condition on states or controls that makes a value jump during the run.
    InfeasibleError
        If a constraint cannot be met. The message gives the best value that it can reach.
    SolveError
        If no optimum was verified. The message says what to change.

    Warns
    -----
    EpicontrolWarning
        For each of the solution's `warnings`.

    Examples
    --------
    >>> import epicontrol as ec
    >>> solution = ec.solve(ec.load("lockdown_budget"))
    >>> round(solution.cost, 4), [round(time, 1) for time in solution.switching_times["u"]]
    (0.5949, [14.2, 34.2])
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
        if not isinstance(starts, numbers.Integral) or not 1 <= starts <= _MOST_STARTS:
            raise ProblemError(f"starts must be a whole number from 1 to {_MOST_STARTS}, not {starts!r}")
        with explaining_time_out(problem):
            plan = best_plan(equations_of(problem), settings, starts, guess)
    is_cut_short = settings.is_overdue
    with located(origin_of(problem)):
        solution = solution_from(problem, plan, settings.tolerance, report_all=starts > 1)
    solution.warnings.extend([CUT_SHORT] * is_cut_short)
    return solution


def require_solvable(problem: Problem) -> None:
    with located(origin_of(problem)):
        if not equations_of(problem).terms:
            raise ProblemError("there is nothing to optimise; add [minimize] or [maximize]")
        if not equations_of(problem).controls and not equations_of(problem).decisions:
            raise ProblemError("there is nothing to choose; add [controls] or [decisions], or use simulate")

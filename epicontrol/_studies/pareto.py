"""`pareto`: the trade-off between two parts of the cost."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol import _limits as limits
from epicontrol._arguments import name_list, whole_number
from epicontrol._control.policies.plan import best_plan
from epicontrol._control.policies.ranges import Ranges
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.settings import make_settings
from epicontrol._control.solution import require_same_cost
from epicontrol._control.solve import require_solvable
from epicontrol._control.time_out import CUT_SHORT
from epicontrol._control.verification.caveats import caveats
from epicontrol._errors import EpicontrolWarning, ModelError, ProblemError, located
from epicontrol._folder.names import point_files
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.groups import add
from epicontrol._problem.parser import Node, number
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._problem.rewriting import decided
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import Trajectory, run_of
from epicontrol._studies.doubts import summarised
from epicontrol._studies.jobs import Outcome, Pool, required
from epicontrol._studies.strategies import term_names
from epicontrol._studies.sweep import decision_columns
from epicontrol._tabulated import Tabulated, joined
from epicontrol._writing import as_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIE_BREAK = 1e-4  # the other part's weight at each end, so that the end wastes none of it
_SHARES = 0.25, 0.5, 1.0  # of the decisions' ranges, at which the size of each part is sampled
_TIE = 10  # times the tolerance: ends that are closer than this differ only by the solver's error


class _Point(NamedTuple):
    run: Trajectory
    warnings: list[str]


class Front(Tabulated):
    """The trade-off between two parts of the cost.

    It is returned by `pareto`, and not built by users. `save` also writes each point's controls.

    Attributes
    ----------
    problem : Problem
        The problem as it was given.
    solutions : list
        Each point's `Trajectory`, or None where it failed.
    table : pandas.DataFrame
        A row per ``point``, from the best first part to the best second: the two parts, each named by its terms
        joined by " + ", each decision, and ``status`` and ``reason`` as in `sweep`.

    Examples
    --------
    >>> import epicontrol as ec
    >>> front = ec.pareto(ec.load("sir"), points=2, workers=1)
    >>> list(front.table)
    ['point', 'cases', 'effort', 'status', 'reason']
    >>> front.solutions[0].terms["cases"] < front.solutions[1].terms["cases"]
    True
    """

    _name = "pareto"

    def __init__(self, problem: Problem, parts: list[list[str]], outcomes: list[Outcome[Trajectory]]) -> None:
        self.problem, self._parts = problem, parts
        self._named = list(equations_of(problem).decisions)
        self.solutions = [outcome.value for outcome in outcomes]
        self.table = pd.DataFrame(
            [
                joined(
                    {"point": point},
                    (
                        {
                            " + ".join(part): sum(run.terms[name] for name in part) if run else math.nan
                            for part in parts
                        },
                        "term",
                    ),
                    decision_columns(problem, run.decisions.to_dict() if run else None),
                    {"status": status.value, "reason": reason},
                )
                for point, (status, run, reason) in enumerate(outcomes)
            ]
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw one part against the other, with each point's number.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw in; by default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, which are not shown.
        """
        from epicontrol._drawing.decisions import draw_front

        return draw_front(self.table.iloc[:, :3].dropna(), ax)

    def _summary(self) -> dict[str, Any]:
        return {"parts": self._parts, "table": self.table}

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        for name, run in zip(point_files(len(self.solutions)), self.solutions):
            if run:
                (folder / name).write_text(as_csv(run.controls), encoding="utf-8")


def pareto(
    problem: Problem,
    first: Sequence[str] | str | None = None,
    second: Sequence[str] | str | None = None,
    *,
    points: int = 11,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Front:
    """The policies that cannot improve one part of the cost without worsening the other.

    The points are evenly spaced along the front, and reach its non-convex parts too. Terms in neither part are
    left out. With ``levels`` the front has gaps, so that neighbouring points may be the same policy.

    Parameters
    ----------
    problem : Problem
        With controls or decisions, and at least two terms.
    first : str or sequence of str, optional
        The terms whose sum is one part. By default all that are not in `second`, or without that the first term.
    second : str or sequence of str, optional
        Those of the other part. By default all that are not in `first`.
    points : int, default 11
        The number of points, with both ends, from 2 to 1,000.
    tolerance : float, default 1e-6
        The relative accuracy to which each cost and constraint is verified, from 1e-10 to 0.1.
    time_limit : float, optional
        The seconds allowed for each solve; by default there is no limit.
    workers : int, optional
        The number of processes. By default all cores are used once the work left would take over 3 s.
    client : dask.distributed.Client, optional
        A cluster to run on instead. It needs the extra ``dask``.
    progress : bool, default False
        Whether to show a progress bar on standard error.

    Returns
    -------
    Front
        The table and each point's run. An inner point that fails is a row with its status and reason.

    Raises
    ------
    ProblemError
        If a term is unknown, the parts overlap or one is empty, one policy is best for both, or an argument is invalid.
    SolveError
        If an end of the front has no verified optimum; an `InfeasibleError` if the constraints cannot be met.

    Warns
    -----
    EpicontrolWarning
        As for `solve`, with the number of the point. Rival optima are not reported.

    Examples
    --------
    >>> import epicontrol as ec
    >>> table = ec.pareto(ec.load("sir"), "cases", "effort", points=3, workers=1).table
    >>> table["cases"].is_monotonic_increasing, table["effort"].is_monotonic_decreasing
    (True, True)
    """
    require_problem(problem)
    require_solvable(problem)
    points = whole_number(points, "points", 2, limits.PARETO_POINTS)
    parts, pool = _parts(problem, first, second), Pool(workers, client, progress)
    sign = -1.0 if equations_of(problem).maximize else 1.0

    def solved(scalings: list[Array]) -> list[Outcome[_Point]]:
        jobs = [(problem, parts, scaling, tolerance, time_limit) for scaling in scalings]
        return list(pool.map(_solve_point, jobs, len(jobs)))

    weights = sign / _rough_ranges(problem, parts, tolerance)
    ends = solved([np.append(weights * tilt, 0.0)[None] for tilt in ([1, _TIE_BREAK], [_TIE_BREAK, 1])])
    corners = sign * np.array(
        [[sum(required(end, "an end of the front").run.terms[n] for n in part) for part in parts] for end in ends]
    )
    best, spans = np.diag(corners), np.diag(corners[::-1]) - np.diag(corners)
    if (spans <= _TIE * tolerance * np.abs(corners).max(axis=0)).any():
        raise ProblemError("the two parts do not conflict: one policy is best for both")
    # Each point is where the front crosses one of evenly spaced diagonals of the box between its ends. Unlike
    # even steps in a weight, that spreads the points evenly, and reaches parts of the front that are not convex.
    shares = np.linspace(0, 1, points)[1:-1]
    scalings = [np.column_stack([np.diag(sign / spans), 2 - best / spans - [share, 1 - share]]) for share in shares]
    if _has_gaps(problem):  # a diagonal may pass through one, which leaves a part free to be wasted
        scalings = [scaling + _TIE_BREAK * scaling[::-1] for scaling in scalings]
    return _front(problem, parts, [ends[0], *solved(scalings), ends[1]])


def _front(problem: Problem, parts: list[list[str]], outcomes: list[Outcome[_Point]]) -> Front:
    found = {f"point {place}": each.value.warnings for place, each in enumerate(outcomes) if each.value}
    for message in summarised(found):
        warnings.warn(message, EpicontrolWarning, stacklevel=3)
    return Front(problem, parts, [Outcome(status, point and point.run, reason) for status, point, reason in outcomes])


def _has_gaps(problem: Problem) -> bool:
    equations = equations_of(problem)
    return bool(equations.decisions) or any(control.levels for control in equations.controls.values())


def _parts(problem: Problem, first: Sequence[str] | str | None, second: Sequence[str] | str | None) -> list[list[str]]:
    terms = list(equations_of(problem).terms)
    one, other = term_names(problem, name_list(first, "first")), term_names(problem, name_list(second, "second"))
    one = one or ([name for name in terms if name not in other] if other else terms[:1])
    other = other or [name for name in terms if name not in one]
    if not one or not other or set(one) & set(other):
        raise ProblemError(f"a trade-off needs two separate groups of terms; the problem has {', '.join(terms)}")
    return [one, other]


def _rough_ranges(problem: Problem, parts: list[list[str]], tolerance: float) -> Array:
    """How far each part varies over constant policies, and over the ranges of the decisions."""
    equations, settings = equations_of(problem), make_settings(tolerance, None)
    ranges, runs, breakdowns = Ranges(equations, list(equations.decisions)), list[Run](), list[ModelError]()
    with located(origin_of(problem)):
        for values in [{}, *(ranges.values(np.full(len(ranges), share)) for share in _SHARES if len(ranges))]:
            try:
                runs += Scan(Model(decided(equations, values)), settings).runs
            except ModelError as error:
                breakdowns.append(error)
        if not runs:
            raise breakdowns[0]
    terms = pd.DataFrame([run.outcome.terms for run in runs], columns=list(equations.terms))
    return np.array([np.ptp(terms[part].sum(axis=1).to_numpy()) or 1.0 for part in parts])


def _solve_point(
    problem: Problem, parts: list[list[str]], scaling: Array, tolerance: float, time_limit: float | None
) -> _Point:
    """Minimise the largest of a * first + b * second + c over the rows (a, b, c) of `scaling`."""
    equations = equations_of(problem)
    sums = [add([equations.terms[name] for name in part]) for part in parts] + [number(1)]
    rows = [
        add([Node("chain", (number(factor), node), ("*",)) for factor, node in zip(row, sums) if factor])
        for row in scaling
    ]
    scalarised = replace(equations, terms={"cost": Node("max", tuple(rows))}, maximize=False)
    settings = make_settings(tolerance, time_limit)
    plan = best_plan(scalarised, settings)
    best, is_cut_short = plan.optima[0], settings.is_overdue
    written = Run(Integrator(Model(decided(scalarised, plan.policy.decisions))), plan.policy)
    require_same_cost(written, best, tolerance)
    run = Trajectory(problem, plan.policy)
    doubts = caveats(best._replace(run=run_of(run)), tolerance, problem.time_unit)
    return _Point(run, [*doubts, *best.notes, *[CUT_SHORT] * is_cut_short])

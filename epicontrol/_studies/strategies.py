"""`strategies`: every subset of the controls, optimised, and ranked by cost-effectiveness."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epicontrol import _limits as limits
from epicontrol._arguments import name_list
from epicontrol._control.settings import make_settings
from epicontrol._control.solve import require_solvable
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._model.pointwise import Array
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory, simulate
from epicontrol._studies.compare import solve_job
from epicontrol._studies.jobs import Outcome, Pool, Status
from epicontrol._tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CONTROLS = 10  # each doubles the number of solves, and this makes a thousand
_TIE = 10  # times the tolerance: strategies that are closer than this differ only by the solver's error


class Strategies(Tabulated):
    """`table` has a row per subset of the controls, cheapest first; `solutions` has each one's run by name."""

    _name = "strategies"

    def __init__(
        self, problem: Problem, table: pd.DataFrame, solutions: dict[str, Trajectory], measures: dict[str, Any]
    ) -> None:
        self.problem, self.table, self.solutions, self._measures = problem, table, solutions, measures

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The cost-effectiveness plane, with the efficient frontier."""
        from epicontrol._drawing.decisions import draw_plane

        return draw_plane(self.table.dropna(subset="cost"), self._measures["effect"], self._measures["cost"], ax)

    def _summary(self) -> dict[str, Any]:
        return {**self._measures, "table": self.table}


def strategies(
    problem: Problem,
    effect: str | None = None,
    cost: Sequence[str] | str | None = None,
    *,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Strategies:
    """Optimise each subset of the controls, and compare what it averts of `effect` with its `cost` terms.

    Both default to the problem's [strategies] table. ACER is against no control; ICER is against the next
    cheaper strategy on the frontier.
    """
    require_problem(problem)
    require_solvable(problem)
    make_settings(tolerance, time_limit)
    stated = problem.strategies or {}
    effect, cost = effect or stated.get("effect"), name_list(cost, "cost") or name_list(stated.get("cost"), "cost")
    if not effect or not cost:
        raise ProblemError(
            'give effect (such as "integral(infection)") and cost (a list of terms), here or under [strategies]'
        )
    terms, names = term_names(problem, cost), list(dict.fromkeys(map(base_name, equations_of(problem).controls)))
    limits.require_at_most(len(names), _MOST_CONTROLS, "controls to combine")
    baseline = simulate(problem)
    burden = baseline.evaluate(effect)
    subsets = [subset for size in range(1, len(names) + 1) for subset in itertools.combinations(names, size)]
    jobs = ((problem.with_controls(*subset), tolerance, time_limit) for subset in subsets)
    outcomes: dict[str, Outcome[Any]] = {NO_CONTROL: Outcome(Status.BASELINE, baseline)}
    outcomes |= zip(map(" + ".join, subsets), list(Pool(workers, client, progress).map(solve_job, jobs, len(subsets))))
    sign = -1 if equations_of(problem).maximize else 1  # in what is maximised, costs carry a minus sign
    rows = []
    for name, (status, run, reason) in outcomes.items():
        outcome, spent = (
            (run.evaluate(effect), sign * sum(run.terms[term] for term in terms)) if run else (math.nan,) * 2
        )
        rows.append(
            {
                "strategy": name,
                "outcome": outcome,
                "averted": burden - outcome,
                "cost": spent,
                "status": status.value,
                "reason": reason,
            }
        )
    table = ranked(pd.DataFrame(rows), resolution=tolerance)
    runs = {name: outcome.value for name, outcome in outcomes.items() if outcome.value}
    return Strategies(problem, table, runs, {"effect": effect, "cost": terms, "tolerance": tolerance})


def term_names(problem: Problem, names: Sequence[str]) -> list[str]:
    """The terms that `names` stand for; a grouped term's name stands for all its elements."""
    known, found = equations_of(problem).terms, []
    for name in names:
        if not (matches := [term for term in known if name in (term, base_name(term))]):
            with located(origin_of(problem)):
                raise unknown("term", name, known)
        found += matches
    return list(dict.fromkeys(found))


def ranked(table: pd.DataFrame, resolution: float) -> pd.DataFrame:
    """Add ACER, ICER and dominance to rows with `cost` and `averted`, of which the first is the baseline."""
    extra, averted = (table["cost"] - table["cost"].iloc[0]).to_numpy(), table["averted"].to_numpy()
    # Differences within the solver's tolerance are ties, which go to the strategy with fewer controls.
    slack = [_TIE * resolution * np.nanmax(np.abs(values)) for values in (extra, averted)]
    dominance = _dominance(extra, averted, *slack)
    frontier = sorted(np.flatnonzero((dominance == "") & np.isfinite(extra)), key=averted.__getitem__)
    icer = np.full(len(table), np.nan)
    icer[frontier[1:]] = np.diff(extra[frontier]) / np.diff(averted[frontier])
    acer = np.divide(extra, averted, out=np.full(len(table), np.nan), where=averted > slack[1])
    table = table.assign(ACER=acer, ICER=icer, dominance=dominance)
    last = [name for name in ("status", "reason") if name in table]
    return table[[*table.columns.drop(last), *last]].sort_values("cost", kind="stable", ignore_index=True)


def _dominance(cost: Array, effect: Array, cost_slack: float, effect_slack: float) -> Array:
    verdict = np.full(len(cost), "", object)
    for row in reversed(range(len(cost))):
        rivals = (np.arange(len(cost)) != row) & (verdict == "")
        if (rivals & (cost <= cost[row] + cost_slack) & (effect >= effect[row] - effect_slack)).any():
            verdict[row] = "dominated"
    hull: list[int] = []
    for row in sorted(np.flatnonzero((verdict == "") & np.isfinite(cost)).tolist(), key=effect.__getitem__):
        # A step that buys effect at a worse rate than the next one is beaten by a mix of its neighbours.
        while len(hull) > 1 and np.diff(np.diff(cost[[*hull[-2:], row]]) / np.diff(effect[[*hull[-2:], row]]))[0] < 0:
            verdict[hull.pop()] = "extendedly dominated"
        hull.append(row)
    return verdict

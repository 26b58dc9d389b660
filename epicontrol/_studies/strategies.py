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
from epicontrol._problem.rewriting import interventions
from epicontrol._simulation.simulate import simulate
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory
from epicontrol._studies.baseline import periodic_start
from epicontrol._studies.compare import solve_job
from epicontrol._studies.jobs import Outcome, Pool, Status
from epicontrol._studies.sweep import decision_columns
from epicontrol._tabulated import Tabulated, joined

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CONTROLS = 10  # each doubles the number of solves, and this makes a thousand
_TIE = 10  # times the tolerance: strategies that are closer than this differ only by the solver's error


class Strategies(Tabulated):
    """Every subset of the controls, ranked by cost-effectiveness.

    It is returned by `strategies`, and not built by users.

    Attributes
    ----------
    problem : Problem
        The problem as it was given.
    solutions : dict
        By strategy, the `Solution` of each that was solved, and the `Trajectory` with "no control".
    table : pandas.DataFrame
        A row per strategy, cheapest first, with these columns:

        - ``strategy``: its controls and decisions, joined by " + ", or "no control".
        - ``outcome``, ``averted``: the effect under it, and how much less that is than with no control.
        - ``cost``: the sum of the cost terms, negated if the objective is maximised.
        - ``ACER``: the added cost per unit averted, against no control.
        - ``ICER``: the same, against the next cheaper strategy on the frontier.
        - ``dominance``: "dominated" if another averts as much for no more, "extendedly dominated" if a mix of two
          does, and otherwise empty. Differences within ten times the tolerance are ties, which go to fewer controls.
        - each decision: its value, which is its ``off`` in a strategy without it.
        - ``status``, ``reason``: as in `sweep`, or "baseline" for no control.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ranking = ec.strategies(ec.load("sir"))
    >>> list(ranking.solutions), ranking.table["status"].tolist()
    (['no control', 'v'], ['baseline', 'optimal'])
    """

    _name = "strategies"

    def __init__(
        self, problem: Problem, table: pd.DataFrame, solutions: dict[str, Trajectory], measures: dict[str, Any]
    ) -> None:
        self.problem, self.table, self.solutions, self._measures = problem, table, solutions, measures

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the cost-effectiveness plane, with the efficient frontier.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw in; by default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, which are not shown.
        """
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
    """Optimise each subset of the controls and decisions, and compare what it averts with what it costs.

    Each subset is optimised for the problem's whole objective. One that fails is a row with its status and reason.

    Parameters
    ----------
    problem : Problem
        With an objective and up to 10 controls and decisions. A grouped one counts as one. The decisions of a periodic
        starting state are no interventions: they are found anew for each strategy, and for no control.
    effect : str, optional
        The outcome to avert, such as "integral(infection)". By default that of the problem's ``strategies``.
    cost : str or sequence of str, optional
        The terms of the objective that are spending. By default those of the problem's ``strategies``.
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
    Strategies
        The ranking and the solutions.

    Raises
    ------
    ProblemError
        If `effect` or `cost` is missing or invalid, another argument is invalid, there is nothing to optimise, there
        are too many controls, or the model breaks down with no control.

    Warns
    -----
    EpicontrolWarning
        If a control has its highest price at its ``min``, and so probably needs ``off``.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ranking = ec.strategies(ec.load("sir"), effect="integral(infection)", cost=["effort"])
    >>> ranking.table[["strategy", "averted", "cost"]].round()
         strategy  averted  cost
    0  no control      0.0   0.0
    1           v    841.0  97.0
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
    terms, names = term_names(problem, cost), interventions(equations_of(problem))
    if not names:
        raise ProblemError("there are no interventions to rank: the decisions only settle a periodic starting state")
    limits.require_at_most(len(names), _MOST_CONTROLS, "controls to combine")
    # A control that is left out pays for no step from its `initial`, so the baseline must not either.
    has_initial = any(control.initial for control in equations_of(problem).controls.values())
    baseline = simulate(
        problem.with_controls() if has_initial else problem, periodic_start(problem, tolerance, time_limit)
    )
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
    table = pd.DataFrame(
        [_with_policy(problem, row, outcomes[row["strategy"]].value) for row in table.to_dict("records")]
    )
    runs = {name: outcome.value for name, outcome in outcomes.items() if outcome.value}
    return Strategies(problem, table, runs, {"effect": effect, "cost": terms, "tolerance": tolerance})


def _with_policy(problem: Problem, row: dict[str, Any], run: Trajectory | None) -> dict[str, Any]:
    last = {name: row.pop(name) for name in ("status", "reason")}
    return joined(row, decision_columns(problem, run.decisions.to_dict() if run else None), last)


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

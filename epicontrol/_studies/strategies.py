"""`strategies`: every subset of the controls, optimised, and ranked by cost-effectiveness."""

import itertools
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from epicontrol import _limits as limits
from epicontrol._arguments import name_list
from epicontrol._control.settings import make_settings
from epicontrol._control.solution import Solution
from epicontrol._control.solve import require_solvable
from epicontrol._errors import EpicontrolWarning, ProblemError, located, unknown
from epicontrol._problem.groups import base_name
from epicontrol._problem.labels import label_of
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._problem.rewriting import interventions
from epicontrol._simulation.simulate import simulate
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory
from epicontrol._studies.baseline import periodic_start
from epicontrol._studies.compare import solve_job
from epicontrol._studies.doubts import summarised
from epicontrol._studies.jobs import Pool, Status
from epicontrol._studies.practice import BEST_CONSTANT, faults_of, given_runs, held_constant
from epicontrol._studies.ranking import ranked
from epicontrol._studies.samples import run_as_given
from epicontrol._studies.sweep import decision_columns
from epicontrol._tabulated import Tabulated, joined

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CONTROLS = 10  # each doubles the number of solves, and this makes a thousand
_CONSTANT_STARTS = 4  # a constant effort that suppresses an outbreak lies in a narrow valley, which one start can miss
_SAME_END = 0.999  # of the horizon; a free end time stops just short of its bound
GIVEN = "given"  # the status of a policy that was simulated, and that the problem allows


class Strategies(Tabulated):
    """Every subset of the controls, and any given policies, ranked by cost-effectiveness.

    It is returned by `strategies`, and not built by users.

    Attributes
    ----------
    problem : Problem
        The problem as it was given.
    solutions : dict
        By strategy, the `Solution` of each that was solved, and the `Trajectory` of "no control" and of each given
        policy.
    table : pandas.DataFrame
        A row per strategy, cheapest first, with these columns:

        - ``strategy``: its controls and decisions, joined by " + "; "no control"; "best constant"; or a policy's name.
        - ``outcome``, ``averted``: the effect under it, and how much less that is than with no control.
        - ``cost``: the sum of the cost terms, negated if the objective is maximised.
        - ``ACER``: the added cost per unit averted, against no control.
        - ``ICER``: the same, against the next cheaper strategy on the frontier.
        - ``dominance``: "dominated" if another averts as much for no more, "extendedly dominated" if a mix of two
          does, and otherwise empty. Differences within ten times the tolerance are ties, which go to fewer controls
          and to optima. A policy that breaks a constraint or a control's rules is "infeasible", and dominates nothing.
        - each decision: its value, which is its ``off`` in a strategy without it.
        - ``status``, ``reason``: as in `sweep`, or "baseline" for no control. A policy is "given", or else
          "infeasible" with what it breaks.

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
        self._named = list(equations_of(problem).decisions)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the cost-effectiveness plane, with the efficient frontier.

        The points are numbered by cost, and a key beside the axes names them.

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

        equations, effect = equations_of(self.problem), self._measures["effect"]
        total = re.fullmatch(r"integral\((\w+)\)", effect)
        label = label_of(equations, total[1]) if total else ""
        axes = (
            f"averted: {label}, {effect}" if label else f"averted: {effect}",
            "cost: " + " + ".join(self._measures["cost"]),
        )
        first = [BEST_CONSTANT, *self._measures.get("policies", [])]
        return draw_plane(equations, self.table.dropna(subset="cost"), axes, first, ax)

    def _summary(self) -> dict[str, Any]:
        return {**self._measures, "table": self.table}


def strategies(
    problem: Problem,
    effect: str | None = None,
    cost: Sequence[str] | str | None = None,
    *,
    policies: Mapping[str, Any] | None = None,
    constant: bool = False,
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
    policies : mapping, optional
        Policies to rank too, such as today's practice. Each has a name of your own, and is anything that `simulate`
        takes as controls: ``{"today": {"u": 0.1}, "last year's plan": load_result("plan")}``.
    constant : bool, default False
        Whether to rank the "best constant" too: the optimum when each control keeps one value from its ``start`` to
        its ``stop``.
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
        are too many controls, or the model breaks down with no control or under a policy. Also if a policy has the
        name of another strategy, or gives values outside their bounds.

    Warns
    -----
    EpicontrolWarning
        As for `solve`, with the name of the strategy. If the horizon is free, and a strategy ends before the run with
        no control.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ranking = ec.strategies(ec.load("sir"), effect="integral(infection)", cost=["effort"])
    >>> ranking.table[["strategy", "averted", "cost"]].round()
         strategy  averted  cost
    0  no control      0.0   0.0
    1           v    841.0  97.0
    >>> ranking = ec.strategies(ec.load("sir"), policies={"today": {"v": 0.01}}, constant=True)
    >>> ranking.table["strategy"].tolist()
    ['no control', 'today', 'v', 'best constant']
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
    held = {BEST_CONSTANT: held_constant(problem)} if constant else {}
    given = given_runs(problem, policies, list(held))
    # A control that is left out pays for no step from its `initial`, so the baseline must not either.
    has_initial = any(control.initial for control in equations_of(problem).controls.values())
    baseline = simulate(
        problem.with_controls() if has_initial else problem, periodic_start(problem, tolerance, time_limit)
    )
    burden = baseline.evaluate(effect)
    subsets = [subset for size in range(1, len(names) + 1) for subset in itertools.combinations(names, size)]
    jobs = itertools.chain(
        ((problem.with_controls(*subset), tolerance, time_limit, 1) for subset in subsets),
        ((variant, tolerance, time_limit, _CONSTANT_STARTS) for variant in held.values()),
    )
    solved = list(Pool(workers, client, progress).map(solve_job, jobs, len(subsets) + len(held)))
    entries = {NO_CONTROL: _Entry(Status.BASELINE.value, baseline, "")}
    for name, (status, run, reason) in zip([*map(" + ".join, subsets), *held], solved):
        entry = _Entry(status.value, run, reason)
        entries[name] = _judged(entry, run_as_given(problem, run), tolerance) if run and name in held else entry
    entries |= {name: _judged(_Entry(GIVEN, run, ""), run, tolerance) for name, run in given.items()}
    rows = [{"strategy": name} | _row(entry, effect, terms, burden) for name, entry in entries.items()]
    table = ranked(pd.DataFrame(rows), tolerance, solved=1 + len(subsets))
    table = pd.DataFrame([_with_policy(problem, row, entries[row["strategy"]].run) for row in table.to_dict("records")])
    runs = {name: entry.run for name, entry in entries.items() if entry.run}
    doubts = {name: run.warnings for name, run in runs.items() if isinstance(run, Solution)}
    for message in (*_different_ends(runs, baseline.final_time), *summarised(doubts)):
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    measures = {"effect": effect, "cost": terms, "tolerance": tolerance} | ({"policies": list(given)} if given else {})
    return Strategies(problem, table, runs, measures)


def _different_ends(runs: Mapping[str, Trajectory], end: float) -> list[str]:
    name = min(runs, key=lambda each: runs[each].final_time)
    message = (
        f"'{name}' ends at t = {runs[name].final_time:.4g} and no control at t = {end:.4g}, so what would happen "
        "in between counts as averted; fix the horizon to compare them over the same time"
    )
    return [message] if runs[name].final_time < _SAME_END * end else []


class _Entry(NamedTuple):
    status: str
    run: Trajectory | None
    reason: str


def _judged(entry: _Entry, as_written: Trajectory, tolerance: float) -> _Entry:
    """Marked if the problem as it was written does not allow its policy."""
    faults = faults_of(as_written, tolerance)
    return entry._replace(status=Status.INFEASIBLE.value, reason="; ".join(faults)) if faults else entry


def _row(entry: _Entry, effect: str, terms: Sequence[str], burden: float) -> dict[str, Any]:
    outcome = spent = math.nan
    if run := entry.run:
        sign = -1 if equations_of(run.problem).maximize else 1  # in what is maximised, costs carry a minus sign
        outcome, spent = run.evaluate(effect), sign * sum(run.terms[term] for term in terms)
    found = {"outcome": outcome, "averted": burden - outcome, "cost": spent}
    return found | {"status": entry.status, "reason": entry.reason}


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

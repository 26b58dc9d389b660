"""`compare`: the optimum of each scenario beside doing nothing."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epicontrol._control.settings import make_settings
from epicontrol._control.solution import Solution
from epicontrol._control.solve import solve_quietly
from epicontrol._folder.names import scenario_folders
from epicontrol._problem.problem import Problem, equations_of, require_problem
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory
from epicontrol._studies.baseline import baseline_of
from epicontrol._studies.jobs import Pool, required
from epicontrol._studies.sweep import AS_WRITTEN, in_scenario, relaxed_column, scenario_names
from epicontrol._tabulated import Tabulated, joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Runs that agree this well, relatively or beside a state's peak, would be one line in a figure.
_SAME_VALUE, _SAME_NEAR_ZERO = 1e-6, 1e-9


class Comparison(Tabulated):
    """The optimum of each scenario beside no control.

    It is returned by `compare`, and not built by users. `save` also writes each solution, in a folder of its own.

    Attributes
    ----------
    problem : Problem
        The problem as it was given.
    solutions : dict
        Each scenario's `Solution`, by name.
    table : pandas.DataFrame
        A row per ``scenario``: its ``cost``, the cost with ``no_control`` (NaN if the model breaks down without),
        the ``change_percent`` from that, each term, the ``relaxed_cost`` if a control has ``levels``, and each
        decision. With no control, decisions are at their ``off``, but a periodic starting state is found anew.

    Examples
    --------
    >>> import epicontrol as ec
    >>> comparison = ec.compare(ec.load("sir"))
    >>> list(comparison.solutions), comparison.table["no_control"].round().tolist()
    (['base'], [892.0])
    """

    _name = "comparison"

    def __init__(self, problem: Problem, solutions: dict[str, Solution]) -> None:
        self.problem, self.solutions = problem, solutions
        self._baselines = {name: baseline_of(solution) for name, solution in solutions.items()}
        self._named = list(equations_of(problem).decisions)
        self.table = pd.DataFrame([self._row(name) for name in solutions])

    def _row(self, name: str) -> dict[str, Any]:
        solution, baseline = self.solutions[name], self._baselines[name]
        idle = baseline.cost if baseline else math.nan
        change = 100 * (solution.cost - idle) / abs(idle) if idle else math.nan
        return joined(
            {"scenario": name, "cost": solution.cost, "no_control": idle, "change_percent": change},
            (solution.terms, "term"),
            relaxed_column(self.problem, solution.relaxed_cost),
            (solution.decisions.to_dict(), "decision"),
        )

    def plot(self, states: Sequence[str] | None = None, *, figure: "Figure | None" = None) -> "Figure":
        """Overlay the scenarios and the run with no control, or one such run each if they differ.

        Parameters
        ----------
        states : sequence of str, optional
            The states, definitions or flows to draw; a grouped one is summed. By default all states, or of more than
            eight the infected ones.
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in; by default a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.

        Raises
        ------
        ProblemError
            If a name is unknown.
        """
        from epicontrol._drawing.runs import draw_trajectories

        runs: dict[str, Trajectory] = dict(self.solutions)
        baselines = {name: run for name, run in self._baselines.items() if run}
        first = next(iter(baselines.values()), None)
        if first and all(_same_course(first, run) for run in baselines.values()):
            runs[NO_CONTROL] = first
        else:
            runs |= {f"{name}, {NO_CONTROL}": run for name, run in baselines.items()}
        return draw_trajectories(self.problem, runs, states, figure)

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        for name, solution in zip(scenario_folders(self.solutions), self.solutions.values()):
            solution.save(folder / name)


def _same_course(one: Trajectory, other: Trajectory) -> bool:
    return one.states.index.equals(other.states.index) and np.allclose(
        one.states, other.states, _SAME_VALUE, _SAME_NEAR_ZERO * one.states.abs().max().to_numpy()
    )


def compare(
    problem: Problem,
    scenarios: Iterable[str] | None = None,
    *,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Comparison:
    """Solve several scenarios, and set each beside no control.

    Parameters
    ----------
    problem : Problem
        With controls or decisions, and an objective.
    scenarios : str or iterable of str, optional
        Their names; by default all of the problem's. If it has none, it is solved as it is written, as "base".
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
    Comparison
        The table and the solutions. Their warnings are not issued, but kept in each one's ``warnings``.

    Raises
    ------
    ProblemError
        If a scenario is unknown or invalid, an argument is invalid, or there is nothing to optimise.
    SolveError
        If any scenario has no verified optimum; an `InfeasibleError` if its constraints cannot be met.

    Examples
    --------
    >>> import epicontrol as ec
    >>> problem = ec.load("sir").replace(scenarios={"mild": {"beta": 0.3}, "severe": {"beta": 0.7}})
    >>> ec.compare(problem).table[["scenario", "cost", "no_control"]].round()
      scenario   cost  no_control
    0     mild   41.0       580.0
    1   severe  275.0       965.0
    """
    require_problem(problem)
    names = scenario_names(problem, list(problem.scenarios) if scenarios is None else scenarios)
    jobs = [(in_scenario(problem, name), tolerance, time_limit) for name in names]
    outcomes = list(Pool(workers, client, progress).map(solve_job, jobs, len(jobs)))
    labels = [AS_WRITTEN if name is None else name for name in names]
    return Comparison(
        problem, {label: required(outcome, f"scenario {label}") for label, outcome in zip(labels, outcomes)}
    )


def solve_job(problem: Problem, tolerance: float = 1e-6, time_limit: float | None = None, starts: int = 1) -> Solution:
    return solve_quietly(problem, make_settings(tolerance, time_limit), starts)

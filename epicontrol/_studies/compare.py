"""`compare`: the optimum of each scenario beside doing nothing."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epicontrol._control.settings import make_settings
from epicontrol._control.solve import solve_quietly
from epicontrol._control.verification.solution import Solution
from epicontrol._folder.names import scenario_folders
from epicontrol._problem.problem import Problem, require_problem
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory, times_of, uncontrolled
from epicontrol._studies.jobs import Pool, required
from epicontrol._studies.sweep import AS_WRITTEN, in_scenario, scenario_names
from epicontrol._tabulated import Tabulated, joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Runs that agree this well, relatively or beside a state's peak, would be one line in a figure.
_SAME_VALUE, _SAME_NEAR_ZERO = 1e-6, 1e-9


class Comparison(Tabulated):
    """`table` has a row per scenario, and `solutions` its Solution by name."""

    _name = "comparison"

    def __init__(self, problem: Problem, solutions: dict[str, Solution]) -> None:
        self.problem, self.solutions = problem, solutions
        self._baselines = {name: uncontrolled(s.problem, s.final_time).get(NO_CONTROL) for name, s in solutions.items()}
        self.table = pd.DataFrame([self._row(name) for name in solutions])

    def _row(self, name: str) -> dict[str, Any]:
        solution, baseline = self.solutions[name], self._baselines[name]
        idle = baseline.cost if baseline else math.nan
        change = 100 * (solution.cost - idle) / abs(idle) if idle else math.nan
        return joined(
            {"scenario": name, "cost": solution.cost, "no_control": idle, "change_percent": change},
            (solution.terms, "term"),
        )

    def plot(self, states: Sequence[str] | None = None, *, figure: "Figure | None" = None) -> "Figure":
        """Overlay the scenarios and the run with no control, or one such run each if they differ."""
        from epicontrol._drawing.runs import draw_runs

        runs: dict[str, Trajectory] = dict(self.solutions)
        baselines = {name: run for name, run in self._baselines.items() if run}
        first = next(iter(baselines.values()), None)
        if first and all(_same_course(first, run) for run in baselines.values()):
            runs[NO_CONTROL] = first
        else:
            runs |= {f"{name}, {NO_CONTROL}": run for name, run in baselines.items()}
        return draw_runs(self.problem, {label: run.at(times_of(run)) for label, run in runs.items()}, states, figure)

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        for name, solution in zip(scenario_folders(self.solutions), self.solutions.values()):
            solution.save(folder / name)


def _same_course(one: Trajectory, other: Trajectory) -> bool:
    return one.final_time == other.final_time and np.allclose(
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
    """Solve the named scenarios, or all of the problem's."""
    require_problem(problem)
    names = scenario_names(problem, list(problem.scenarios) if scenarios is None else scenarios)
    jobs = [(in_scenario(problem, name), tolerance, time_limit) for name in names]
    outcomes = list(Pool(workers, client, progress).map(solve_job, jobs, len(jobs)))
    labels = [AS_WRITTEN if name is None else name for name in names]
    return Comparison(
        problem, {label: required(outcome, f"scenario {label}") for label, outcome in zip(labels, outcomes)}
    )


def solve_job(problem: Problem, tolerance: float = 1e-6, time_limit: float | None = None) -> Solution:
    return solve_quietly(problem, make_settings(tolerance, time_limit))

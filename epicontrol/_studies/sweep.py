"""`sweep`: the optimum for every combination of scenarios and parameter values."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol import _limits as limits
from epicontrol._arguments import is_sequence, name_list
from epicontrol._control.settings import make_settings
from epicontrol._control.solve import require_solvable, solve_quietly
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._folder.names import FILES, JOURNAL
from epicontrol._folder.saving import require_room, staged
from epicontrol._problem.data import as_data
from epicontrol._problem.problem import Problem, equations_of, require_parameter, require_problem
from epicontrol._simulation import record
from epicontrol._studies.jobs import Pool
from epicontrol._studies.journal import Journal
from epicontrol._tabulated import joined, write_tables
from epicontrol._text import plain

AS_WRITTEN = "base"


def sweep(
    problem: Problem,
    scenarios: Iterable[str] | str | None = None,
    parameters: Mapping[str, Iterable[Any]] | None = None,
    *,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    workers: int | None = None,
    client: Any = None,
    out: str | PathLike[str] | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Solve for each scenario and each combination of parameter values.

    A cell that fails is a row with its status and reason, and does not stop the others.

    Parameters
    ----------
    problem : Problem
        With controls or decisions, and an objective.
    scenarios : str or iterable of str, optional
        Names of the problem's scenarios. By default only the problem as it is written, which is called "base".
    parameters : mapping, optional
        For each parameter, its values: numbers, expressions, or lists for a grouped one. A lone value needs no
        list. They override the scenario's. There may be a million cells in all.
    tolerance : float, default 1e-6
        The relative accuracy to which each cost and constraint is verified, from 1e-10 to 0.1.
    time_limit : float, optional
        The seconds allowed for each solve; by default there is no limit.
    workers : int, optional
        The number of processes. By default all cores are used once the work left would take over 3 s.
    client : dask.distributed.Client, optional
        A cluster to run on instead. It needs the extra ``dask``.
    out : str or path-like, optional
        A folder for the table, in which each cell is also kept as it finishes. The same call then resumes where it
        was interrupted, and tries the "failed" cells again.
    progress : bool, default False
        Whether to show a progress bar on standard error.

    Returns
    -------
    pandas.DataFrame
        A row per cell: ``scenario``, each parameter, ``status``, ``cost``, each term, the ``relaxed_cost`` if a
        control has ``levels``, each decision, ``reason`` and ``warning``.
        The status is "optimal", "infeasible", "invalid" or "failed"; only the first has a cost.

    Raises
    ------
    ProblemError
        If a name is unknown, an argument is invalid, there is nothing to optimise, or `out` holds another problem's
        sweep or has other files in the way.

    Examples
    --------
    >>> import epicontrol as ec
    >>> table = ec.sweep(ec.load("sir"), parameters={"price": [1000, 4000]}, workers=1)
    >>> table[["price", "status", "cost"]].round()
       price   status   cost
    0   1000  optimal   94.0
    1   4000  optimal  232.0
    """
    require_problem(problem)
    require_solvable(problem)
    make_settings(tolerance, time_limit)
    pool, names = Pool(workers, client, progress), scenario_names(problem, scenarios)
    grid = _grid(problem, {} if parameters is None else parameters, len(names))
    folder = None if out is None else Path(out)
    if folder:
        require_room(folder, FILES["sweep"], keep=[JOURNAL])
    journal = Journal(folder, problem, tolerance)
    is_missing = [journal.get(cell) is None for cell in _cells(names, grid)]
    jobs = ((problem, *cell, tolerance, time_limit) for cell in itertools.compress(_cells(names, grid), is_missing))
    outcomes = pool.map(_solve_cell, jobs, sum(is_missing))
    for cell, outcome in zip(itertools.compress(_cells(names, grid), is_missing), outcomes, strict=True):
        journal.add(cell, outcome)
    table = pd.DataFrame([_row(problem, *cell, journal.get(cell)) for cell in _cells(names, grid)])
    if folder:
        settings = {"scenarios": None if names == [None] else names, "parameters": grid, "tolerance": tolerance}
        _save(folder, problem, table, settings)
    return table


def _cells(names: list[str | None], grid: dict[str, list[Any]]) -> Iterator[tuple[str | None, dict[str, Any]]]:
    return ((name, dict(zip(grid, values))) for name in names for values in itertools.product(*grid.values()))


def _save(folder: Path, problem: Problem, table: pd.DataFrame, settings: dict[str, Any]) -> None:
    with staged(folder, keep=[JOURNAL]) as scratch:
        problem.save(scratch / "problem.toml")
        write_tables(scratch, {"sweep": table}, problem, [*settings["parameters"], *equations_of(problem).decisions])
        record.write(scratch / "sweep.json", {"kind": "sweep", **settings})


def scenario_names(problem: Problem, scenarios: Iterable[str] | str | None) -> list[str | None]:
    """The checked names; None stands for the problem as it is written."""
    names, known = name_list(scenarios, "scenarios"), problem.scenarios
    for name in names:
        if name not in known:
            raise unknown("scenario", name, known)
    return [*names] or [None]


def in_scenario(problem: Problem, name: str | None) -> Problem:
    return problem if name is None else problem.with_scenario(name)


def _grid(problem: Problem, parameters: Mapping[str, Iterable[Any]], scenarios: int) -> dict[str, list[Any]]:
    if not isinstance(parameters, Mapping):
        raise ProblemError('parameters: expected the values by name, as in {"beta": [0.3, 0.4]}')
    grid, cells = {}, scenarios
    for name, values in parameters.items():
        require_parameter(problem, name)
        with located(f"parameters.{name}"):
            grid[name] = limits.listed(values, limits.SWEEP_CELLS, "cells") if is_sequence(values) else [values]
        if not grid[name]:
            raise ProblemError(f"parameters: no values for '{name}'")
        cells *= len(grid[name])
        limits.require_at_most(cells, limits.SWEEP_CELLS, "cells")
    with located("parameters"):
        return dict(as_data(grid))


def _solve_cell(
    problem: Problem, scenario: str | None, values: dict[str, Any], tolerance: float, time_limit: float | None
) -> dict[str, Any]:
    problem = problem.with_parameters(**{**problem.scenarios.get(scenario, {}), **values})
    solution = solve_quietly(problem, make_settings(tolerance, time_limit))
    found = {"cost": solution.cost, "terms": solution.terms, "warning": " ".join(solution.warnings)}
    return found | {"relaxed_cost": solution.relaxed_cost, "decisions": solution.decisions.to_dict()}


def relaxed_column(problem: Problem, cost: float | None) -> dict[str, float]:
    """Empty unless a control has levels."""
    has_levels = any(control.levels for control in equations_of(problem).controls.values())
    return {"relaxed_cost": math.nan if cost is None else cost} if has_levels else {}


def decision_columns(problem: Problem, values: Mapping[str, float] | None) -> tuple[dict[str, float], str]:
    """A part of a row for `joined`. A row without a result has no values."""
    return {name: (values or {}).get(name, math.nan) for name in equations_of(problem).decisions}, "decision"


def _row(problem: Problem, scenario: str | None, values: dict[str, Any], outcome: Any) -> dict[str, Any]:
    found = outcome.value or {
        "cost": math.nan,
        "terms": dict.fromkeys(equations_of(problem).terms, math.nan),
        "warning": "",
    }
    if any(isinstance(value, str) for value in values.values()):
        try:
            numbers = equations_of(in_scenario(problem, scenario).with_parameters(**values)).values
            values = {name: numbers.get(plain(name), value) for name, value in values.items()}
        except ProblemError:
            pass  # the row's reason says why, beside the values as they were given
    return joined(
        {"scenario": AS_WRITTEN if scenario is None else scenario},
        (values, "parameter"),
        {"status": outcome.status.value, "cost": found["cost"]},
        (found["terms"], "term"),
        relaxed_column(problem, found.get("relaxed_cost")),
        decision_columns(problem, found.get("decisions")),
        {"reason": outcome.reason, "warning": found["warning"]},
    )

"""`sweep`: the optimum for every combination of scenarios and parameter values."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol import _limits as limits
from epicontrol._control.solve import make_settings, require_solvable, solve_quietly
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._problem.problem import Problem, require_problem
from epicontrol._problem.schema import as_data
from epicontrol._simulation import record
from epicontrol._studies.jobs import Outcome, Pool
from epicontrol._tabulated import joined, write_tables
from epicontrol._text import plain
from epicontrol._writing import staged

AS_WRITTEN = "base"
_MOST_CELLS = 1_000_000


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
    """Solve for each scenario and each combination of parameter values; one row per solve.

    A cell that fails is a row with its `status` and `reason`, and no cost. `time_limit` is per cell. With `out`,
    each cell is kept in that folder as it finishes, and the same call resumes where it was interrupted.
    """
    require_problem(problem)
    require_solvable(problem)
    make_settings(tolerance, time_limit)
    names, grid = scenario_names(problem, scenarios), _grid(problem, parameters or {})
    limits.require_at_most(len(names) * math.prod(map(len, grid.values())), _MOST_CELLS, "cells")
    cells = [(name, dict(zip(grid, values))) for name in names for values in itertools.product(*grid.values())]
    journal = _Journal(None if out is None else Path(out), problem, tolerance)
    missing = [cell for cell in cells if journal.get(cell) is None]
    jobs = ((problem, name, values, tolerance, time_limit) for name, values in missing)
    for cell, outcome in zip(
        missing, Pool(workers, client, progress).map(_solve_cell, jobs, len(missing)), strict=True
    ):
        journal.add(cell, outcome)
    table = pd.DataFrame([_row(problem, *cell, journal.get(cell)) for cell in cells])
    if out is not None:
        with staged(Path(out)) as scratch:
            problem.save(scratch / "problem.toml")
            write_tables(scratch, {"sweep": table})
            settings = {"scenarios": scenarios and names, "parameters": grid, "tolerance": tolerance}
            record.write(scratch / "sweep.json", {"kind": "sweep", **settings})
    return table


def scenario_names(problem: Problem, scenarios: Iterable[str] | str | None) -> list[str | None]:
    """The checked names; None stands for the problem as it is written."""
    names = [scenarios] if isinstance(scenarios, str) else list(dict.fromkeys(scenarios or ()))
    for name in names:
        if name not in problem.scenarios:
            raise unknown("scenario", name, problem.scenarios)
    return [*names] or [None]


def in_scenario(problem: Problem, name: str | None) -> Problem:
    return problem if name is None else problem.with_scenario(name)


def _grid(problem: Problem, parameters: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(parameters, Mapping):
        raise ProblemError('parameters: expected the values by name, as in {"beta": [0.3, 0.4]}')
    grid = {}
    for name, values in parameters.items():
        problem._overridden({name: 0})
        grid[name] = as_data(list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values])
        if not grid[name]:
            raise ProblemError(f"parameters: no values for '{name}'")
    return grid


def _solve_cell(
    problem: Problem, scenario: str | None, values: dict[str, Any], tolerance: float, time_limit: float | None
) -> dict[str, Any]:
    problem = problem.with_parameters(**{**problem.scenarios.get(scenario, {}), **values})
    solution = solve_quietly(problem, make_settings(tolerance, time_limit))
    return {"cost": solution.cost, "terms": solution.terms, "warning": " ".join(solution.warnings)}


def _row(problem: Problem, scenario: str | None, values: dict[str, Any], outcome: Any) -> dict[str, Any]:
    found = outcome.value or {
        "cost": math.nan,
        "terms": dict.fromkeys(problem._equations.terms, math.nan),
        "warning": "",
    }
    if any(isinstance(value, str) for value in values.values()):
        try:
            numbers = in_scenario(problem, scenario).with_parameters(**values)._equations.values
            values = {name: numbers.get(plain(name), value) for name, value in values.items()}
        except ProblemError:
            pass  # the row's reason says why, beside the values as they were given
    return joined(
        {"scenario": AS_WRITTEN if scenario is None else scenario},
        (values, "parameter"),
        {"status": outcome.status, "cost": found["cost"]},
        (found["terms"], "term"),
        {"reason": outcome.reason, "warning": found["warning"]},
    )


class _Journal:
    """The finished cells, also as one line each in a file if there is a folder."""

    def __init__(self, folder: Path | None, problem: Problem, tolerance: float) -> None:
        self._cells: dict[str, Outcome[Any]] = {}
        self._path = folder and folder / "cells.jsonl"
        digest = hashlib.sha256(json.dumps([problem._data, tolerance], sort_keys=True).encode()).hexdigest()
        header = {"format": record.FORMAT, "problem": digest}
        if self._path and self._path.is_file() and (text := self._path.read_text("utf-8", "replace")).strip():
            with located(self._path):
                self._resume(text.splitlines(), header)
        else:
            self._append(header)

    def _resume(self, lines: list[str], header: dict[str, Any]) -> None:
        if lines[0] != json.dumps(header):
            raise ProblemError("holds a sweep of another problem or tolerance; choose another folder")
        self._append(None)  # ends a line that an interruption cut short
        for line in lines[1:]:
            try:
                key, *outcome = json.loads(line)
            except (ValueError, TypeError):
                continue
            if outcome[0] != "failed":  # with more time it may succeed
                self._cells[key] = Outcome(*outcome)

    def _append(self, content: Any) -> None:
        if self._path is None:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a", encoding="utf-8") as file:
                file.write(("" if content is None else json.dumps(content)) + "\n")
        except OSError as error:
            raise ProblemError(f"{self._path.parent}: cannot write here: {error.strerror}") from None

    def get(self, cell: Any) -> Outcome[Any] | None:
        return self._cells.get(json.dumps(cell, sort_keys=True))

    def add(self, cell: Any, outcome: Outcome[Any]) -> None:
        key = json.dumps(cell, sort_keys=True)
        self._cells[key] = outcome
        self._append([key, *outcome])

"""`report`: solve a problem and write it up."""

import base64
import io
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from epicontrol._analysis.reproduction_number import r0
from epicontrol._control.solution import Solution
from epicontrol._errors import ProblemError
from epicontrol._export import as_cells
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem, toml_of
from epicontrol._report.mathml import formula, symbol
from epicontrol._report.seal import require_replaceable, sealed
from epicontrol._simulation import record
from epicontrol._simulation.trajectory import Trajectory, simulate, uncontrolled
from epicontrol._studies.compare import compare, solve_job
from epicontrol._writing import write_text


def report(
    problem: Problem, path: str | PathLike[str], *, tolerance: float = 1e-6, time_limit: float | None = None
) -> None:
    """Solve a problem and write it up as one HTML page, which loads nothing from elsewhere.

    The page has the policy, the costs against no control, the scenarios, the verification figures, R0, the equations
    and the parameters. A problem without controls or without an objective is simulated instead.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`.
    path : str or path-like
        The page to write. It may replace an earlier report that has not been edited, and no other file.
    tolerance : float, default 1e-6
        The relative accuracy to which each cost and constraint is verified, from 1e-10 to 0.1.
    time_limit : float, optional
        The seconds allowed for each solve; by default there is no limit.

    Raises
    ------
    ProblemError
        If another file is in the way, the page cannot be written, or an argument is invalid.
    SolveError
        If the problem or a scenario has no verified optimum; an `InfeasibleError` if its constraints cannot be met.

    Warns
    -----
    EpicontrolWarning
        As for `r0`. The solver's warnings go on the page.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import epicontrol as ec
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     page = pathlib.Path(folder, "report.html")
    ...     ec.report(ec.load("sir"), page)
    ...     "R₀ = 2.5" in page.read_text("utf-8")
    True
    """
    require_problem(problem)
    require_replaceable(Path(path))
    equations = equations_of(problem)
    run = solve_job(problem, tolerance, time_limit) if equations.controls and equations.terms else simulate(problem)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8")).render(
        **_description(problem, run),
        **_scenarios(problem, isinstance(run, Solution), tolerance, time_limit),
        run=run,
        solved=isinstance(run, Solution),
        warnings=[message[0].upper() + message[1:] for message in getattr(run, "warnings", [])],
        costs=_costs(run) if equations.terms else None,
        policy_figure=_embedded(run.plot()),
        r0=_r0_sentence(problem),
        versions=record.versions(),
        as_cells=as_cells,
        formula=formula,
        symbol=symbol,
    )
    require_replaceable(Path(path))  # again, as the solves may have taken long
    write_text(Path(path), sealed(page))


def _description(problem: Problem, run: Trajectory) -> dict[str, Any]:
    return {
        "problem": problem,
        "title": problem.title or "Optimal control report",
        "toml": toml_of(problem),
        "parameters": problem.parameter_values.rename_axis("parameter").to_frame(),
        "initial": run.states.iloc[0].rename("value").rename_axis("state").to_frame(),
        "controls": pd.DataFrame([{"control": name, **control} for name, control in problem.controls.items()]),
    }


def _scenarios(problem: Problem, solved: bool, tolerance: float, time_limit: float | None) -> dict[str, Any]:
    if not solved or not problem.scenarios:
        return {"comparison": None}
    comparison = compare(problem, tolerance=tolerance, time_limit=time_limit)
    values = pd.DataFrame(
        [dict(own) for own in problem.scenarios.values()], index=pd.Index(list(problem.scenarios), name="scenario")
    )
    return {"comparison": comparison, "comparison_figure": _embedded(comparison.plot()), "scenarios": values}


def _costs(run: Trajectory) -> pd.DataFrame:
    runs = (
        {"optimal policy": run, **uncontrolled(run.problem, run.final_time)}
        if isinstance(run, Solution)
        else {"value": run}
    )
    columns = {label: [*each.terms.values(), each.cost] for label, each in runs.items()}
    return pd.DataFrame({"term": [*run.terms, "total"], **columns})


def _r0_sentence(problem: Problem) -> str:
    try:
        return f"With no control, R₀ = {r0(problem):.4g}, the spectral radius of the next-generation matrix."
    except ProblemError as error:
        return f"None is given: {str(error).removeprefix(f'{origin_of(problem)}: ')}."


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=150)
    plt.close(figure)
    return base64.b64encode(buffer.getvalue()).decode()

"""`report`: solve a problem and write it up."""

import base64
import io
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from epicontrol._analysis.reproduction_number import r0
from epicontrol._control.solution import Solution
from epicontrol._control.verification.check import SearchCheck
from epicontrol._diagram.diagram import diagram
from epicontrol._errors import ProblemError
from epicontrol._export import as_cells, cell_text, firing_table
from epicontrol._labelling import labelled
from epicontrol._problem.groups import base_name
from epicontrol._problem.labels import label_of
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem, toml_of
from epicontrol._problem.rewriting import periodic_starts
from epicontrol._report.finding import counted_as_cases, finding
from epicontrol._report.formulas import Formulas
from epicontrol._report.seal import require_replaceable, sealed
from epicontrol._simulation import record
from epicontrol._simulation.simulate import simulate
from epicontrol._simulation.stays import stays_of
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory, policy_of, run_of
from epicontrol._studies.baseline import baseline_of
from epicontrol._studies.compare import compare, solve_job
from epicontrol._symbolic.pontryagin.system import derived_system, passage_of
from epicontrol._symbolic.r0.formula import formula_with_caveats, r0_passage
from epicontrol._text import plain
from epicontrol._writing import write_text


def report(
    problem: Problem, path: str | PathLike[str], *, tolerance: float = 1e-6, time_limit: float | None = None
) -> None:
    """Solve a problem and write it up as one HTML page, which loads nothing from elsewhere.

    The page opens with the finding in words. It has the policy, the costs against no control, the scenarios, the
    verification figures, R0 and its formula, the diagram, the equations, the parameters and the optimality system.
    A problem with nothing to choose or without an objective is simulated instead.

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
    is_solvable = (equations.controls or equations.decisions) and equations.terms
    run = solve_job(problem, tolerance, time_limit) if is_solvable else simulate(problem)
    baseline, formulas = baseline_of(run) if isinstance(run, Solution) else None, Formulas(equations)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8")).render(
        **_description(problem, run),
        **_policy(run),
        **_scenarios(problem, isinstance(run, Solution), tolerance, time_limit),
        run=run,
        solved=isinstance(run, Solution),
        warnings=[message[0].upper() + message[1:] for message in getattr(run, "warnings", [])],
        finding=finding(run, baseline),
        counted_as_cases=counted_as_cases(problem) if baseline or not isinstance(run, Solution) else "",
        costs=_costs(run, baseline) if equations.terms else None,
        policy_figure=_embedded(run.plot()),
        **_reproduction(problem),
        **_diagram(problem),
        **_optimality(problem),
        versions=record.versions(),
        as_cells=lambda table, names=(): as_cells(labelled(table, problem, names)),
        formula=formulas.value,
        relation=formulas.relation,
        condition=formulas.condition,
        symbol=formulas.key,
        label=lambda key: label_of(equations, base_name(plain(key)).strip()),
    )
    require_replaceable(Path(path))  # again, as the solves may have taken long
    write_text(Path(path), sealed(page))


def _description(problem: Problem, run: Trajectory) -> dict[str, Any]:
    model = run_of(run).model
    return {
        "problem": problem,
        "title": problem.title or "Optimal control report",
        "toml": toml_of(problem),
        "parameters": problem.parameter_values.rename_axis("parameter").to_frame(),
        "initial": pd.DataFrame({"state": model.states, "value": model.x0}),  # before any event at t = 0
        "controls": _settings("control", problem.controls),
        "ranges": _settings("decision", problem.decisions),
    }


def _settings(kind: str, entries: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    rows = [{kind: name} | {key: entry[key] for key in entry if key != "label"} for name, entry in entries.items()]
    return pd.DataFrame(rows).map(lambda cell: ", ".join(map(cell_text, cell)) if isinstance(cell, tuple) else cell)


def _policy(run: Trajectory) -> dict[str, Any]:
    equations = equations_of(run.problem)
    return {
        "decisions": run.decisions.to_frame(),
        "firings": firing_table(run.events),
        "stays": {name: _stays(run, name) for name, control in equations.controls.items() if control.levels},
        "is_searched": isinstance(getattr(run, "check", None), SearchCheck),
        "is_periodic": bool(periodic_starts(equations)),
    }


def _stays(run: Trajectory, control: str) -> pd.DataFrame:
    """The timetable of a control with levels."""
    model = run_of(run).model
    edges, levels = stays_of(model, policy_of(run), model.controls.index(control))
    return pd.DataFrame({"from": edges[:-1], "until": edges[1:], "level": levels})


def _scenarios(problem: Problem, solved: bool, tolerance: float, time_limit: float | None) -> dict[str, Any]:
    if not solved or not problem.scenarios:
        return {"comparison": None}
    comparison = compare(problem, tolerance=tolerance, time_limit=time_limit)
    values = pd.DataFrame(
        [dict(own) for own in problem.scenarios.values()], index=pd.Index(list(problem.scenarios), name="scenario")
    )
    return {"comparison": comparison, "comparison_figure": _embedded(comparison.plot()), "scenarios": values}


def _costs(run: Trajectory, baseline: Trajectory | None) -> pd.DataFrame:
    runs = {"optimal policy": run, NO_CONTROL: baseline} if isinstance(run, Solution) else {"value": run}
    columns = {label: [*each.terms.values(), each.cost] for label, each in runs.items() if each}
    return pd.DataFrame({"term": [*run.terms, "total"], **columns})


def _reproduction(problem: Problem) -> dict[str, Any]:
    try:
        sentence = f"With no control, R₀ = {r0(problem):.4g}."
    except ProblemError as error:
        return {"r0": f"None is given: {_cause(error, problem)}.", "r0_formula": "", "r0_notes": []}
    try:
        formula, caveats = formula_with_caveats(problem)
    except ProblemError as error:
        return {"r0": sentence, "r0_formula": "", "r0_notes": [_cause(error, problem)]}
    return {"r0": sentence, "r0_formula": Markup(r0_passage(problem, formula).html()), "r0_notes": caveats}


def _diagram(problem: Problem) -> dict[str, str]:
    try:
        return {"diagram": _embedded(diagram(problem)), "no_diagram": ""}
    except ProblemError as error:
        return {"diagram": "", "no_diagram": _cause(error, problem)}


def _optimality(problem: Problem) -> dict[str, str]:
    try:
        return {"optimality": Markup(passage_of(derived_system(problem)).html()), "no_optimality": ""}
    except ProblemError as error:
        return {"optimality": "", "no_optimality": _cause(error, problem)}


def _cause(error: ProblemError, problem: Problem) -> str:
    return str(error).removeprefix(f"{origin_of(problem)}: ")


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=150)
    plt.close(figure)
    return base64.b64encode(buffer.getvalue()).decode()

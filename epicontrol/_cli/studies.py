"""The commands that solve many times."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import epicontrol as ec
from epicontrol import _limits as limits
from epicontrol._cli import options as o
from epicontrol._cli.output import Output, run_files, spinner, use_file_backend
from epicontrol._cli.policies import named_folder, named_policies
from epicontrol._errors import SolveError
from epicontrol._folder.names import FILES, JOURNAL, PAPER_FILES, point_files, scenario_folders
from epicontrol._results import captioned_tables

_POLICY = "Also rank the policy saved in this folder; may be repeated."
_CONTROL = 'Also rank a policy that gives a control or a decision, as in "today:u=0.1"; may be repeated.'


def _require_all_solved(table: Any) -> None:
    """The table is out by now; the exit status still has to tell a script that rows are missing."""
    from epicontrol._studies.jobs import Status

    if failed := int((~table["status"].isin([Status.OPTIMAL.value, Status.BASELINE.value])).sum()):
        raise SolveError(f"{failed} of {len(table)} rows have no verified result; see their status and reason")


def sweep(
    source: o.Source,
    scenario: o.Scenarios = None,
    vary: Annotated[o.Texts, Option(metavar="NAME=A,B,C", help="A parameter's values, or FIRST:LAST:COUNT.")] = None,
    settings: o.Set = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Solve every combination of scenarios and values. With --out, it resumes if interrupted."""
    from epicontrol._problem.problem import equations_of

    output, problem = Output(as_json, form, out), o.load(source, None, settings, encoding)
    grid = o.grid(vary, problem)
    output.expect(FILES["sweep"], source, problem, keep=[JOURNAL])
    with o.running(workers, scheduler) as where:
        table = ec.sweep(
            problem, o.split(scenario) or None, grid, tolerance=tolerance, time_limit=time_limit, out=out, **where
        )
    warned = [text for text in table["warning"] if text]
    notes = [f"{len(warned)} rows carry a warning, such as: {warned[0]}"] if warned else []
    output.show(
        table,
        {problem.title: table if form else table.drop(columns="warning")},
        notes,
        [*grid, *equations_of(problem).decisions],
    )
    _require_all_solved(table)


def compare(
    source: o.Source,
    scenario: o.Scenarios = None,
    settings: o.Set = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Set the optimum of each scenario beside no control."""
    from epicontrol._studies.sweep import AS_WRITTEN

    output, problem = Output(as_json, form, out), o.load(source, None, settings, encoding)
    folders = scenario_folders(dict.fromkeys(o.split(scenario) or problem.scenarios or [AS_WRITTEN]))
    inner = [f"{folder}/{name}" for folder in folders for name in run_files("solution", problem)]
    output.expect([*FILES["comparison"], *inner], source, problem)
    with o.running(workers, scheduler) as where:
        result = ec.compare(problem, o.split(scenario) or None, tolerance=tolerance, time_limit=time_limit, **where)
    output.result(result, notes=[f"{name}: {text}" for name, run in result.solutions.items() for text in run.warnings])


def reproduce(
    name: Annotated[str, Argument(help="dengue, prison, aids or vaccination.")],
    workers: o.Workers = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Set a source's published figures beside computed ones."""
    output = Output(as_json, form, out)
    output.expect(PAPER_FILES.get(name, []))
    result = ec.reproduce(name, workers=workers, progress=sys.stderr.isatty())
    output.result(result, captioned_tables(result), result.notes)


def strategies(
    source: o.Source,
    effect: Annotated[str | None, Option(metavar="EXPRESSION", help="The outcome to avert.")] = None,
    cost: Annotated[o.Texts, Option(metavar="TERM,TERM", help="The terms that are spending.")] = None,
    control: Annotated[o.Texts, Option("--control", metavar="[POLICY:]NAME=VALUE", help=_CONTROL)] = None,
    policy: Annotated[o.Texts, Option("--policy", metavar="[POLICY=]FOLDER", help=_POLICY)] = None,
    constant: Annotated[bool, Option("--constant", help="Also rank the best constant effort.")] = False,
    scenario: o.Scenario = None,
    settings: o.Set = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Rank every subset of the controls and decisions, and given policies, by cost-effectiveness."""
    from epicontrol._studies.jobs import Status
    from epicontrol._studies.strategies import GIVEN

    output, problem = Output(as_json, form, out), o.load(source, scenario, settings, encoding)
    folders = list(map(named_folder, policy or []))
    output.expect(FILES["strategies"], source, problem, [folder for _, folder in folders])
    policies = named_policies(control, folders)
    with o.running(workers, scheduler) as where:
        result = ec.strategies(
            problem,
            effect,
            o.split(cost),
            policies=policies,
            constant=constant,
            tolerance=tolerance,
            time_limit=time_limit,
            **where,
        )
    output.result(result)
    # That some controls alone cannot meet the constraints is a finding, not a failure.
    _require_all_solved(result.table[~result.table["status"].isin([Status.INFEASIBLE.value, GIVEN])])


def pareto(
    source: o.Source,
    first: Annotated[o.Texts, Option(metavar="TERM,TERM", help="One side; the first term by default.")] = None,
    second: Annotated[o.Texts, Option(metavar="TERM,TERM", help="The other; all other terms by default.")] = None,
    points: Annotated[int, Option(help="The number of points.")] = 11,
    scenario: o.Scenario = None,
    settings: o.Set = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Trace the trade-off between two parts of the cost."""
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings, encoding)
    output.expect([*FILES["pareto"], *point_files(min(points, limits.PARETO_POINTS))], source, problem)
    with o.running(workers, scheduler) as where:
        result = ec.pareto(
            problem, o.split(first), o.split(second), points=points, tolerance=tolerance, time_limit=time_limit, **where
        )
    output.result(result)
    _require_all_solved(result.table)


def robust(
    source: o.Source,
    samples: o.Samples,
    objective: Annotated[str, Option(metavar="mean|worst", help="Which cost over the samples to optimise.")] = "mean",
    scenario: o.Scenario = None,
    settings: o.Set = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Find one policy that meets the constraints in every parameter sample."""
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings)
    output.expect(run_files("robust", problem), source, problem, [samples])
    reading = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
    with spinner() as progress:
        result = ec.solve_robust(
            problem, samples, objective, tolerance=tolerance, time_limit=time_limit, progress=progress, **reading
        )
    tables, notes = output.overview(result)
    output.result(result, tables | {"Each sample": result.table}, notes)


def spread(
    source: o.Source,
    samples: o.Samples,
    control: o.Control = None,
    policy: o.Policy = None,
    scenario: o.Scenario = None,
    settings: o.Set = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Show a given policy's outcome in every parameter sample."""
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings)
    output.expect(FILES["spread"], source, problem, [samples, policy])
    output.result(
        ec.spread(problem, o.given_policy(control, policy), samples, sheet=sheet, decimal=decimal, encoding=encoding)
    )


def report(
    source: o.Source,
    out: Annotated[Path, Option(metavar="PATH", help="An .html file, or a folder for report.html.")] = Path(
        "report.html"
    ),
    scenario: o.Scenario = None,
    settings: o.Set = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
) -> None:
    """Write one HTML page with the model, the policy and its verification."""
    path = out if out.suffix.lower() in (".html", ".htm") else out / "report.html"
    output = Output(as_json, None, path.parent)
    use_file_backend()
    ec.report(o.load(source, scenario, settings, encoding), path, tolerance=tolerance, time_limit=time_limit)
    output.show({"report": str(path)}, {}, [f"Wrote {path}"])

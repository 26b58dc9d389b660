"""list, show, simulate and solve."""

import json
import sys
from typing import Annotated, Any

import typer

import epicontrol as ec
from epicontrol._cli import options as o
from epicontrol._cli.output import Output, run_files, spinner
from epicontrol._errors import located
from epicontrol._problem.catalogue import titles
from epicontrol._results import summary_of

_SHOWN_AS_ZERO = 1e-7  # of the largest control: the optimiser stops just short of a bound of zero


def top(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Verified optimal control of epidemic models. Start with: epicontrol solve dengue"""
    if version:
        print(f"epicontrol {ec.__version__}")
        raise typer.Exit


def list_(as_json: o.Json = False) -> None:
    """List the shipped problems."""
    known = titles()
    if as_json:
        print(json.dumps([{"name": name, "title": title} for name, title in known.items()], indent=1))
    else:
        print("\n".join(f"{name:{max(map(len, known))}}  {title}" for name, title in known.items()))


def show(source: o.Source, as_json: o.Json = False, encoding: o.Encoding = None) -> None:
    """Print a problem's file, to read or to start your own from."""
    from epicontrol._problem.files import find, read_source
    from epicontrol._problem.problem import data_of

    problem = ec.load(source, encoding=encoding)
    if as_json:
        print(json.dumps(data_of(problem), indent=1))
        return
    with located(source):
        # A problem file is UTF-8 whatever the console's code page is.
        sys.stdout.buffer.write(read_source(find(source), encoding).encode())


def simulate(
    source: o.Source,
    scenario: o.Scenario = None,
    settings: o.Set = None,
    control: o.Control = None,
    policy: o.Policy = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Run a model with its controls and decisions off, or given by --control."""
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings, encoding)
    output.expect(run_files("trajectory", problem), source, problem, [policy])
    run = ec.simulate(problem, o.given_policy(control, policy))
    states = (
        run.states.agg(["max"]).T.set_axis(["largest"], axis=1).assign(final=run.states.iloc[-1]).rename_axis("state")
    )
    output.save(run.save)
    tables, notes = output.overview(run)
    output.show(summary_of(run) | {"states": states}, tables | {"States": states}, notes)


def solve(
    source: o.Source,
    scenario: o.Scenario = None,
    settings: o.Set = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: o.TimeLimit = None,
    starts: Annotated[int, typer.Option(help="The number of starting policies.")] = 1,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Find and verify the optimal policy."""
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings, encoding)
    output.expect(run_files("solution", problem), source, problem)
    with spinner() as progress:
        solution = ec.solve(problem, tolerance, time_limit, starts=starts, progress=progress)
    tables, notes = output.overview(solution)
    output.result(solution, tables | ({"Controls": _control_table(solution)} if problem.controls else {}), notes)


def _control_table(solution: Any) -> Any:
    from epicontrol._export import some_times

    controls = solution.controls.agg(["min", "max"]).T.set_axis(["smallest", "largest"], axis=1).rename_axis("control")
    controls = controls.mask(controls.abs() < _SHOWN_AS_ZERO * controls.abs().max(axis=None), 0.0)
    controls["switches at"] = list(map(some_times, solution.switching_times.values()))
    return controls

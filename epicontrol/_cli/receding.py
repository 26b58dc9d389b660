"""receding."""

from typing import Annotated

from typer import Option

import epicontrol as ec
from epicontrol._cli import options as o
from epicontrol._cli.output import Output, run_files, spinner
from epicontrol._errors import ProblemError

_WORLD = "What the plans are applied to: a parameter's true value (may be repeated), a scenario, or another problem."


def receding(
    source: o.Source,
    every: Annotated[str, Option(metavar="TIME", help="The time between plans.")],
    lookahead: Annotated[str, Option(metavar="TIME", help="How far each plan looks.")],
    world: Annotated[o.Texts, Option("--world", metavar="NAME=VALUE|SCENARIO|PROBLEM", help=_WORLD)] = None,
    scenario: o.Scenario = None,
    settings: o.Set = None,
    tolerance: o.Tolerance = 1e-6,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="Give up after this long in all.")] = None,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    form: o.Format = None,
    out: o.Out = None,
) -> None:
    """Plan again at regular times, from the state of a world that may differ from the model."""
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings, encoding)
    values, others = [text for text in world or [] if "=" in text], [text for text in world or [] if "=" not in text]
    if len(others) > 1:
        raise ProblemError(f"--world: give one scenario or problem, not {len(others)}")
    if others and others[0] not in problem.scenarios:
        real = o.load(others[0], None, values, encoding)
        output.expect(run_files("receding", real), others[0], real)
    else:
        o.pairs(values, "--world")
        real = o.load(source, others[0] if others else scenario, [*(settings or []), *values], encoding)
    output.expect(run_files("receding", real), source, real)
    times = o.number(every, problem, "--every"), o.number(lookahead, problem, "--lookahead")
    with spinner() as progress:
        run = ec.receding(problem, *times, real, tolerance=tolerance, time_limit=time_limit, progress=progress)
    tables, notes = output.overview(run)
    output.result(run, tables | {"Plans": run.table}, notes)

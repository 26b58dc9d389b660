"""sensitivity."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import epicontrol as ec
from epicontrol._cli import options as o
from epicontrol._cli.output import Output
from epicontrol._errors import ProblemError
from epicontrol._folder.names import FILES

if TYPE_CHECKING:
    from epicontrol._problem.problem import Problem

_OUTCOME = 'An expression over the run, such as peak(I); or R0; or "optimal cost".'
_RANGE = "A parameter's range, with :log after it to sample its logarithm evenly; may be repeated."


def sensitivity(
    source: o.Source,
    outcome: Annotated[str, Option(metavar="EXPRESSION", help=_OUTCOME)],
    ranges: Annotated[list[str], Option("--range", metavar="NAME=LOW:HIGH", help=_RANGE)],
    method: Annotated[str, Option(metavar="prcc|sobol", help="Rank correlations, or shares of the variance.")] = "prcc",
    samples: Annotated[int, Option(help="The number of samples; for sobol, raised to a power of two.")] = 1000,
    seed: Annotated[int, Option(help="The seed of the random numbers.")] = 0,
    control: o.Control = None,
    policy: o.Policy = None,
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
    """Find which parameters an outcome depends on, as they vary over their ranges."""
    output, problem = Output(as_json, form, out), o.load(source, scenario, settings, encoding)
    output.expect(FILES["sensitivity"], source, problem, [policy])
    varied = {name: _range(name, text, problem) for name, text in o.pairs(o.split(ranges), "--range").items()}
    is_constant = outcome.strip() == "R0" and policy is None
    controls = o.constants(control, problem) if is_constant else o.given_policy(control, policy)
    with o.running(workers, scheduler) as where:
        further = {"controls": controls, "tolerance": tolerance, "time_limit": time_limit, **where, "progress": True}
        result = ec.sensitivity(problem, outcome, varied, method, samples, seed, **further)
    output.result(result, notes=[result.description])


def _range(name: str, text: str, problem: "Problem") -> Any:
    from scipy import stats

    ends = text.removesuffix(":log").split(":")
    if len(ends) != 2 or not all(map(str.strip, ends)):
        raise ProblemError(f"--range: expected NAME=LOW:HIGH or NAME=LOW:HIGH:log, not '{name}={text}'")
    low, high = (o.number(end, problem, f"--range {name}") for end in ends)
    if not text.endswith(":log"):
        return low, high
    if not 0 < low < high:
        raise ProblemError(f"--range {name}: with log, the ends must be positive and rising, not {low:g} and {high:g}")
    return stats.loguniform(low, high)

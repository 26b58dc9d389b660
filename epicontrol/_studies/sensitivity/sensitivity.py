"""`sensitivity`: sample the parameters, read the outcome, and estimate each parameter's part in it."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epicontrol import _limits as limits
from epicontrol._arguments import whole_number
from epicontrol._control.settings import make_settings
from epicontrol._errors import EpicontrolWarning, ProblemError, located, unknown
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._studies.jobs import Pool
from epicontrol._studies.sensitivity import prcc, sobol
from epicontrol._studies.sensitivity.outcomes import OPTIMAL_COST, R0, Measure, OptimalCost, R0Outcome, RunOutcome
from epicontrol._studies.sensitivity.ranges import Range, range_caveats, read_ranges, require_variation, values_at
from epicontrol._studies.sensitivity.readings import checked_precision, idle_caveats, read_all, reading_caveats
from epicontrol._studies.sensitivity.result import Sensitivity, Settings
from epicontrol._text import plain

_MOST_VALUES = 20_000_000  # of parameters over all runs, some 160 MB
_MOST_FAILED = 0.1  # of the samples of PRCC; beyond that, the others no longer stand for the ranges


def sensitivity(
    problem: Problem,
    outcome: str,
    ranges: Mapping[str, Any],
    method: str = "prcc",
    samples: int = 1000,
    seed: int = 0,
    *,
    controls: Any = None,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Sensitivity:
    """Find which parameters an outcome depends on, as they vary independently over their ranges.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`.
    outcome : str
        An expression over the run, such as "peak(I)"; or "R0"; or "optimal cost", which solves each sample.
    ranges : mapping
        For each parameter to vary, or an element such as ``"N[65+]"``: ``(low, high)`` for a uniform distribution, or
        a SciPy distribution such as ``stats.loguniform(0.01, 1)``. Whatever is derived from it follows.
    method : {"prcc", "sobol"}, default "prcc"
        Partial rank correlations over a Latin hypercube, which measure monotone effects; or Sobol indices, which are
        shares of the variance and measure any effect.
    samples : int, default 1000
        For "prcc", the number of runs. For "sobol" it is raised to a power of two, and each sample takes two runs and
        one more for each parameter. There may be a million runs.
    seed : int, default 0
        The same seed gives the same result, on any number of workers.
    controls : mapping or Trajectory, optional
        The policy in every sample, as `simulate` takes it, or for "R0" as `r0` does. By default controls are off.
    tolerance : float, default 1e-6
        The relative accuracy to which each optimal cost is verified.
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
    Sensitivity
        The estimates with their intervals, and the samples.

    Raises
    ------
    ProblemError
        If an argument is invalid, the samples are too few, or the outcome is constant. Also if samples are invalid or
        break down: over a tenth of them for "prcc", or any for "sobol".
    SolveError
        If that many samples have no verified optimum.

    Warns
    -----
    EpicontrolWarning
        For each of the result's ``warnings``: samples left out, an effect that is not monotone, few samples, a
        parameter that is not used, or one that is varied together with its source.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ranges = {"beta": (0.3, 0.7), "gamma": (0.1, 0.3)}
    >>> result = ec.sensitivity(ec.load("sir"), "integral(infection)", ranges, samples=30)
    >>> result.table["prcc"].round(1).to_dict()
    {'beta': 1.0, 'gamma': -1.0}
    """
    require_problem(problem)
    make_settings(tolerance, time_limit)
    pool, varied = Pool(workers, client, progress), read_ranges(problem, ranges)
    count, rng = whole_number(samples, "samples", 1), np.random.default_rng(whole_number(seed, "seed", 0))
    count, drawn = _drawn(varied, method, count, rng)
    with located(origin_of(problem)):
        measure = _measure(problem, outcome, varied, controls, tolerance, time_limit)
        caveats = [*measure.check(), *range_caveats(equations_of(problem), varied, drawn.to_numpy())]
        caveats += idle_caveats(measure, varied)
    readings = read_all(measure, drawn, pool, int(_MOST_FAILED * count) if method == "prcc" else 0)
    outcomes = pd.Series([each.value.value if each.value else math.nan for each in readings], drawn.index)
    table, doubts = _estimated(measure, method, drawn[outcomes.notna()], outcomes.dropna(), rng)
    caveats += [*reading_caveats(drawn, readings), *doubts]
    for message in caveats:
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    settings = Settings(outcome, method, count, int(seed), {name: own.text for name, own in varied.items()})
    return Sensitivity(problem, settings, table, drawn, outcomes, [each.reason for each in readings], caveats)


def _drawn(varied: Mapping[str, Range], method: str, count: int, rng: np.random.Generator) -> tuple[int, pd.DataFrame]:
    """The number of samples that is used, and the parameters of each run."""
    if method not in ("prcc", "sobol"):
        raise unknown("method", method, ["prcc", "sobol"])
    count = count if method == "prcc" else sobol.base_samples(count)
    runs = count if method == "prcc" else count * (len(varied) + 2)
    limits.require_at_most(runs, limits.SWEEP_CELLS, "runs")
    limits.require_at_most(runs * len(varied), _MOST_VALUES, "parameter values over all runs")
    values = values_at(varied, (prcc.design if method == "prcc" else sobol.design)(len(varied), count, rng))
    require_variation(varied, values)
    return count, pd.DataFrame(values, columns=list(varied)).rename_axis("sample")


def _measure(
    problem: Problem, outcome: str, varied: Mapping[str, Range], controls: Any, tolerance: float, limit: float | None
) -> Measure:
    if not isinstance(outcome, str):
        raise ProblemError(f'outcome: expected an expression, "{R0}" or "{OPTIMAL_COST}", not {outcome!r:.60}')
    medians = values_at(varied, np.full((1, len(varied)), 0.5))[0]
    with located("in the middle of the ranges"):
        centre = problem.with_parameters(**dict(zip(varied, medians)))
    free, name = [element for own in varied.values() for element in own.elements], plain(outcome).strip()
    if name != OPTIMAL_COST:
        return R0Outcome(centre, free, controls) if name == R0 else RunOutcome(centre, free, controls, outcome)
    if controls is not None and controls != {}:
        raise ProblemError(f'the outcome "{OPTIMAL_COST}" chooses its own policy, and cannot take controls')
    return OptimalCost(centre, tolerance, limit)


def _estimated(
    measure: Measure, method: str, drawn: pd.DataFrame, outcomes: pd.Series, rng: np.random.Generator
) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the doubts about it."""
    if method == "sobol":
        checked_precision(
            measure, drawn, outcomes[: 2 * len(drawn) // (drawn.shape[1] + 2)]
        )  # A and B give the variance
        table = sobol.table(list(drawn), outcomes.to_numpy(), rng)
        return table, list(sobol.caveats(table))
    precision = checked_precision(measure, drawn, outcomes)
    regression = prcc.RankRegression(list(drawn), drawn.to_numpy(), outcomes.to_numpy(), precision)
    return regression.table(), list(regression.caveats())

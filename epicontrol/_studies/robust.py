"""`solve_robust`: one policy for many parameter samples."""

import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import pandas as pd

from epicontrol import _limits as limits
from epicontrol._control.policies.plan import best_plan
from epicontrol._control.settings import make_settings
from epicontrol._control.solve import require_solvable
from epicontrol._control.time_out import CUT_SHORT, explaining_time_out
from epicontrol._control.verification.caveats import dispute
from epicontrol._control.verification.check import Check, check_rows
from epicontrol._deadline import until
from epicontrol._errors import EpicontrolWarning, located, unknown
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.trajectory import Trajectory
from epicontrol._studies.samples import Spread, read_samples, sampled
from epicontrol._studies.stacking import stacked


class RobustSolution(Trajectory):
    """One policy for many parameter samples: a `Trajectory` that can be replayed like a solution.

    It is returned by `solve_robust`, and not built by users. Its ``states``, `at`, `evaluate` and `plot` are for the
    problem's own parameters.

    Attributes
    ----------
    cost : float
        The mean over the samples, or the worst sample's.
    terms : dict
        Its terms, by name.
    objective : str
        "mean" or "worst".
    check : Check
        The verification, over all samples together.
    samples : pandas.DataFrame
        A row per sample and a column per parameter.
    spread : Spread
        The policy's outcome in each sample.
    table : pandas.DataFrame
        The table of `spread`.

    Examples
    --------
    >>> import epicontrol as ec
    >>> robust = ec.solve_robust(ec.load("sir"), {"beta": [0.4, 0.6]})
    >>> round(robust.cost), robust.table["cost"].round().tolist()
    (172, [122.0, 222.0])
    """

    _label = "robust policy"

    def __init__(self, problem: Problem, policy: Policy, samples: pd.DataFrame, objective: str, check: Check) -> None:
        super().__init__(problem, policy)
        self.samples, self.objective, self.check = samples, objective, check
        self._named = list(samples)
        self.spread = Spread(problem, samples, self)
        self.table = table = self.spread.table
        first = table.columns.get_loc("cost")
        costs = table.iloc[:, first : first + 1 + len(self.terms)]
        worst = costs["cost"].idxmin() if equations_of(problem).maximize else costs["cost"].idxmax()
        self.cost, *terms = (costs.mean() if objective == "mean" else costs.loc[worst]).tolist()
        self.terms = dict(zip(self.terms, terms))

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"samples": self.table}

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"objective": self.objective, "check": asdict(self.check), "table": self.table}

    def _record(self) -> dict[str, Any]:
        return super()._record() | {"kind": "robust", "samples": self.samples.to_dict("list")}

    def _overview(self) -> pd.DataFrame:
        overview = pd.concat([super()._overview(), check_rows(self.check)], ignore_index=True)
        overview.loc[0, "quantity"] = f"{self.objective} cost of {len(self.samples)} samples"
        return overview


def solve_robust(
    problem: Problem,
    samples: Any,
    objective: str = "mean",
    *,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> RobustSolution:
    """The one policy with the best mean or worst cost over parameter samples that meets every constraint in each.

    The constraints are promised for these samples only; try others with `spread`.

    Parameters
    ----------
    problem : Problem
        With controls or decisions, and an objective.
    samples : pandas.DataFrame, dict of columns, str or path-like
        A table, or a CSV, TSV or xlsx file, with a row per sample and a column per parameter that varies, such as
        `Fit.samples` gives. Other columns are passed over, unless they look like a misspelt parameter.
        They may not change the horizon, a control's settings or a decision's range, and may have 2,000 states in all.
    objective : {"mean", "worst"}, default "mean"
        Which cost over the samples to optimise.
    tolerance : float, default 1e-6
        The relative accuracy to which the cost and the constraints are verified, from 1e-10 to 0.1.
    time_limit : float, optional
        The seconds allowed; by default there is no limit.
    progress : callable, optional
        Called with a line of text at each step, as ``print`` can be.
    sheet : str, optional
        The sheet of a workbook; needed if several hold numbers.
    encoding : str, optional
        The code page of a text file, such as "cp1253". Unicode and Windows-1252 are recognised without it.
    decimal : {".", ","}, optional
        The decimal mark; needed if the cells leave it open, as "1,234" does.
    dates : {"dmy", "mdy"}, optional
        The order in dates. The reader takes it, but samples hold no dates.

    Returns
    -------
    RobustSolution
        The policy, its verification, and its outcome in each sample.

    Raises
    ------
    ProblemError
        If the samples cannot be read or break these rules, an argument is invalid, or there is nothing to optimise.
    SolveError
        If no verified optimum is reached in time; an `InfeasibleError` if no policy meets the constraints.

    Warns
    -----
    EpicontrolWarning
        If the minimum principle disputes the policy, a column of numbers is no parameter, or the file's code page is
        in doubt.

    Examples
    --------
    >>> import epicontrol as ec
    >>> problem = ec.load("sir").replace(constraints={"beds": "I <= 10"})
    >>> robust = ec.solve_robust(problem, {"beta": [0.4, 0.6]}, objective="worst")
    >>> robust.table["feasible"].tolist()
    [True, True]
    """
    require_problem(problem)
    require_solvable(problem)
    if objective not in ("mean", "worst"):
        raise unknown("objective", objective, ["mean", "worst"])
    reading = {"sheet": sheet, "encoding": encoding, "decimal": decimal, "dates": dates}
    settings, table = (make_settings(tolerance, time_limit, progress=progress), read_samples(problem, samples, reading))
    limits.require_at_most(len(table) * len(equations_of(problem).states), limits.STATES, "states over all samples")
    with located(origin_of(problem)), explaining_time_out(problem), until(settings.deadline):
        plan = best_plan(
            stacked(equations_of(problem), list(map(equations_of, sampled(problem, table))), objective), settings
        )
    best = plan.optima[0]
    for message in [*dispute(best, tolerance), *best.notes, *[CUT_SHORT] * settings.is_overdue]:
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    return RobustSolution(problem, plan.policy, table, objective, best.check)

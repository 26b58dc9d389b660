"""`solve_robust`: one policy for many parameter samples."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from epicontrol import _limits as limits
from epicontrol._control.optimise import find_optima
from epicontrol._control.search.out_of_time import CUT_SHORT, explaining_time_out
from epicontrol._control.settings import make_settings
from epicontrol._control.solve import require_solvable
from epicontrol._control.verification.caveats import dispute
from epicontrol._control.verification.check import Check, check_rows
from epicontrol._errors import EpicontrolWarning, ProblemError, located, unknown
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.groups import add
from epicontrol._problem.parser import Node, number, reference
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.trajectory import Trajectory
from epicontrol._studies.samples import Spread, read_samples, sampled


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
        With controls and an objective.
    samples : pandas.DataFrame, dict of columns, str or path-like
        A table, or a CSV, TSV or xlsx file, with a row per sample and a column per parameter that varies, such as
        `Fit.samples` gives. Other columns are passed over, unless they look like a misspelt parameter.
        They may not change the horizon or a control's settings, and may have 2,000 states in all.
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
    with located(origin_of(problem)), explaining_time_out(None):
        best = find_optima(
            _stacked(equations_of(problem), [equations_of(own) for own in sampled(problem, table)], objective), settings
        )[0]
    for message in dispute(best, tolerance) + [CUT_SHORT] * settings.is_overdue:
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    return RobustSolution(problem, best.policy, table, objective, best.check)


def _stacked(nominal: Equations, samples: list[Equations], objective: str) -> Equations:
    """One model with a copy of every state for each sample, and the controls shared."""
    for place, sample in enumerate(samples):
        if _decisions(sample) != _decisions(nominal):
            raise ProblemError(
                f"sample {place} changes the horizon or a control's settings, which one policy must share"
            )
    copies = [_renamed(sample, f" in sample {place}") for place, sample in enumerate(samples)]
    costs = [add(list(copy.terms.values())) for copy in copies]
    mean = Node("chain", (add(costs), number(len(costs))), ("/",))
    worst = Node("min" if nominal.maximize else "max", tuple(costs))
    tables: dict[str, Any] = {
        key: {name: value for copy in copies for name, value in getattr(copy, key).items()}
        for key in ("states", "definitions", "derivatives")
    }
    lists: dict[str, Any] = {
        key: [item for copy in copies for item in getattr(copy, key)] for key in ("infected", "transfers", "reported")
    }
    # A constraint on the controls alone reads the same in every sample, and is kept once.
    distinct = {c[:3]: (name, c) for copy in reversed(copies) for name, c in copy.constraints.items()}
    terms = {"cost": mean if objective == "mean" else worst}
    return replace(
        nominal, terms=terms, constraints=dict(sorted(distinct.values(), key=lambda item: item[0])), **tables, **lists
    )


def _decisions(equations: Equations) -> list[float]:
    nodes = [*equations.horizon, *(node for control in equations.controls.values() for node in control[:-1] if node)]
    return [to_number(node, equations.values) for node in nodes]


def _renamed(equations: Equations, suffix: str) -> Equations:
    """A copy with `suffix` on every state, definition and constraint, and numbers in place of parameters."""

    def tree(node: Node) -> Node:
        if node.op != "name":
            return node._replace(args=tuple(map(tree, node.args)))
        name = node.value[0]
        if name in equations.values:
            return number(equations.values[name])
        return reference(name + suffix) if name in equations.states or name in equations.definitions else node

    def table(entries: dict[str, Node]) -> dict[str, Node]:
        return {name + suffix: tree(node) for name, node in entries.items()}

    return replace(
        equations,
        states=table(equations.states),
        definitions=table(equations.definitions),
        derivatives=table(equations.derivatives),
        terms=table(equations.terms),
        infected=[name + suffix for name in equations.infected],
        reported=[name + suffix for name in equations.reported],
        transfers=[
            part._replace(
                flow=part.flow + suffix,
                source=part.source and part.source + suffix,
                target=part.target and part.target + suffix,
                flux=tree(part.flux),
            )
            for part in equations.transfers
        ],
        constraints={
            name + suffix: c._replace(quantity=tree(c.quantity), bound=tree(c.bound))
            for name, c in equations.constraints.items()
        },
    )

"""The check of a candidate: simulating its policy with an integrator that knows nothing of how it was found."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol._control.preparation.reformulation import without_slacks
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.verification.candidate import Candidate
from epicontrol._control.verification.continuity import crosses_a_jump
from epicontrol._errors import ModelError
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run
from epicontrol._simulation.violations import worst_violation


@dataclass(frozen=True)
class Check:
    """The evidence behind a solution, found as its `check` and not built by users. Its three figures are relative.

    Attributes
    ----------
    cost_error : float
        The gap between the optimiser's cost and that of an independent simulation of the returned controls. It is at
        most the tolerance.
    constraint_violation : float
        The worst excess over any constraint in that simulation, relative to its bound. It is at most the tolerance.
    optimality : float
        The residual of the minimum principle: the integral of H(u) - min H, over the cost. It overstates the loss on
        singular arcs and where a constraint is just touched, so it may stay above the tolerance.
    conditions : str
        Which conditions of optimality were verified, in words. With `levels`, or decisions that are found by a
        search, they are not the minimum principle, and `optimality` is the most that a change named here gained.

    Examples
    --------
    >>> import epicontrol as ec
    >>> check = ec.solve(ec.load("sir")).check
    >>> check.cost_error <= 1e-6, check.constraint_violation
    (True, 0.0)
    """

    cost_error: float
    constraint_violation: float
    optimality: float
    conditions = "the minimum principle holds, and none of the constant policies that were tried is better"

    def __str__(self) -> str:
        return ", ".join(f"{name} {value:.1e}" for name, value in _figures(self).items())


@dataclass(frozen=True)
class SearchCheck(Check):
    """Of an optimum to which other conditions apply than the minimum principle alone."""

    conditions: str = field()

    def __str__(self) -> str:
        return f"{super().__str__()}; verified: {self.conditions}"


def check_from(record: dict[str, Any]) -> Check:
    return (SearchCheck if "conditions" in record else Check)(**record)


def _figures(check: Check) -> dict[str, float]:
    return {each.name.replace("_", " "): getattr(check, each.name) for each in fields(Check)}


def worst_error(check: Check) -> float:
    return max(check.cost_error, check.constraint_violation)


def check_rows(check: Check) -> pd.DataFrame:
    rows: list[tuple[str, Any]] = [(f"check: {name}", float(f"{value:.2g}")) for name, value in _figures(check).items()]
    rows += [("check: conditions", check.conditions)] * isinstance(check, SearchCheck)
    return pd.DataFrame(rows, columns=["quantity", "value"])


class Optimum(NamedTuple):
    """A candidate that has passed the check, with the run that it passed it in."""

    candidate: Candidate
    run: Run
    check: Check
    disputed: float = 0.0  # the part of the check's residual that only a jump to other values could gain
    relaxed: float | None = None  # the objective if controls with levels could take any value between them
    notes: tuple[str, ...] = ()  # warnings from the way it was found
    unpriced: tuple[str, ...] = ()  # the constraints that have no shadow price

    @property
    def policy(self) -> Policy:
        """Of the user's controls alone."""
        return without_slacks(self.run.model, self.run.policy)


class Verifier:
    def __init__(self, scan: Scan, tolerance: float) -> None:
        self._integrator, self._sizes, self._tolerance = scan.integrator, scan.scales.constraints, tolerance
        self.offers = scan.offers  # for policies on their way here, in case the time runs out

    def verify(self, candidate: Candidate) -> tuple[Check, Optimum | None]:
        """The check, and the optimum if it passes."""
        try:
            run = Run(self._integrator, candidate.policy)
        except ModelError:
            return Check(np.inf, np.inf, candidate.residual), None
        cost_error = np.nan_to_num(abs(run.objective - candidate.objective) / candidate.cost_size, nan=np.inf)
        check = Check(float(cost_error), worst_violation(run, self._sizes.enlarged(run)), candidate.residual)
        return check, Optimum(candidate, run, check) if worst_error(check) <= self._tolerance else None


def require_valid_run(run: Run) -> None:
    """Refuse an optimum that drains a compartment, or that rests on a jump the optimiser cannot see."""
    run.require_nonnegative()
    if crosses_a_jump(run):
        raise ModelError(
            "a condition on states or controls changes during the run and makes a value jump, and the optimiser cannot "
            "see across such a jump; make the two cases meet, or write it with tanh in place of `if`"
        )

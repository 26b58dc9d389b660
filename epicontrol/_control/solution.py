"""The result of `solve`."""

import warnings
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epicontrol._control.delays.adjoint import DelayAdjoint
from epicontrol._control.levels.optimum import moving_inner_levels
from epicontrol._control.policies.plan import Plan, as_solved_for
from epicontrol._control.preparation.reformulation import as_solved, true_integrator
from epicontrol._control.verification.adjoint import Adjoint
from epicontrol._control.verification.candidate import Multipliers
from epicontrol._control.verification.caveats import caveats, rivalry
from epicontrol._control.verification.check import Check, Optimum, check_from, check_rows
from epicontrol._control.verification.switches import switching_times
from epicontrol._errors import EpicontrolWarning, SolveError
from epicontrol._model.model import Model
from epicontrol._problem.equations import Role
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._problem.rewriting import has_delays, nil_delay_parameters
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import Trajectory, run_of

_DISTINCT = 30  # times the tolerance: costs that differ by less are one optimum, reached twice
_CORNER = 3e-2  # in relative cost over a decision's range: a slope that is left at a smooth optimum is far smaller


@dataclass(frozen=True)
class _Findings:
    """What the solver knows of an optimum besides its policy."""

    check: Check
    shadow_prices: dict[str, float]
    local_optima: list[float]
    warnings: list[str]
    tolerance: float
    multipliers: Multipliers
    policy: Policy  # of the problem as it was solved, with the slacks
    relaxed_cost: float | None = None


class Solution(Trajectory):
    """An optimal trajectory, which `solve` and `load_result` return. It is not built by users.

    Its states and cost are those of the independent simulation that verified it, and everything is in the problem's
    own units. It has all the attributes and methods of a `Trajectory` too.

    Attributes
    ----------
    check : Check
        The evidence for it.
    costates : pandas.DataFrame
        d cost / d state over time.
    shadow_prices : dict
        d cost / d bound, by constraint. The bound is the constant side, or else the right one. It is NaN for a
        constraint that only controls with `levels` bear on, since the cost then moves in steps.
    sensitivities : dict
        d cost / d parameter. With `levels`, these and the costates hold the sequence fixed, so they are true until
        another one becomes best or this one infeasible. They are NaN for a parameter that moves an inner level.
    switching_times : dict
        For each control, when it jumps, reaches a bound or leaves one.
    local_optima : list of float
        The costs of the different optima that were reached, this one first.
    relaxed_cost : float or None
        With `levels`: the optimal cost if those controls could take any value between them. Unless that optimum
        is only local, no sequence of levels does better. It is None, with a warning, if it was not found.
    warnings : list of str
        What `solve` warned of: an outbreak pushed past the horizon, a control whose `off` looks wrong, an optimum
        that may chatter, or rival optima.

    Examples
    --------
    >>> import epicontrol as ec
    >>> solution = ec.solve(ec.load("lockdown_budget"))
    >>> round(solution.shadow_prices["budget"], 4), round(solution.sensitivities["beta"], 2)
    (-0.0134, 1.17)
    """

    _label = "optimal"

    def __init__(self, problem: Problem, policy: Policy, findings: _Findings, run: Run | None = None) -> None:
        super().__init__(problem, policy, run)
        self._findings = findings
        self.check = findings.check
        self.shadow_prices = findings.shadow_prices
        self.local_optima = findings.local_optima
        self.warnings = findings.warnings
        self.relaxed_cost = findings.relaxed_cost

    @cached_property
    def _adjoint(self) -> Adjoint | DelayAdjoint:
        policy, equations = self._findings.policy, as_solved_for(equations_of(self.problem), self._policy)
        model = as_solved(equations, len(policy.lower), self._findings.multipliers.masses.shape[1])
        with_free_parameters = Model(model.equations, free=list(equations.values))
        run = Run(true_integrator(model), policy)
        kind = DelayAdjoint if has_delays(equations) else Adjoint
        return kind(with_free_parameters, run, self._findings.multipliers, self._grid.to_numpy())

    @cached_property
    def costates(self) -> pd.DataFrame:
        """What one more head in each state, at each time, adds to the optimal cost.

        On an active state constraint they follow the direct-adjoining convention.
        """
        model = self._adjoint.model
        table = pd.DataFrame(model.sense * self._adjoint.costates + 0.0, index=self._grid, columns=model.states)
        return table[list(equations_of(self.problem).states)]

    @cached_property
    def sensitivities(self) -> dict[str, float]:
        """d cost / d parameter, with the policy staying optimal and derived parameters following."""
        model = self._adjoint.model
        slopes = dict(zip(model.equations.values, (model.sense * self._adjoint.sensitivities + 0.0).tolist()))
        self._warn_of_corners(slopes)
        slopes |= dict.fromkeys(moving_inner_levels(model.equations), np.nan)
        slopes |= dict.fromkeys(nil_delay_parameters(model.equations), np.nan)
        # One that is derived from a decision has no slope of its own.
        return {name: slopes.get(name, np.nan) for name in self.problem.parameter_values.index}

    def _warn_of_corners(self, slopes: dict[str, float]) -> None:
        """The slopes hold the decisions fixed, which equals keeping them optimal only where the cost is level."""
        equations = self._adjoint.model.equations
        for name, decision in equations.decisions.items():
            low, high = (to_number(end, equations.values) for end in decision[:2])
            if low < equations.values[name] < high and not abs(slopes[name]) * (high - low) <= _CORNER * abs(self.cost):
                message = (
                    f"the cost has a corner or a jump in '{name}', so the sensitivities hold it fixed and may mislead"
                )
                warnings.warn(message, EpicontrolWarning, stacklevel=4)

    @cached_property
    def switching_times(self) -> dict[str, list[float]]:
        """For each control, when it jumps, reaches a bound or leaves one."""
        return {name: switching_times(self._policy, j) for j, name in enumerate(equations_of(self.problem).controls)}

    def _tables(self) -> dict[str, pd.DataFrame]:
        sensitivities = pd.Series(self.sensitivities, name="sensitivity", dtype=float).rename_axis("parameter")
        return super()._tables() | {"costates": self.costates, "sensitivities": sensitivities.to_frame()}

    def _summary(self) -> dict[str, Any]:
        found = {key: getattr(self, key) for key in ("shadow_prices", "switching_times", "local_optima", "warnings")}
        found |= {} if self.relaxed_cost is None else {"relaxed_cost": self.relaxed_cost}
        return super()._summary() | {"check": asdict(self.check), **found}

    def _record(self) -> dict[str, Any]:
        findings = self._findings
        return super()._record() | {
            "kind": "solution",
            "tolerance": findings.tolerance,
            "optimiser_policy": findings.policy.to_record(),
            "multipliers": findings.multipliers._asdict(),
        }

    def _overview(self) -> pd.DataFrame:
        rows = [(f"shadow price: {name}", price) for name, price in self.shadow_prices.items()]
        rows += [] if self.relaxed_cost is None else [("cost without levels", self.relaxed_cost)]
        prices = [pd.DataFrame(rows, columns=["quantity", "value"])] if rows else []
        return pd.concat([super()._overview(), *prices, check_rows(self.check)], ignore_index=True)


def solution_from(problem: Problem, plan: Plan, tolerance: float, report_all: bool) -> Solution:
    best, optima = plan.optima[0], plan.optima
    costs = distinct_costs(optima, tolerance)
    notes = list(best.notes)
    if report_all and len(costs) > 1:
        listed = ", ".join(f"{cost:.6g}" for cost in costs)
        notes.append(f"the starts reached {len(costs)} different local optima, with costs {listed}; this is the best")
    elif not report_all:
        notes += rivalry([each for each in optima if _cost(each) in costs])
    relaxed = None if best.relaxed is None else best.run.model.sense * best.relaxed
    found = best.check, shadow_prices(best), costs, notes, tolerance, best.candidate.multipliers, best.run.policy
    model, written = best.run.model, equations_of(problem)
    is_as_written = [model.states, model.controls] == [
        list(written.states),
        list(written.controls),
    ] and not written.decisions
    solution = Solution(problem, plan.policy, _Findings(*found, relaxed), best.run if is_as_written else None)
    require_same_cost(run_of(solution), best, tolerance)
    # The events of a rewriting would hide an outbreak that grows at the end.
    solution.warnings[:0] = caveats(best._replace(run=run_of(solution)), tolerance, problem.time_unit)
    return solution


def require_same_cost(written: Run, optimum: Optimum, tolerance: float) -> None:
    """The problem as it was written has the last word over any rewriting of it."""
    if not abs(written.objective - optimum.run.objective) <= tolerance * optimum.candidate.cost_size:
        costs = (written.model.sense * run.objective for run in (optimum.run, written))
        raise SolveError(
            "no verified optimum: the policy was found to cost {:.8g}, but simulates to {:.8g}".format(*costs)
        )


def shadow_prices(optimum: Optimum) -> dict[str, float]:
    model, multipliers = optimum.run.model, optimum.candidate.multipliers
    masses = multipliers.masses.sum(axis=0)
    prices = dict(zip(model.path.names, model.path.sign * masses[: len(model.path.names)]))
    prices |= zip(model.overall.names, model.overall.sign * multipliers.overall)
    stated = [name for name, constraint in model.equations.constraints.items() if constraint.role is Role.STATED]
    return {name: np.nan if name in optimum.unpriced else float(-model.sense * prices[name]) for name in stated}


def distinct_costs(optima: list[Optimum], tolerance: float) -> list[float]:
    costs: list[float] = []
    for cost in map(_cost, optima):
        if not costs or abs(cost - costs[-1]) > _DISTINCT * tolerance * abs(cost):
            costs.append(cost)
    return costs


def _cost(optimum: Optimum) -> float:
    return optimum.run.model.sense * optimum.run.objective


def restored_solution(problem: Problem, policy: Policy, content: dict[str, Any]) -> Solution:
    multipliers = Multipliers(**{key: np.array(value, float) for key, value in content["multipliers"].items()})
    found = {key: content[key] for key in ("shadow_prices", "local_optima", "warnings", "tolerance")}
    found["policy"] = Policy.from_record(content["optimiser_policy"])
    found["shadow_prices"] = {name: np.nan if p is None else p for name, p in found["shadow_prices"].items()}
    found["relaxed_cost"] = content.get("relaxed_cost")
    return Solution(problem, policy, _Findings(check=check_from(content["check"]), multipliers=multipliers, **found))

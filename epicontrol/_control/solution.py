"""The result of `solve`."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epicontrol._control.adjoint import Adjoint, Forcing
from epicontrol._control.caveats import caveats
from epicontrol._control.check import Check
from epicontrol._control.optimise import Verified
from epicontrol._control.reformulation import IMPLIED, optimiser_model, slacks, true_integrator
from epicontrol._control.switches import switching_times
from epicontrol._model.model import Model
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import Trajectory


@dataclass(frozen=True)
class _Findings:
    """What the solver knows of an optimum besides its policy."""

    check: Check
    shadow_prices: dict[str, float]
    local_optima: list[float]
    warnings: list[str]
    tolerance: float
    forcing: Forcing
    policy: Policy  # with the slacks


class Solution(Trajectory):
    """An optimal trajectory. Its states and cost are those of the independent simulation that verified it."""

    _label = "optimal"

    def __init__(self, problem: Problem, policy: Policy, findings: _Findings, run: Run | None = None) -> None:
        super().__init__(problem, policy, run)
        self._findings = findings
        self.check = findings.check
        self.shadow_prices = findings.shadow_prices
        """d cost / d bound, by constraint."""
        self.local_optima = findings.local_optima
        """The costs of the different optima that were reached, this one first."""
        self.warnings = findings.warnings

    @cached_property
    def _adjoint(self) -> tuple[pd.DataFrame, dict[str, float]]:
        policy, plain = self._findings.policy, optimiser_model(equations_of(self.problem))
        is_relaxed = len(policy.lower) > len(plain.controls)
        run = Run(true_integrator(optimiser_model(equations_of(self.problem), True) if is_relaxed else plain), policy)
        equations = run.model.equations
        model = Model(equations, free=list(equations.values))
        adjoint = Adjoint(model, run, self._findings.forcing, self._grid.to_numpy())
        sensitivities = dict(zip(equations.values, (model.sense * adjoint.sensitivities + 0.0).tolist()))
        costates = pd.DataFrame(model.sense * adjoint.costates + 0.0, index=self._grid, columns=model.states)
        return costates, {name: sensitivities[name] for name in self.problem.parameter_values.index}

    @property
    def costates(self) -> pd.DataFrame:
        """d cost / d state at each time: what one more head in that state adds to the optimal cost."""
        return self._adjoint[0]

    @property
    def sensitivities(self) -> dict[str, float]:
        """d cost / d parameter, with the policy staying optimal and derived parameters following."""
        return self._adjoint[1]

    @cached_property
    def switching_times(self) -> dict[str, list[float]]:
        """For each control, when it jumps, reaches a bound or leaves one."""
        return {name: switching_times(self._policy, j) for j, name in enumerate(equations_of(self.problem).controls)}

    def _tables(self) -> dict[str, pd.DataFrame]:
        sensitivities = pd.Series(self.sensitivities, name="sensitivity", dtype=float).rename_axis("parameter")
        return super()._tables() | {"costates": self.costates, "sensitivities": sensitivities.to_frame()}

    def _summary(self) -> dict[str, Any]:
        found = {key: getattr(self, key) for key in ("shadow_prices", "switching_times", "local_optima", "warnings")}
        return super()._summary() | {"check": asdict(self.check), **found}

    def _record(self) -> dict[str, Any]:
        findings = self._findings
        return super()._record() | {
            "kind": "solution",
            "tolerance": findings.tolerance,
            "optimiser_policy": findings.policy.to_record(),
            "multipliers": findings.forcing._asdict(),
        }

    def _overview(self) -> pd.DataFrame:
        rows = [(f"shadow price: {name}", price) for name, price in self.shadow_prices.items()]
        prices = [pd.DataFrame(rows, columns=["quantity", "value"])] if rows else []
        return pd.concat([super()._overview(), *prices, self.check._rows()], ignore_index=True)


def solution_from(problem: Problem, optima: list[Verified], tolerance: float, report_all: bool) -> Solution:
    best = optima[0]
    forcing = _forcing(best)
    costs = distinct_costs(optima, tolerance)
    notes = caveats(best, tolerance, problem.time_unit)
    if report_all and len(costs) > 1:
        listed = ", ".join(f"{cost:.6g}" for cost in costs)
        notes.append(f"the starts reached {len(costs)} different local optima, with costs {listed}; this is the best")
    findings = _Findings(best.check, shadow_prices(best), costs, notes, tolerance, forcing, best.run.policy)
    return Solution(problem, best.policy, findings, None if slacks(best.run.model).any() else best.run)


def _forcing(optimum: Verified) -> Forcing:
    mesh, multipliers = optimum.iterate.mesh, optimum.iterate.multipliers
    assert multipliers
    times, binds = mesh.times(mesh.rule.points), multipliers.instants.any(axis=1)
    lone = optimum.run.model.schedule.instants[binds]
    return Forcing(
        np.append(times, lone),
        np.append(np.repeat(mesh.middles, times.shape[1]), lone),
        np.vstack([multipliers.ceilings.reshape(times.size, -1), multipliers.instants[binds]]),
        multipliers.objectives,
        multipliers.overall,
        multipliers.totals,
    )


def shadow_prices(optimum: Verified) -> dict[str, float]:
    model, multipliers = optimum.run.model, optimum.iterate.multipliers
    assert multipliers
    masses = _forcing(optimum).masses.sum(axis=0)
    prices = dict(zip(model.path.names, model.path.sign * masses[: len(model.path.names)]))
    prices |= zip(model.overall.names, model.overall.sign * multipliers.overall)
    return {
        name: float(-model.sense * prices[name]) for name in model.equations.constraints if not name.startswith(IMPLIED)
    }


def distinct_costs(optima: list[Verified], tolerance: float) -> list[float]:
    costs: list[float] = []
    for cost in (optimum.run.model.sense * optimum.run.objective for optimum in optima):
        if not costs or abs(cost - costs[-1]) > 30 * tolerance * abs(cost):
            costs.append(cost)
    return costs


def restored_solution(problem: Problem, policy: Policy, content: dict[str, Any]) -> Solution:
    forcing = Forcing(**{key: np.array(value, float) for key, value in content["multipliers"].items()})
    found = {key: content[key] for key in ("shadow_prices", "local_optima", "warnings", "tolerance")}
    found["policy"] = Policy.from_record(content["optimiser_policy"])
    return Solution(problem, policy, _Findings(check=Check(**content["check"]), forcing=forcing, **found))

"""The best policy of any problem: which search it needs, and its result in the problem's own terms."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from epicontrol._control.interrupts import interruptible
from epicontrol._control.policies.by_simulation import Simulations
from epicontrol._control.policies.by_solving import Solves, last_in_order, on_decisions_alone
from epicontrol._control.policies.curves import as_curves, as_written, optimal_curves
from epicontrol._control.policies.decisions import searched_optima
from epicontrol._control.policies.held_decisions import timing_decisions
from epicontrol._control.policies.ranges import Ranges
from epicontrol._control.search.out_of_time import Unfinished
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._deadline import OutOfTime, until
from epicontrol._errors import ProblemError, located
from epicontrol._problem.equations import Control, Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import names_in
from epicontrol._problem.rewriting import decided, dependents
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.trajectory import with_decisions

_FEW = 3  # decisions, whose whole range can be sampled
_FURTHER_STARTS = 3  # in place of that, where they are solved for together with the controls


class Plan(NamedTuple):
    policy: Policy  # the controls and decisions of the problem as it was written
    optima: list[Optimum]  # of the problem as it was solved, best first


@interruptible()
def best_plan(equations: Equations, settings: Settings, starts: int = 1, guess: Any = None) -> Plan:
    with until(settings.deadline):
        if is_simulated(equations):
            ranges = Ranges(equations, list(equations.decisions))
            optima = _searched(equations, Simulations(equations, ranges), ranges, settings, starts, guess)
        elif timing := timing_decisions(equations):
            ranges, solve = Ranges(equations, timing), partial(_solved_at, timing, settings)
            solves = Solves(equations, ranges, on_decisions_alone(equations, timing), solve)
            optima = _searched(equations, solves, ranges, settings, starts, guess)
        else:
            further = _FURTHER_STARTS * (0 < len(equations.decisions) <= _FEW)
            optima = optimal_curves(equations, settings, starts + further, guess)
    return Plan(as_written(equations, optima[0].run), optima)


def _solved_at(timing: list[str], settings: Settings, equations: Equations) -> list[Optimum]:
    settings.report("solving at " + ", ".join(f"{name} = {equations.values[name]:.6g}" for name in timing))
    return optimal_curves(equations, replace(settings, report=lambda _: None), 1, None)


def _searched(
    equations: Equations, landscape: Simulations | Solves, ranges: Ranges, settings: Settings, starts: int, guess: Any
) -> list[Optimum]:
    with located("guess"):
        first = with_decisions(equations, guess).values
    try:
        return searched_optima(equations, landscape, ranges, settings, starts, first)
    except OutOfTime:
        raise Unfinished(landscape.best and landscape.best[1]) from None


def is_simulated(equations: Equations) -> bool:
    """Whether there are only decisions to choose, and of a kind that a search over simulations suits."""
    triggered = [name for name, event in equations.events.items() if event.when]
    free = [name for name, c in equations.controls.items() if not _is_pinned(equations, c)]
    if triggered and free:
        raise ProblemError(
            f"events.{triggered[0]}: solve cannot take a triggered event together with a free control, such as "
            f"'{free[0]}'; choose its thresholds and sizes by [decisions] alone"
        )
    return not free and bool(triggered or 0 < len(equations.decisions) <= _FEW or timing_decisions(equations))


def _is_pinned(equations: Equations, control: Control) -> bool:
    if not (control.min and control.max):
        return False
    moving = dependents(equations.decisions, equations.parameters).intersection(
        names_in(control.min) + names_in(control.max)
    )
    return (
        control.min == control.max
        or not moving
        and to_number(control.min, equations.values) == to_number(control.max, equations.values)
    )


def as_solved_for(equations: Equations, policy: Policy) -> Equations:
    """The equations that the optima of `best_plan` belong to, before any slacks."""
    if is_simulated(equations):
        return decided(equations, policy.decisions)
    timing = timing_decisions(equations)
    curves = as_curves(decided(equations, {name: policy.decisions[name] for name in timing}))
    return last_in_order(curves, on_decisions_alone(equations, timing)) if timing else curves

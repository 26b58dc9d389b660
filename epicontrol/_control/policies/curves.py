"""A problem whose times are settled, rewritten as one of control curves alone, and solved."""

from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol._control.delays.optimise import optima_with_delays
from epicontrol._control.levels.search import optima_with_levels
from epicontrol._control.optimise import find_optima
from epicontrol._control.policies.held_decisions import timing_decisions, with_held_decisions
from epicontrol._control.policies.ramps import optima_with_jumps
from epicontrol._control.policies.rate_policies import controls_of, guess_of_rates
from epicontrol._control.policies.rates import with_rates
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._problem.equations import Equations
from epicontrol._problem.rewriting import has_delays
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run


def as_curves(equations: Equations) -> Equations:
    """The decisions that move jumps keep the values that they have."""
    timing = timing_decisions(equations)
    return with_rates(with_held_decisions(equations, [name for name in equations.decisions if name not in timing]))


def optimal_curves(equations: Equations, settings: Settings, starts: int, guess: Any) -> list[Optimum]:
    """The verified optima of `as_curves(equations)`, best first."""

    def solve_smooth(smooth: Equations, settings: Settings, starts: int, guess: Any) -> list[Optimum]:
        def solve_from(variant: Equations, first: Any) -> list[Optimum]:
            return (optima_with_delays if has_delays(variant) else find_optima)(variant, settings, starts, first)

        return optima_with_jumps(equations, smooth, settings, solve_from, guess)

    curves = as_curves(equations)
    first = guess_of_rates(equations, curves, guess)
    if any(control.levels for control in curves.controls.values()):
        return optima_with_levels(curves, settings, starts, first, solve_smooth)
    return solve_smooth(curves, settings, starts, first)


def as_written(equations: Equations, run: Run) -> Policy:
    """The controls and decisions of `equations`, from a run of the problem as it was rewritten."""
    model, first = run.model, run.policy.at(np.zeros(1))[0]
    values = model.equations.values | dict(zip(model.controls, first.tolist()))
    return replace(controls_of(equations, run), decisions={name: values[name] for name in equations.decisions})

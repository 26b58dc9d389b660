"""Jumps of a control that has become a state. With `fall` alone, say, it may still rise at once.

Its rate would then be infinite, so that is bounded: first gently, which is exact if the optimum does not jump and is
easier to solve, and then steeply. The difference between the two shows what true jumps could still gain.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol._control.policies.rates import rate_name
from epicontrol._control.preparation.reformulation import slacks
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._errors import InfeasibleError, SolveError
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import number
from epicontrol._simulation.replay import NamedPolicy

# Of the horizon: the time to cross the control's range. Steeper ramps are not found reliably.
_GENTLE, _STEEP = 1e-2, 1e-3
_REACHED = 0.9  # of such a bound on the rate


def optima_with_jumps(
    written: Equations,
    rewritten: Equations,
    settings: Settings,
    solve: Callable[[Equations, Any], list[Optimum]],
    guess: Any,
) -> list[Optimum]:
    """`solve` takes a variant of `rewritten` and a guess."""
    if not (widths := _widths(written, rewritten)):
        return solve(rewritten, guess)
    try:
        gentle = solve(_bounded(rewritten, widths, _GENTLE), guess)
    except InfeasibleError:
        return _noted(solve(_bounded(rewritten, widths, _STEEP), guess), rewritten, widths, _STEEP, None)
    if not _jumping(gentle[0], rewritten, widths):
        return gentle
    model = gentle[0].run.model
    guess = NamedPolicy(gentle[0].policy, np.array(model.controls)[~slacks(model)].tolist())
    settings.report("a control jumps; making its ramp steeper")
    try:
        steep = solve(_bounded(rewritten, widths, _STEEP), guess)
    except SolveError:
        return _noted(gentle, rewritten, widths, _GENTLE, None)
    gain = (gentle[0].run.objective - steep[0].run.objective) / steep[0].candidate.cost_size
    if gain < -settings.tolerance:
        return _noted(gentle, rewritten, widths, _GENTLE, None)
    # The loss is at worst in proportion to a ramp's length.
    left = gain * _STEEP / (_GENTLE - _STEEP)
    return steep if left <= settings.tolerance else _noted(steep, rewritten, widths, _STEEP, left)


def _widths(written: Equations, rewritten: Equations) -> dict[str, float]:
    """The range of each control whose rate lacks a bound."""
    return {
        name: to_number(control.max, written.values) - to_number(control.min, written.values)
        for name, control in written.controls.items()
        if control.min and control.max and rate_name(name) in rewritten.controls and not (control.rise and control.fall)
    }


def _bounded(equations: Equations, widths: dict[str, float], share: float) -> Equations:
    controls, time = dict(equations.controls), share * to_number(equations.horizon[1], equations.values)
    for name, width in widths.items():
        rate = controls[rate_name(name)]
        controls[rate_name(name)] = rate._replace(
            min=rate.min or number(-width / time), max=rate.max or number(width / time)
        )
    return replace(equations, controls=controls)


def _jumping(optimum: Optimum, equations: Equations, widths: dict[str, float]) -> list[str]:
    """The controls whose rates reach a bound that `equations` do not have."""
    model, found = optimum.run.model, []
    for name in widths:
        place, rate = model.controls.index(rate_name(name)), equations.controls[rate_name(name)]
        values = optimum.run.samples.u[:, place]
        falls, rises = values.min() < _REACHED * model.lower[place], values.max() > _REACHED * model.upper[place]
        found += [name] if falls and not rate.min or rises and not rate.max else []
    return found


def _noted(
    optima: list[Optimum], equations: Equations, widths: dict[str, float], share: float, gain: float | None
) -> list[Optimum]:
    best = optima[0]
    if not (names := _jumping(best, equations, widths)):
        return optima
    note = (
        f"control '{names[0]}' would jump, and is given a ramp that crosses its range in "
        f"{share * best.run.model.schedule.horizon:.3g} instead; a true jump may gain "
        + ("a little" if gain is None else f"up to {gain:.1g}")
        + " of the cost. Give it both `rise` and `fall`, or a `hold`, for an exact answer"
    )
    return [best._replace(notes=(*best.notes, note)), *optima[1:]]

"""A model under a policy, as differential equations over one piece of that policy.

Their integration shares nothing with collocation but the equations, which is what makes it a check of the solver.
"""

import casadi as ca
import numpy as np

from epicontrol._integration.ode import Ode, Piece, Start
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, column

ORDER = 10  # the most coefficients that a piece of a policy may have


class Integrator:
    """Integrates the states, then the integrals and any `extra` values. Time runs from 0 within each piece."""

    def __init__(self, model: Model, extra: ca.SX | None = None, extra_rates: ca.SX | None = None) -> None:
        self.model = model
        controls, integrals = len(model.controls), model.integrands.numel()
        elapsed, origin, centre, radius = (ca.SX.sym(name) for name in ("elapsed", "origin", "centre", "radius"))
        coefficients = [ca.SX.sym("coefficient", controls) for _ in range(ORDER)]
        lower, upper = ca.SX.sym("lower", controls), ca.SX.sym("upper", controls)
        u = _polynomial(coefficients, (origin + elapsed - centre) / radius)
        # The lagged inputs have polynomials of their own, over a span of their own.
        span, lagged = ca.SX.sym("span", 2), [ca.SX.sym("lagged", len(model.lags)) for _ in range(ORDER)]
        fixed = model.constants[: model.constants.numel() - len(model.lags)]
        past = _polynomial(lagged, (2 * (origin + elapsed) - span[0] - span[1]) / (span[1] - span[0]))
        values, rates = ([], []) if extra is None else ([extra], [extra_rates])
        at_time = column([origin + elapsed, ca.fmin(ca.fmax(u, lower), upper)])
        rate = ca.substitute(
            column([model.rate, model.integrands, *rates]),
            column([model.t, model.u, model.x, model.lagged]),
            column([at_time, model.x_present, past]),
        )
        y = column([model.x, ca.SX.sym("integral", integrals), *values])
        settings = [origin, centre, radius, lower, upper, fixed, *[span, *lagged] * bool(model.lags), *coefficients]
        self.positive = model.positive | model.infected
        self.ode = Ode(elapsed, y, settings, rate, self.positive | model.negative)

    def advance(self, start: Start, elapsed: Array, settings: Array, rtol: float, sizes: Array) -> Piece:
        """The solution at `elapsed`. `sizes` are the largest magnitudes so far, a guide to tolerances."""
        longest = self.model.schedule.longest_step(elapsed[-1]) if self.model.can_pulse else np.inf
        return self.ode.advance(start, elapsed, settings, rtol, sizes, longest)


def _polynomial(coefficients: list[ca.SX], variable: ca.SX) -> ca.SX:
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * variable + coefficient
    return value

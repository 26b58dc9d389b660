"""Adaptive integration over one smooth piece, by LSODA, which switches to BDF when the model is stiff.

It shares nothing with collocation but the equations, which is what makes it a check of the solver.
"""

import itertools
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import ODEintWarning, odeint, solve_ivp

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, InPlace, column

Rate = Callable[..., Array]
ORDER = 10  # the most coefficients that a piece of a policy may have


class Breakdown(Exception):
    """The integration stopped; the arguments are the last time and state that it tried."""


def lsoda(rate: Rate, start: Array, times: Array, **options: object) -> Array | None:
    """The solution at `times`, which start at 0, or None on failure."""
    with warnings.catch_warnings(action="error", category=ODEintWarning):
        try:
            values = odeint(rate, start, times, tcrit=times[-1:], **options)
        except ODEintWarning:
            return None
    return values if np.isfinite(values).all() else None


class Integrator:
    """Integrates the states, then the integrals and any `extra` values. Time runs from 0 within each piece."""

    def __init__(self, model: Model, extra: ca.SX | None = None, extra_rates: ca.SX | None = None) -> None:
        self.model = model
        controls, integrals = len(model.controls), model.integrands.numel()
        elapsed, origin, centre, radius = (ca.SX.sym(name) for name in ("elapsed", "origin", "centre", "radius"))
        coefficients = [ca.SX.sym("coefficient", controls) for _ in range(ORDER)]
        lower, upper = ca.SX.sym("lower", controls), ca.SX.sym("upper", controls)
        u = coefficients[-1]
        for coefficient in reversed(coefficients[:-1]):
            u = u * ((origin + elapsed - centre) / radius) + coefficient
        values, rates = ([], []) if extra is None else ([extra], [extra_rates])
        at_time = column([origin + elapsed, ca.fmin(ca.fmax(u, lower), upper)])
        self._rate = ca.substitute(
            column([model.rate, model.integrands, *rates]),
            column([model.t, model.u, model.x]),
            column([at_time, model.awake]),
        )
        self._y = column([model.x, ca.SX.sym("integral", integrals), *values])
        self._inputs = [elapsed, self._y, origin, centre, radius, lower, upper, model.inputs[-1], *coefficients]
        self._derivative = InPlace(self._inputs, self._rate)
        self._first_setting = 1 + self._y.numel()

    @cached_property
    def _jacobian(self) -> InPlace:
        return InPlace(self._inputs, ca.jacobian(self._rate, self._y))

    def advance(self, start: Array, elapsed: Array, settings: Array, rtol: float, sizes: Array) -> Array:
        """The solution at `elapsed`. `sizes` are the largest magnitudes so far, a guide to tolerances."""
        function, first = self._derivative, self._first_setting
        argument, result, run = function.argument, function.result, function.run
        argument[first:] = 0
        argument[first : first + len(settings)] = settings

        def rate(y: Array, t: float) -> Array:
            argument[0] = t
            argument[1:first] = y
            run()
            return result

        def jacobian(y: Array, t: float) -> Array:
            rate(y, t)
            self._jacobian.argument[:] = argument
            self._jacobian.run()
            # A root has an infinite slope at zero, but any finite matrix serves Newton's iteration.
            return np.nan_to_num(self._jacobian.result, posinf=0, neginf=0).reshape(len(y), len(y))

        # A smooth pulse leaves no jump to break at; only a limit on the step finds it.
        longest = self.model.schedule.horizon / 2000 if self.model.varies_in_time else 0.0
        options = {"Dfun": jacobian, "rtol": rtol, "hmax": longest}
        atol = self._tolerances(start, np.abs(rate(start, elapsed[-1] / 2)) * elapsed[-1], sizes, rtol)
        values = lsoda(rate, start, elapsed, atol=atol, mxstep=3_000, **options)
        if values is None:
            values = self._second_try(rate, start, elapsed, atol, sizes, options)
        return values

    def _second_try(
        self, rate: Rate, start: Array, elapsed: Array, atol: Array, sizes: Array, options: dict[str, Any]
    ) -> Array:
        """Give up relative accuracy, which is out of reach where a value sets off abruptly from zero."""
        rtol, count = options["rtol"], len(self.model.states)
        changes = [np.abs(rate(start, t)) * elapsed[-1] for t in np.linspace(0, elapsed[-1], 33)]
        rough = np.maximum(1e-9 * np.nan_to_num(np.max(changes, axis=0), posinf=0), 1e-9 * sizes.max() + 1e-100)
        rough[count:] = 1e300
        first_pass = lsoda(rate, start, elapsed, atol=rough, mxstep=20_000, **options | {"rtol": 1e-6})
        if first_pass is not None:
            atol = np.maximum(atol, 1e-3 * rtol * np.abs(first_pass).max(axis=0))
            # An integrand that hovers at zero is all rounding; then short steps stand in for its error control.
            unwatched = {"atol": np.where(np.arange(len(start)) < count, atol, 1e300), "hmax": elapsed[-1] / 2000}
            for choice in ({"atol": atol}, unwatched):
                if (values := lsoda(rate, start, elapsed, mxstep=10_000, **options | choice)) is not None:
                    return values
        return _implicit(rate, start, elapsed, np.maximum(atol, 1e-6 * rtol * sizes), options)

    def _tolerances(self, start: Array, change: Array, sizes: Array, rtol: float) -> Array:
        """Positive states are followed in relative terms however small, since they may grow again."""
        count = len(self.model.states)
        x, change = start[:count], np.nan_to_num(change, posinf=0)
        smallest = np.abs(x[x != 0]).min(initial=1.0)
        atol = 1e-2 * rtol * np.maximum(sizes, 1e-3 * change)
        atol[:count] = np.where(atol[:count] > 0, atol[:count], 1e-2 * rtol * smallest)
        atol[:count] = np.where(self.model.positive & (x > 0), 1e-60 * x, atol[:count])
        atol[count:] = np.where(atol[count:] > 0, atol[count:], 1e-40)
        return np.maximum(atol, 1e-290)


def _implicit(rate: Rate, start: Array, elapsed: Array, atol: Array, options: dict[str, Any]) -> Array:
    """BDF throughout: slow, but LSODA can overlook stiffness. If this fails too, it shows where."""
    last, calls = (0.0, start), itertools.count()

    def watched(t: float, y: Array) -> Array:
        nonlocal last
        value, last = rate(y, t).copy(), (t, y.copy())
        if not (np.abs(value) < 1e100).all() or next(calls) > 200_000:
            raise Breakdown(*last)
        return value

    steps = {"rtol": max(options["rtol"], 1e-10), "atol": np.maximum(atol, 1e-100), "max_step": elapsed[-1] / 200}
    with np.errstate(all="ignore"):
        result = solve_ivp(
            watched, elapsed[[0, -1]], start, "BDF", elapsed, jac=lambda t, y: options["Dfun"](y, t), **steps
        )
    if not result.success:
        raise Breakdown(*last)
    return result.y.T

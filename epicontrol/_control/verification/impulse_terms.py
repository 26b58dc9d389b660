"""How the costates and sensitivities jump at an event.

Across x⁺ = g(x⁻) the costate is λ⁻ = λ⁺ ∂g/∂x. Where a trigger c(x, t) = 0 sets the time, a change of the state moves
that time by -δc / (dc/dt), and so gains what delaying the event gains.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled, Points, column
from epicontrol._simulation.events import Firing


class ImpulseTerms:
    """`gradient` is with respect to the states, then the parameters, given which controls follow their bounds."""

    def __init__(self, model: Model, gradient: Callable[[ca.SX], ca.SX], follows: ca.SX) -> None:
        self._count, costates = len(model.states), ca.SX.sym("costate", len(model.states))
        value = ca.dot(costates, model.impulses.after)
        inputs = [*model.inputs, follows, model.impulses.flags, costates]
        self._across = Compiled(inputs, [gradient(value), ca.gradient(value, model.t)])
        surfaces = model.switching_surfaces
        speeds = ca.jacobian(surfaces, model.t) + ca.jacobian(surfaces, model.x) @ model.rate
        self._surfaces = model.compile(surfaces, speeds, ca.jacobian(surfaces, column([model.x, model.shift])))

    def before(self, firings: list[Firing], point: Points, follows: Array, state: Array) -> tuple[Array, float]:
        """The costates and sensitivities before the firings of one instant, and what their results gain in time."""
        drift = 0.0
        for firing in reversed(firings):
            inputs = point._replace(x=firing.before[None])
            gradient, in_time = self._across.once(*inputs, follows, firing.flags * 1.0, state[: self._count])
            state = gradient + np.append(np.zeros(self._count), state[self._count :])
            drift += in_time[0]
        return state, drift

    def time_slopes(self, point: Points) -> Array:
        """How the states and parameters move the time of the trigger that is crossed at this point."""
        values, speeds, slopes = self._surfaces.once(*point)
        with np.errstate(all="ignore"):
            crossed = np.nan_to_num(np.abs(values / speeds), nan=np.inf).argmin()
        return np.asarray(-slopes.reshape(len(values), -1)[crossed] / speeds[crossed])

"""What the cost gains when a parameter moves a jump of the problem, or its end.

Delaying a jump by dt trades the Hamiltonian after it for the one before: dJ = (H⁻ - H⁺) dt. A constraint that binds
just there moves along, and adds its multiplier times its own change in time.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled, Points, involves
from epicontrol._simulation.moving_jumps import Regime, regimes

_FEASIBLE = 1e-6  # the relative excess over a constraint that the best control of a regime may have


class Jump(NamedTuple):
    sides: Points  # just before and just after
    costates: Array  # [side, state]; they differ where a constraint binds
    masses: Array  # the multipliers of the path constraints and peaks at this time
    drift: float  # those times the constraints' change in time at fixed states


class JumpTerms:
    """`model` has every parameter free, and `hamiltonian` is a function of its inputs and the costates."""

    def __init__(self, model: Model, hamiltonian: Compiled) -> None:
        self.model, self._hamiltonian = model, hamiltonian
        self._path = model.compile(model.path_and_peaks, model.rate)

    def at_end(self, jump: Jump, speeds: Array, explicit: float) -> Array:
        """`explicit` is the derivative of the final terms with respect to time."""
        return (self._hamiltonian_at(jump, 0) + explicit + jump.drift) * speeds

    def of_delay(self, jump: Jump) -> float:
        return self._hamiltonian_at(jump, 0) - self._hamiltonian_at(jump, 1) + jump.drift

    def at(self, jump: Jump, has_event: bool) -> Array:
        """NaN for a parameter that draws an event apart from another jump, since their order can change the result."""
        speeds = self.model.schedule.speeds_at(jump.sides.t[0, 0])
        terms = self.of_delay(jump) * speeds[0]
        if has_event:
            return np.where(np.ptp(speeds, axis=0) > 0, np.nan, terms)
        for parameter in np.flatnonzero(np.ptp(speeds, axis=0)):
            change = 1.0 * (np.arange(speeds.shape[1]) == parameter)
            # Where the events act on one another the cost has a corner; this is the mean of its two slopes.
            terms[parameter] = (self._drawn_apart(jump, change) - self._drawn_apart(jump, -change)) / 2
        return terms

    def _hamiltonian_at(self, jump: Jump, side: int) -> float:
        return float(self._hamiltonian(*jump.sides, jump.costates)[0][side, 0])

    def _drawn_apart(self, jump: Jump, change: Array) -> float:
        stretches = regimes(self.model, jump.sides.t[0, 0], change, jump.sides.u)
        binding = self._binding_time(jump, stretches)
        gain = jump.drift * binding
        for regime in stretches:
            hamiltonian = self._least_hamiltonian(jump, regime, jump.costates[int(regime.start >= binding)])
            gain += (hamiltonian - self._hamiltonian_at(jump, regime.side)) * (regime.stop - regime.start)
        return gain

    def _binding_time(self, jump: Jump, stretches: list[Regime]) -> float:
        """The event that a binding constraint stays with: the one at which it steps, or else turns."""
        t, x, u, constants = jump.sides
        controls = np.vstack([u[:1], *(regime.controls for regime in stretches), u[1:]])
        constants = np.vstack([constants[:1], *(regime.constants for regime in stretches), constants[1:]])
        values, rates = self._path(t[:1], x[:1], controls, constants)
        steps = np.abs(np.diff(values @ jump.masses))
        if steps.max() <= _FEASIBLE * (np.abs(values) @ np.abs(jump.masses)).max():
            steps = np.abs(np.diff(rates @ (jump.costates[0] - jump.costates[1])))
        return [stretches[0].start, *(regime.stop for regime in stretches)][steps.argmax()]

    def _least_hamiltonian(self, jump: Jump, regime: Regime, costates: Array) -> float:
        """The Hamiltonian of a regime, with the controls that are free in it at their best."""
        model, point = self.model, (jump.sides.t[:1], jump.sides.x[:1])
        is_held = np.array([window.hold > 0 for window in model.schedule.windows], bool)
        free = regime.is_open & ~is_held & (model.lower < model.upper)
        is_mixed = np.append(involves(model.path.excess, model.u), np.zeros(model.peaks.numel(), bool))
        sizes = np.abs(jump.sides.u).max(axis=0)[free]
        sizes = np.where(sizes > 0, sizes, np.minimum((model.upper - model.lower)[free], 1.0))

        def inputs(scaled: Array) -> tuple[Array, ...]:
            controls = regime.controls.copy()
            controls[free] = scaled * sizes
            return *point, controls, regime.constants

        def hamiltonian(scaled: Array) -> float:
            return float(self._hamiltonian.once(*inputs(scaled), costates)[0][0])

        first = regime.controls[free] / sizes
        if not free.any():
            return hamiltonian(first)
        lower, upper = model.lower[free] / sizes, model.upper[free] / sizes
        tried = [first, np.clip(first - 1, lower, upper), np.clip(first + 1, lower, upper)]
        unit = np.ptp([hamiltonian(scaled) for scaled in tried]) or 1.0
        room = np.abs([self._path.once(*inputs(scaled))[0][is_mixed] for scaled in tried]).max(axis=0) + 1e-300
        limits = {"type": "ineq", "fun": lambda scaled: -self._path.once(*inputs(scaled))[0][is_mixed] / room}
        best = minimize(
            lambda scaled: (hamiltonian(scaled) - hamiltonian(first)) / unit,
            first,
            method="SLSQP",
            bounds=list(zip(lower, upper)),
            constraints=[limits] * bool(is_mixed.any()),
            tol=1e-10,
        )
        return hamiltonian(best.x if best.success else first)


def drift_of(model: Model) -> Compiled:
    """The weighted limits' change in time at fixed states, from the model's inputs, the weights and du/dt."""
    limits = model.path_and_peaks
    masses, slopes = ca.SX.sym("mass", limits.numel()), ca.SX.sym("slope", len(model.controls))
    weighted = ca.dot(masses, limits)
    drift = ca.gradient(weighted, model.t) + ca.dot(ca.gradient(weighted, model.u), slopes)
    return Compiled([*model.inputs, masses, slopes], [drift])

"""Runs that are read at the times of the data: precise ones, and rough ones for a search."""

import numpy as np

from epicontrol._errors import ModelError
from epicontrol._integration.methods import Steps
from epicontrol._integration.ode import Piece, Start
from epicontrol._model.pointwise import Array, Points
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.moving_jumps import regimes
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import FIRST_STEP, ROUGH, Accuracy, Run

# Tight, since the optimiser compares nearly equal deviances; with few samples, since only the data's times are read.
PRECISE = Accuracy(1e-10, 100, 2)
_ROUGH_RTOL = 1e-7
# Of the smallest initial state: a rough run follows nothing below this, which saves it the long decays.
_ROUGH_ATOL = 1e-12
# An absolute tolerance that leaves the derivatives to the steps that suit the states.
_UNWATCHED = 1e100
# Between two samples. Values that need more are far from any data, and are given up.
_ROUGH_STEPS = 1000
# A rough run has at least this many samples, so that those steps suffice for sparse data too.
_ROUGH_SAMPLES = 16
# Its steps are this many times as long as those that a simulation takes for fear of a pulse.
_ROUGH_STRIDE = 20


class SampledRun(Run):
    """The wanted times are among its samples, which saves integrating again."""

    def __init__(
        self, integrator: Integrator, policy: Policy, wanted: Array, accuracy: Accuracy, most_edges: float = np.inf
    ) -> None:
        self._wanted, self._most_edges = wanted, most_edges
        super().__init__(integrator, policy, accuracy)
        self.require_nonnegative()

    def _cut_at(self, times: Array) -> None:
        super()._cut_at(times)
        if len(self.edges) > self._most_edges:
            raise ModelError("a rough run restarts too often")

    def _sample_times(self, left: float, right: float, least: int) -> Array:
        is_inside = (self._wanted > left + FIRST_STEP * (right - left)) & (self._wanted < right)
        return np.union1d(self._own_times(left, right, least), self._wanted[is_inside])

    def _own_times(self, left: float, right: float, least: int) -> Array:
        return super()._sample_times(left, right, least)


class SensitiveRun(SampledRun):
    """After the states and integrals come their derivatives with respect to the free parameters."""

    _accuracy = PRECISE

    def __init__(self, integrator: Integrator, policy: Policy, initial: Array, wanted: Array) -> None:
        self._initial = initial
        super().__init__(integrator, policy, wanted, self._accuracy)

    def _first_values(self) -> Array:
        return np.concatenate([super()._first_values(), self._initial])

    def _carried_over(self, piece: int, result: Piece) -> Start:
        """Where a parameter moves a jump, the derivatives jump by the difference of the rates."""
        edge, values = self.edges[piece + 1], result.end.values
        if result.regrew:
            raise ModelError(
                f"before t = {edge:.6g} a state falls below the range of numbers and then grows again, which the "
                "derivatives of a fit cannot follow; add a small inflow to it"
            )
        speeds = self.model.schedule.speeds_at(edge)
        if not speeds.any() or piece + 2 == len(self.edges):
            return result.end
        sides = self.points_of(np.full(2, edge), np.array([piece, piece + 1]), np.tile(values, (2, 1)))
        if (speeds == speeds[0]).all():
            jump = np.outer(speeds[0], np.subtract(*self._rates(sides)))
        else:  # where coinciding jumps act on one another the prediction has a corner; this is the mean of its slopes
            changes = np.eye(speeds.shape[1])
            jump = np.array([self._gain(sides, change) - self._gain(sides, -change) for change in changes]) / 2
        return result.end._replace(values=values + np.append(np.zeros(jump.shape[1]), jump))

    def _gain(self, sides: Points, change: Array) -> Array:
        """What the states and integrals gain at a jump, per unit of this change of the parameters."""
        rates = self._rates(sides)
        gain = np.zeros(rates.shape[1])
        for regime in regimes(self.model, sides.t[0, 0], change, sides.u):
            own = self._rates(Points(sides.t[0], sides.x[0], regime.controls, regime.constants))[0]
            gain += (own - rates[regime.side]) * (regime.stop - regime.start)
        return gain

    def _rates(self, points: Points) -> Array:
        instant = self.model.at(*points)
        return np.hstack([instant.rates, instant.integrands])


class RoughRun(SensitiveRun):
    """Several times as quick: one try for each piece, with none of the care for troughs, pulses and empty states."""

    _accuracy = ROUGH

    def _first_edges(self) -> Array:
        return self.policy.edges

    def _first_sizes(self) -> Array:
        return np.abs(self._first_values())

    def _own_times(self, left: float, right: float, least: int) -> Array:
        return np.linspace(left, right, 2 + int(_ROUGH_SAMPLES * (right - left) / self.policy.end))

    def _restarts_within(self, piece: int, times: Array, values: Array) -> bool:
        return False

    def _advance(self, piece: int, times: Array, start: Start | None = None) -> Piece:
        model, first, elapsed = self.model, self._starts[piece].values, times - times[0]
        atol = np.full(len(first), _UNWATCHED)
        atol[: -len(self._initial)] = _ROUGH_ATOL * np.abs(model.x0[model.x0 != 0]).min(initial=1.0)
        longest = _ROUGH_STRIDE * model.schedule.longest_step(elapsed[-1]) if model.can_pulse else np.inf
        settings = self._settings(piece, times[0], self.policy.coefficients[self._policy_pieces[piece]])
        course = self.integrator.ode.attempt(first, elapsed, settings, Steps(_ROUGH_RTOL, atol, longest, _ROUGH_STEPS))
        if not course.is_done:
            raise ModelError("a rough run failed")
        return Piece(course, Start.of(course.values[-1]))

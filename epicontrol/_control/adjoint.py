"""Costates and sensitivities, by integrating the adjoint equations backward along the verified run.

The optimiser's own costates are accurate only where they matter to the cost; these are accurate everywhere.
"""

from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.interpolate import CubicSpline

from epicontrol._control.jump_terms import Jump, JumpTerms, drift_of
from epicontrol._errors import SolveError
from epicontrol._integration.methods import Steps, lsoda
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled, InPlace, column
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import piece_at
from epicontrol._simulation.run import Points, Run

_SAME_TIME = 1e-11  # of the horizon: a collocation point this close to an edge is on it
_PULSE_STEPS = 2  # of the forward run's longest steps in one of these, which are dearer
_AT_BOUND = 1e-6  # a free end this close to its min or max moves with it


class Forcing(NamedTuple):
    """The optimiser's multipliers, which drive the adjoint equations."""

    times: Array  # of the collocation points
    phases: Array  # for each, a time inside its interval
    masses: Array  # [point, ceiling]
    objectives: Array
    overall: Array
    totals: Array


class Adjoint:
    """`model` has every parameter free. The state is the costates followed by the sensitivities so far."""

    def __init__(self, model: Model, run: Run, forcing: Forcing, grid: Array) -> None:
        self.model, self.run, self.forcing, self.grid = model, run, forcing, grid
        self._compile()
        size = abs(run.objective) or 1.0
        parameters = np.abs(list(model.equations.values.values()))
        self._atol = 1e-11 * size / np.concatenate([np.where(v > 0, v, 1.0) for v in (run.sizes, parameters)])
        self._kicks = self._impulses()
        self._output = np.zeros((len(grid), len(model.states)))
        state = self._sweep()
        self.costates = self._output + self._smoothing()
        self.sensitivities = state[len(model.states) :] + self._direct_effects(state[: len(model.states)])

    def _compile(self) -> None:
        model, count = self.model, len(self.model.controls)
        costates, masses = (ca.SX.sym("costate", len(model.states)), ca.SX.sym("mass", self.forcing.masses.shape[1]))
        running, final, _ = map(ca.DM, model.split_totals(self.forcing.totals))
        # A control that sits on its min, max or off moves with it when that depends on a parameter.
        follows = ca.SX.sym("follows", 3 * count)
        slopes = ca.vertcat(*(ca.jacobian(setting, model.shift) for setting in model.control_settings))
        moves = ca.repmat(ca.DM.eye(count), 1, 3) @ ca.diag(follows) @ slopes

        def gradient(value: ca.SX) -> ca.SX:
            through_bounds = moves.T @ ca.gradient(value, model.u)
            return column([ca.gradient(value, model.x), ca.gradient(value, model.shift) + through_bounds])

        hamiltonian = ca.dot(running, model.integrands) + ca.dot(costates, model.rate)
        terminal, ceilings = (ca.dot(final, model.finals), ca.dot(masses, column([model.path.excess, model.peaks])))
        self._rate = InPlace(Compiled([*model.inputs, follows, costates], [gradient(hamiltonian)]))
        self._jump_terms = JumpTerms(model, Compiled([*model.inputs, costates], [hamiltonian]))
        self._drift = drift_of(model)
        self._terminal = Compiled([*model.inputs, follows], [gradient(terminal), ca.gradient(terminal, model.t)])
        self._ceilings = Compiled([*model.inputs, follows, masses], [gradient(ceilings)])

    def _inputs(self, times: Array, phases: Array) -> Points:
        points = self.run.at(times, piece_at(self.run.edges, phases))
        return points._replace(constants=self.model.schedule.constants(phases))

    def _follows(self, u: Array, phases: Array) -> Array:
        model = self.model
        closed = ~model.schedule.is_open(phases) | (model.lower == model.upper)
        near = 1e-6 * np.abs(self.run.samples.u).max(axis=0)
        return np.concatenate(
            [(u <= model.lower + near) & ~closed, (u >= model.upper - near) & ~closed, closed], axis=-1
        )

    def _impulses(self) -> dict[float, Array]:
        """The jump of the state at each time where a constraint binds."""
        forcing, kicks = self.forcing, dict[float, Array]()
        chosen = (np.abs(forcing.masses) > 1e-9 * np.abs(forcing.masses).max(axis=0, initial=0)).any(axis=1)
        if chosen.any():
            inputs = self._inputs(forcing.times[chosen], forcing.phases[chosen])
            jumps = self._ceilings(*inputs, self._follows(inputs[2], forcing.phases[chosen]), forcing.masses[chosen])[0]
            for time, jump in zip(forcing.times[chosen], jumps):
                time = self._snapped(time)
                kicks[time] = kicks.get(time, 0) + jump
        return kicks

    def _snapped(self, time: float) -> float:
        nearest = self.run.edges[np.abs(self.run.edges - time).argmin()]
        return float(nearest if abs(nearest - time) < _SAME_TIME * self.run.policy.end else time)

    def _sweep(self) -> Array:
        run, edges, count = self.run, self.run.edges, len(self.model.states)
        phases = midpoints(edges)
        inputs = self._inputs(edges[-1:], phases[-1:])
        state, explicit = self._terminal.once(*inputs, self._follows(inputs[2], phases[-1:]))
        kicks = np.array(sorted(self._kicks))
        for piece in reversed(range(len(phases))):
            left, right = edges[piece : piece + 2]
            before = state + self._kicks.get(right, 0)
            before[count:] += self._moving_edge(right, phases[piece : piece + 2], before, state, explicit[0])
            state = before
            state = self._across(
                piece, state, np.concatenate([[left], kicks[(kicks > left) & (kicks < right)], [right]])
            )
        self._output[self.grid >= run.policy.end] = (
            self._terminal.once(*inputs, 0.0)[0][:count] + self._kicks.get(edges[-1], state * 0)[:count]
        )
        return state + self._kicks.get(0.0, 0)

    def _moving_edge(self, time: float, phases: Array, before: Array, after: Array, explicit: float) -> Array | float:
        """What each parameter adds by moving this edge. `phases` lie on its two sides, or before the end."""
        schedule, count, is_end = self.model.schedule, len(self.model.states), len(phases) == 1
        ends = schedule.ends[np.abs(schedule.ends[:, 0] - time) < _AT_BOUND * time, 1:]
        speeds = ends if is_end else schedule.speeds_at(time)
        if not speeds.any():
            return 0.0
        sides = self._inputs(np.full(len(phases), time), phases)
        jump = Jump(sides, np.array([before, after])[: len(phases), :count], *self._binding_at(time))
        if is_end:
            return self._jump_terms.at_end(jump, speeds[np.abs(speeds).sum(axis=1).argmax()], explicit)
        return self._jump_terms.at(jump)

    def _binding_at(self, time: float) -> tuple[Array, float]:
        """The multipliers at an edge, and the change in time of what they weigh."""
        forcing, policy = self.forcing, self.run.policy
        chosen = np.abs(forcing.times - time) < _SAME_TIME * policy.end
        times, phases, masses = forcing.times[chosen], forcing.phases[chosen], forcing.masses[chosen]
        if not masses.any():
            return masses.sum(axis=0), 0.0
        drifts = self._drift(*self._inputs(times, phases), masses, policy.slopes(times, policy.piece_at(phases)))
        return masses.sum(axis=0), float(drifts[0].sum())

    def _across(self, piece: int, state: Array, stops: Array) -> Array:
        """Integrate backward over one piece, stopping for each impulse inside it."""
        count, function = len(self.model.states), self._rate
        times = stops[0] + (stops[-1] - stops[0]) * np.linspace(0, 1, 2 * (self.run.pieces == piece).sum()) ** 1.5
        phases = np.full(len(times), (stops[0] + stops[-1]) / 2)
        _, x, _, constants = self._inputs(times, phases)
        course, policy = CubicSpline(times - stops[0], x), self.run.policy
        own, steps = policy.piece_at(phases[:1]), Steps(1e-8, self._atol, most=100_000)
        if self.model.varies_in_time:
            steps = steps._replace(longest=_PULSE_STEPS * self.model.schedule.longest_step(stops[-1] - stops[0]))

        def rate(start: float, elapsed: float, y: Array) -> Array:
            time = np.array([start - elapsed])
            u = policy.at(time, own)[0]
            follows = self._follows(u, phases[0]) if self.model.has_movable_bounds else np.zeros(3 * len(u))
            function.argument[:] = np.concatenate(
                [time, course(time[0] - stops[0]), u, constants[0], follows, y[:count]]
            )
            function.run()
            return np.nan_to_num(function.result, posinf=0, neginf=0)

        for left, right in zip(stops[-2::-1], stops[:0:-1]):
            rows = np.flatnonzero((self.grid >= left) & (self.grid < right))[::-1]
            elapsed = np.concatenate([[0], np.maximum(right - self.grid[rows], 1e-9 * (right - left)), [right - left]])
            backward = lsoda(partial(rate, right), state, elapsed, steps)
            if not backward.is_done:
                raise SolveError(f"the costates cannot be integrated near t = {right:.6g}")
            values = backward.values
            self._output[rows] = values[1:-1, :count]
            state = values[-1] + (self._kicks[left] if left > stops[0] else 0)
        return state

    def _smoothing(self) -> Array:
        """Spread each impulse over the time its point stands for, so that a smooth costate is no staircase."""
        count, points = len(self.model.states), np.unique([self._snapped(t) for t in self.forcing.times])
        if not self._kicks:
            return np.zeros(self._output.shape)
        jumps = np.array([self._kicks.get(time, np.zeros(count))[:count] for time in points])
        # What exceeds both neighbours' jumps is a true jump of the costate, and stays one.
        borders = np.concatenate([points[:1], midpoints(points), points[-1:]])
        density = np.pad(np.abs(jumps) / np.diff(borders)[:, None], ((1, 1), (0, 0)))
        smooth = np.minimum(np.abs(jumps), 2 * np.maximum(density[:-2], density[2:]) * np.diff(borders)[:, None])
        running = np.pad(np.cumsum(np.sign(jumps) * smooth, axis=0), ((1, 0), (0, 0)))
        passed = np.searchsorted(points[:-1], self.grid, side="right")
        return running[passed] - np.column_stack([np.interp(self.grid, borders, own) for own in running.T])

    def _direct_effects(self, initial_costates: Array) -> Array:
        """Through the initial state, and through parameters that stand outside the integrals."""
        model, forcing = self.model, self.forcing
        outer = ca.dot(ca.DM(forcing.objectives), model.objectives) + ca.dot(
            ca.DM(forcing.overall), model.overall.excess
        )
        total = outer + ca.dot(ca.DM(initial_costates), model.initial)
        function = Compiled([model.totals, model.constants], [ca.gradient(total, model.shift)])
        return function.once(self.run.totals, model.schedule.constants(np.zeros(1)))[0]

"""Costates and sensitivities, by integrating the adjoint equations backward along the verified run.

The optimiser's own costates are accurate only where they matter to the cost; these are accurate everywhere.
"""

from functools import partial

import casadi as ca
import numpy as np
from scipy.interpolate import CubicSpline

from epicontrol._control.verification.candidate import Multipliers
from epicontrol._control.verification.impulse_terms import ImpulseTerms
from epicontrol._control.verification.jump_terms import Jump, JumpTerms, drift_of
from epicontrol._errors import SolveError
from epicontrol._integration.methods import Steps, lsoda
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled, InPlace, Points, column
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.events import Firing
from epicontrol._simulation.policy import piece_at
from epicontrol._simulation.run import Run

_SAME_TIME = 1e-11  # of the horizon: a collocation point this close to an edge is on it
_PULSE_STEPS = 2  # of the forward run's longest steps in one of these, which are dearer
_AT_BOUND = 1e-6  # relative: a control or a free end this close to its min or max moves with it
_RTOL, _ATOL = 1e-8, 1e-11  # the multipliers that drive the equations are no more accurate than this
_MOST_STEPS = 100_000
_INACTIVE = 1e-9  # of a constraint's largest multiplier: a smaller one is what the barrier leaves
_FIRST_STEP = 1e-9  # of a stretch: LSODA cannot take a shorter first step
_CLUSTERING = 1.5  # the power that crowds the states' samples toward the start of a piece, where transients are


class Adjoint:
    """`model` has every parameter free. The state is the costates followed by the sensitivities so far."""

    def __init__(self, model: Model, run: Run, multipliers: Multipliers, grid: Array) -> None:
        self.model, self.run, self.multipliers, self.grid = model, run, multipliers, grid
        self._compile()
        size = abs(run.objective) or 1.0
        parameters = np.abs(list(model.equations.values.values()))
        self._atol = _ATOL * size / np.concatenate([np.where(v > 0, v, 1.0) for v in (run.sizes, parameters)])
        self._firings: dict[float, list[Firing]] = {}
        for firing in run.events.fired:
            self._firings.setdefault(firing.time, []).append(firing)
        self._jumps, self._after_events = self._costate_jumps()
        self._final_jumps = self._jumps_of_finals()
        self._output = np.zeros((len(grid), len(model.states)))
        state = self._sweep()
        self.costates = self._output + self._smoothing()
        self.sensitivities = state[len(model.states) :] + self._direct_effects(state[: len(model.states)])

    def _compile(self) -> None:
        model, count = self.model, len(self.model.controls)
        costates, masses = (
            ca.SX.sym("costate", len(model.states)),
            ca.SX.sym("mass", self.multipliers.masses.shape[1]),
        )
        running, final, _ = map(ca.DM, model.split_totals(self.multipliers.totals))
        # A control that sits on its min, max or off moves with it when that depends on a parameter.
        follows = ca.SX.sym("follows", 3 * count)
        slopes = ca.vertcat(*(ca.jacobian(setting, model.shift) for setting in model.control_settings))
        moves = ca.repmat(ca.DM.eye(count), 1, 3) @ ca.diag(follows) @ slopes

        def gradient(value: ca.SX) -> ca.SX:
            through_bounds = moves.T @ ca.gradient(value, model.u)
            return column([ca.gradient(value, model.x), ca.gradient(value, model.shift) + through_bounds])

        hamiltonian = ca.dot(running, model.integrands) + ca.dot(costates, model.rate)
        is_last = self._reads_at_end * 1.0
        weights = ca.SX.sym("weight", model.finals.numel())
        terminal, path = (ca.dot(final * ca.DM(is_last), model.finals), ca.dot(masses, model.path_and_peaks))
        self._rate = InPlace(Compiled([*model.inputs, follows, costates], [gradient(hamiltonian)]))
        self._jump_terms = JumpTerms(model, Compiled([*model.inputs, costates], [hamiltonian]))
        self._drift = drift_of(model)
        self._terminal = Compiled([*model.inputs, follows], [gradient(terminal), ca.gradient(terminal, model.t)])
        self._path = Compiled([*model.inputs, follows, masses], [gradient(path)])
        timed = ca.dot(weights, model.finals)
        self._timed = Compiled([*model.inputs, follows, weights], [gradient(timed), ca.gradient(timed, model.t)])
        self._impulse_terms = ImpulseTerms(model, gradient, follows)

    @property
    def _reads_at_end(self) -> Array:
        return self.model.schedule.final_times >= self.run.policy.end * (1 - _SAME_TIME)

    def _jumps_of_finals(self) -> dict[float, list[Array]]:
        """At each time before the end at which values are read: the jump of the state, and their change in time."""
        edges, found = self.run.edges, {}
        weights = self.model.split_totals(self.multipliers.totals).finals * ~self._reads_at_end
        pieces = np.searchsorted(midpoints(edges), self.model.schedule.final_times)
        for piece in np.unique(pieces[~self._reads_at_end]):
            phases = midpoints(edges)[piece : piece + 1]
            inputs = self._inputs(edges[piece : piece + 1], phases)
            found[edges[piece]] = self._timed.once(
                *inputs, self._follows(inputs.u, phases), weights * (pieces == piece)
            )
        return found

    def _inputs(self, times: Array, phases: Array) -> Points:
        points = self.run.at(times, piece_at(self.run.edges, phases))
        return points._replace(constants=self.model.schedule.constants(phases))

    def _follows(self, u: Array, phases: Array) -> Array:
        model = self.model
        closed = ~model.schedule.is_open(phases) | (model.lower == model.upper)
        near = _AT_BOUND * np.abs(self.run.samples.u).max(axis=0)
        return np.concatenate(
            [(u <= model.lower + near) & ~closed, (u >= model.upper - near) & ~closed, closed], axis=-1
        )

    def _costate_jumps(self) -> tuple[dict[float, Array], dict[float, Array]]:
        """The jump of the state at each time where a constraint binds, and apart from them those just after events."""
        multipliers, found, after = self.multipliers, dict[float, Array](), dict[float, Array]()
        chosen = (np.abs(multipliers.masses) > _INACTIVE * np.abs(multipliers.masses).max(axis=0, initial=0)).any(
            axis=1
        )
        if chosen.any():
            inputs = self._inputs(multipliers.times[chosen], multipliers.phases[chosen])
            jumps = self._path(
                *inputs, self._follows(inputs[2], multipliers.phases[chosen]), multipliers.masses[chosen]
            )[0]
            for time, phase, jump in zip(multipliers.times[chosen], multipliers.phases[chosen], jumps):
                time = self._snapped(time)
                own = after if time in self._firings and phase >= time else found
                own[time] = own.get(time, 0) + jump
        return found, after

    def _snapped(self, time: float) -> float:
        nearest = self.run.edges[np.abs(self.run.edges - time).argmin()]
        return float(nearest if abs(nearest - time) < _SAME_TIME * self.run.policy.end else time)

    def _sweep(self) -> Array:
        run, edges, count = self.run, self.run.edges, len(self.model.states)
        phases = midpoints(edges)
        inputs = self._inputs(edges[-1:], phases[-1:])
        state, explicit = self._terminal.once(*inputs, self._follows(inputs[2], phases[-1:]))
        jump_times = np.array(sorted(self._jumps))
        for piece in reversed(range(len(phases))):
            left, right = edges[piece : piece + 2]
            state = self._over_edge(right, phases[piece : piece + 2], state, explicit[0])
            state = self._across(
                piece, state, np.concatenate([[left], jump_times[(jump_times > left) & (jump_times < right)], [right]])
            )
        self._output[self.grid >= run.policy.end] = (
            self._terminal.once(*inputs, 0.0)[0][:count] + self._jumps.get(edges[-1], state * 0)[:count]
        )
        return self._before_events(0.0, phases[:1], state)[0] + self._jumps.get(0.0, 0)

    def _before_events(self, time: float, phases: Array, state: Array) -> tuple[Array, float]:
        """Backward over the values that are read at an edge and the events there, with what they gain in time."""
        jump, drift = self._final_jumps.get(time, (0.0, [0.0]))
        state = state + jump + self._after_events.get(time, 0)
        if time not in self._firings:
            return state, drift[0]
        point = self._inputs(np.array([time]), phases)
        state, own = self._impulse_terms.before(self._firings[time], point, self._follows(point.u, phases), state)
        return state, drift[0] + own

    def _over_edge(self, time: float, phases: Array, after: Array, explicit: float) -> Array:
        """The state just before an edge. `phases` lie on its two sides, or before the end."""
        count, is_end = len(self.model.states), len(phases) == 1
        before, drift = self._before_events(time, phases[-1:], after)
        before = before + self._jumps.get(time, 0)
        speeds = self._end_speeds() if is_end else self.model.schedule.speeds_at(time)
        is_located = time in self._firings and self._firings[time][0].is_located
        if not speeds.any() and not is_located:
            return before
        sides, (masses, of_limits) = self._inputs(np.full(len(phases), time), phases), self._binding_at(time)
        jump = Jump(sides, np.array([before, after])[: len(phases), :count], masses, drift + of_limits)
        if is_located:
            slopes = self._impulse_terms.time_slopes(Points(*(part[:1] for part in sides)))
            return before + self._jump_terms.of_delay(jump) * slopes
        if is_end:
            before[count:] += self._jump_terms.at_end(jump, speeds[np.abs(speeds).sum(axis=1).argmax()], explicit)
        else:
            before[count:] += self._jump_terms.at(jump, time in self._firings or time in self._final_jumps)
        return before

    def _end_speeds(self) -> Array:
        """The end moves with the min or max of the horizon, or with a jump, if it rests on one."""
        schedule, end = self.model.schedule, self.run.policy.end
        bounds, jumps = (
            events[np.abs(events[:, 0] - end) < _AT_BOUND * end, 1:] for events in (schedule.ends, schedule.events)
        )
        return bounds if len(bounds) else jumps

    def _binding_at(self, time: float) -> tuple[Array, float]:
        """The multipliers at an edge, and the change in time of what they weigh."""
        multipliers, policy = self.multipliers, self.run.policy
        chosen = np.abs(multipliers.times - time) < _SAME_TIME * policy.end
        times, phases, masses = multipliers.times[chosen], multipliers.phases[chosen], multipliers.masses[chosen]
        if not masses.any():
            return masses.sum(axis=0), 0.0
        drifts = self._drift(*self._inputs(times, phases), masses, policy.slopes(times, policy.piece_at(phases)))
        return masses.sum(axis=0), float(drifts[0].sum())

    def _across(self, piece: int, state: Array, stops: Array) -> Array:
        """Integrate backward over one piece, stopping for each jump inside it."""
        count, function = len(self.model.states), self._rate
        times = (
            stops[0] + (stops[-1] - stops[0]) * np.linspace(0, 1, 2 * (self.run.pieces == piece).sum()) ** _CLUSTERING
        )
        phases = np.full(len(times), (stops[0] + stops[-1]) / 2)
        _, x, _, constants = self._inputs(times, phases)
        course, policy = CubicSpline(times - stops[0], x), self.run.policy
        own, steps = policy.piece_at(phases[:1]), Steps(_RTOL, self._atol, most=_MOST_STEPS)
        if self.model.can_pulse:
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
            elapsed = np.concatenate(
                [[0], np.maximum(right - self.grid[rows], _FIRST_STEP * (right - left)), [right - left]]
            )
            backward = lsoda(partial(rate, right), np.nan_to_num(state), elapsed, steps)
            if not backward.is_done:
                raise SolveError(f"the costates cannot be integrated near t = {right:.6g}")
            values = backward.values + 0 * state  # a sensitivity that does not exist stays NaN
            self._output[rows] = values[1:-1, :count]
            state = values[-1] + (self._jumps[left] if left > stops[0] else 0)
        return state

    def _smoothing(self) -> Array:
        """Spread each jump over the time its point stands for, so that a smooth costate is no staircase."""
        count, points = len(self.model.states), np.unique([self._snapped(t) for t in self.multipliers.times])
        if not self._jumps:
            return np.zeros(self._output.shape)
        jumps = np.array([self._jumps.get(time, np.zeros(count))[:count] for time in points])
        return smoothing(points, jumps, self.grid)

    def _direct_effects(self, initial_costates: Array) -> Array:
        """Through the initial state, and through parameters that stand outside the integrals."""
        model, multipliers = self.model, self.multipliers
        outer = ca.dot(ca.DM(multipliers.objectives), model.objectives) + ca.dot(
            ca.DM(multipliers.overall), model.overall.excess
        )
        total = outer + ca.dot(ca.DM(initial_costates), model.initial)
        function = Compiled([model.totals, model.constants], [ca.gradient(total, model.shift)])
        return function.once(self.run.totals, model.schedule.constants(np.zeros(1)))[0]


def smoothing(points: Array, jumps: Array, grid: Array) -> Array:
    """What to add on the grid to costates that take these jumps, [point, state], backward in time."""
    # What exceeds both neighbours' jumps is a true jump of the costate, and stays one.
    borders = np.concatenate([points[:1], midpoints(points), points[-1:]])
    density = np.pad(np.abs(jumps) / np.diff(borders)[:, None], ((1, 1), (0, 0)))
    smooth = np.minimum(np.abs(jumps), 2 * np.maximum(density[:-2], density[2:]) * np.diff(borders)[:, None])
    running = np.pad(np.cumsum(np.sign(jumps) * smooth, axis=0), ((1, 0), (0, 0)))
    passed = np.searchsorted(points[:-1], grid, side="right")
    return running[passed] - np.column_stack([np.interp(grid, borders, own) for own in running.T])

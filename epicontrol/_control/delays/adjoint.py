"""Costates and sensitivities of an optimum with delays.

A state acts now, and again after each of its delays, so the adjoint equation reads its own future:

    -λ′(t) = ∂H/∂x (t) + Σ ∂H/∂x(· - τ) (t + τ),   the sum over the delays with t + τ before the end.

It is linear, and is solved backward along the verified run by Radau steps, none longer than a state's delay.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from epicontrol._control.delays.differences import by_differences, needs_differences
from epicontrol._control.delays.system import Times
from epicontrol._control.transcription.radau import lagrange, radau
from epicontrol._control.verification.adjoint import smoothing
from epicontrol._control.verification.candidate import Multipliers
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled, Points, column, used_by
from epicontrol._model.schedule import merged, midpoints
from epicontrol._simulation.events import Firing
from epicontrol._simulation.policy import piece_at
from epicontrol._simulation.run import Run

_RULE = radau(3)  # of fifth order, on steps no longer than those of the grid
_SAME_TIME = 1e-11  # of the horizon: a time this close to an edge is on it
_INACTIVE = 1e-9  # of a constraint's largest multiplier: a smaller one is what the barrier leaves
_BEFORE, _AFTER = 0, 1  # the events at an edge


class DelayAdjoint:
    """As `Adjoint`: `model` has every parameter free, and `costates` has a row for each time of the grid.

    Gradients are with respect to the states, then the delayed values, then the parameters.
    """

    def __init__(self, model: Model, run: Run, multipliers: Multipliers, grid: Array) -> None:
        self.model, self._run, self._multipliers = model, run, multipliers
        self._count, self._varying = len(model.states), len(model.states) + len(model.lags)
        self._unknowns = column([model.x, model.lagged, model.shift])
        # [delay, lag, state]: which state each delayed value is, if any
        sources = np.array([[lag.source == name for name in model.states] for lag in model.lags], float)
        self._delays = np.unique(np.array(model.schedule.delays)[sources.any(axis=1)])
        self._sources = sources * (np.array(model.schedule.delays) == self._delays[:, None])[..., None]
        masses = np.abs(multipliers.masses)
        self._binds = (masses > _INACTIVE * masses.max(axis=0, initial=0)).any(axis=1)
        self._edges = self._steps(grid)
        self._jumps = np.zeros((len(self._edges), 2, self._count))  # [edge, side of its events, state]
        self._early, self._explicit = np.zeros(self._count), np.zeros(len(model.free))
        smoothed = self._add_constraints(grid)
        self._add_finals()
        self.costates = self._sweep()[self._edge_at(grid)] + smoothed
        if located := [firing.time for firing in run.events.fired if firing.is_located]:
            self.costates[grid < located[-1]] = np.nan  # they would have to follow the trigger's time and its images

    def _steps(self, grid: Array) -> Array:
        """They break wherever the costates jump, and wherever what they read of their future does."""
        model, run = self.model, self._run
        jumps = np.append(run.edges, self._multipliers.times[self._binds])
        is_read = used_by(column([model.path_and_peaks, model.finals, model.impulses.after]), model.lagged)
        for delays in (np.unique(np.array(model.schedule.delays)[is_read]), self._delays):
            jumps = merged(np.subtract.outer(jumps, np.append(0, delays)).ravel(), run.policy.end)
        return merged(np.append(jumps, grid), run.policy.end)

    def _edge_at(self, times: Array) -> Array:
        return np.searchsorted(midpoints(self._edges), times)

    def _inputs(self, times: Array, phases: Array) -> Points:
        pieces = piece_at(self._run.edges, Times.toward(times, phases, self._edges[-1]).phases)
        points, lags = self._run.at(times, pieces), len(self.model.lags)
        constants = self.model.schedule.constants(phases)
        constants[:, -lags:] = points.constants[:, -lags:]
        return points._replace(constants=constants)

    def _weighted(self, values: ca.SX, *further: ca.SX) -> Compiled:
        """The gradient of a weighted sum, from the model's inputs, any further ones, and the weights."""
        weights = ca.SX.sym("weight", values.numel())
        return Compiled([*self.model.inputs, *further, weights], [ca.gradient(ca.dot(weights, values), self._unknowns)])

    def _add_constraints(self, grid: Array) -> Array:
        """Gives what turns the staircase of their jumps into the smooth costates that it stands for."""
        multipliers, found = self._multipliers, np.zeros((len(grid), self._count))
        times, phases, masses = (part[self._binds] for part in multipliers[:3])
        if not times.size:
            return found
        gradients = self._weighted(self.model.path_and_peaks)(*self._inputs(times, phases), masses)[0]
        self._add_jumps(times, phases >= times, gradients)
        points = merged(multipliers.times, self._edges[-1])
        sums = np.zeros((len(points), gradients.shape[1]))
        np.add.at(sums, np.searchsorted(midpoints(points), times), gradients)
        return sum((smoothing(points, jumps, grid + delay) for delay, jumps in self._by_delay(sums)), found)

    def _by_delay(self, gradients: Array) -> list[tuple[float, Array]]:
        """Their parts for the present states, and for the states at each delay."""
        own, of_lags, _ = np.split(gradients, [self._count, self._varying], axis=1)
        return list(zip([0.0, *self._delays], [own, *(of_lags @ self._sources)]))

    def _add_finals(self) -> None:
        model, edges = self.model, self._run.edges
        if weights := list(model.split_totals(self._multipliers.totals).finals):
            places = np.searchsorted(midpoints(edges), model.schedule.final_times)
            times, phases = edges[places], midpoints(edges)[places.clip(max=len(edges) - 2)]
            gradients = self._weighted(model.finals)(*self._inputs(times, phases), np.diag(weights))[0]
            self._add_jumps(times, phases >= times, gradients)

    def _add_jumps(self, times: Array, is_after: Array, gradients: Array) -> None:
        """What is read at single instants makes the costates jump there, or as much earlier as it was delayed."""
        self._explicit += gradients[:, self._varying :].sum(axis=0)
        sides, end = np.where(is_after, _AFTER, _BEFORE), self._edges[-1]
        for delay, jumps in self._by_delay(gradients):
            is_early = times - delay < np.where(is_after, -_SAME_TIME, _SAME_TIME) * end
            self._early += jumps[is_early].sum(axis=0)
            np.add.at(self._jumps, (self._edge_at(times - delay), sides), jumps * ~is_early[:, None])

    def _sweep(self) -> Array:
        """The costates just after each edge, and just before the end."""
        model, edges, count = self.model, self._edges, self._count
        times = edges[1:, None] - np.diff(edges)[:, None] * _RULE.nodes
        points = self._inputs(times.ravel(), np.repeat(midpoints(edges), len(_RULE.nodes)))
        running = ca.dot(ca.DM(model.split_totals(self._multipliers.totals).integrals), model.integrands)
        linearised = model.compile(ca.jacobian(column([model.rate, running]), column([model.x, model.lagged])))
        at_nodes, of_lags = np.zeros((*times.shape, count)), np.zeros((*times.shape, len(model.lags)))
        later, bases = self._later(times)
        found, state = np.zeros((len(edges), count)), self._jumps[-1].sum(axis=0)
        found[-1], slope = state, np.kron(_RULE.derivative[:, 1:], np.eye(count))
        for step in reversed(range(len(times))):
            rows, length = slice(step * times.shape[1], (step + 1) * times.shape[1]), edges[step + 1] - edges[step]
            jacobians = np.nan_to_num(linearised(*(part[rows] for part in points))[0], posinf=0, neginf=0)
            jacobians = jacobians.reshape(times.shape[1], count + 1, -1)
            future = np.einsum("dnp,dnpl,dls->ns", bases[:, step], of_lags[later[:, step]], self._sources)
            matrix, forcing = slope.copy(), length * (jacobians[:, -1, :count] + future)
            for node, jacobian in enumerate(jacobians):
                matrix[node * count :, node * count :][:count, :count] -= length * jacobian[:-1, :count].T
            at_nodes[step].flat = np.linalg.solve(matrix, (forcing - np.outer(_RULE.derivative[:, 0], state)).ravel())
            of_lags[step] = (
                np.einsum("ns,nsl->nl", at_nodes[step], jacobians[:, :-1, count:]) + jacobians[:, -1, count:]
            )
            found[step] = at_nodes[step, -1]
            state = self._before_events(step, found[step] + self._jumps[step, _AFTER]) + self._jumps[step, _BEFORE]
        weights = np.outer(np.diff(edges), _RULE.weights)
        self._add_integrals(points, at_nodes, weights, running)
        for delay, sources in zip(self._delays, self._sources):
            self._early += np.einsum("kn,knl->l", weights * (midpoints(edges) < delay)[:, None], of_lags) @ sources
        # A state without a history of its own has its initial value there.
        self._initial = state + self._early * [name not in model.equations.history for name in model.states]
        return found

    def _later(self, times: Array) -> tuple[Array, Array]:
        """[delay, step, node]: the step one delay later; and the weights of that step's nodes, to read it there."""
        edges, delays = self._edges, self._delays[:, None, None]
        phases = Times.toward(times, midpoints(edges)[:, None], edges[-1]).phases + delays
        steps = piece_at(edges, phases)
        fractions = ((edges[steps + 1] - times - delays) / np.diff(edges)[steps]).clip(0, 1)
        return steps, lagrange(_RULE.nodes, fractions) * (phases < edges[-1])[..., None]

    def _before_events(self, edge: int, state: Array) -> Array:
        times, phases = self._edges[edge : edge + 1], midpoints(self._edges[edge : edge + 2])
        for firing in reversed(self._firings.get(edge, [])):
            point = self._inputs(times, phases)._replace(x=firing.before[None])
            gradient = self._through_events(*point, firing.flags * 1.0, state)[0]
            state, gradient[0, : self._count] = gradient[0, : self._count].copy(), 0
            self._add_jumps(times, np.ones(1, bool), gradient)
        return state

    @cached_property
    def _firings(self) -> dict[int, list[Firing]]:
        found: dict[int, list[Firing]] = {}
        for firing in self._run.events.fired:
            found.setdefault(int(self._edge_at(np.array(firing.time))), []).append(firing)
        return found

    @cached_property
    def _through_events(self) -> Compiled:
        return self._weighted(self.model.impulses.after, self.model.impulses.flags)

    def _add_integrals(self, points: Points, costates: Array, weights: Array, running: ca.SX) -> None:
        factors = np.concatenate([costates, np.ones((*weights.shape, 1))], axis=-1).reshape(weights.size, -1)
        gradients = self._weighted(column([self.model.rate, running]))(*points, factors)[0][:, self._varying :]
        self._explicit += weights.ravel() @ np.nan_to_num(gradients, posinf=0, neginf=0)

    @cached_property
    def sensitivities(self) -> Array:
        model, run, multipliers = self.model, self._run, self._multipliers
        outer = column([model.objectives, model.overall.excess, model.initial])
        total = ca.dot(ca.DM(np.concatenate([multipliers.objectives, multipliers.overall, self._initial])), outer)
        direct = Compiled([model.totals, model.constants], [ca.gradient(total, model.shift)])
        found = self._explicit + direct.once(run.totals, model.schedule.constants(np.zeros(1)))[0]
        if (places := np.flatnonzero(needs_differences(model))).size:
            found[places] = by_differences(model, run, multipliers, places)
        return found

"""A model with delays as the optimiser sees it: where each delayed value is read, and the kernels that take it."""

import copy
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol._control.preparation.scales import Scales
from epicontrol._control.preparation.system import System
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.kernels import Kernels, PointKernels
from epicontrol._control.transcription.mesh import Mesh
from epicontrol._control.transcription.radau import lagrange
from epicontrol._model.history import History
from epicontrol._model.pointwise import Array, Compiled, Points, column, involves, used_by
from epicontrol._model.schedule import merged, midpoints
from epicontrol._simulation.policy import piece_at

_SAME_EDGE = 1e-9  # of the horizon: a delayed edge this close to another is that edge
_INWARD = 1e-10  # of the horizon: how far into its interval a point looks, to tell the side of a delayed jump


class Times(NamedTuple):
    """Flat arrays. A time's phase is one nearby, on its own side of any jump."""

    times: Array
    phases: Array

    @classmethod
    def of(cls, edges: Array, fractions: Array) -> "Times":
        """These fractions of each interval, in order."""
        times = edges[:-1, None] + np.diff(edges)[:, None] * fractions
        return cls.toward(times.ravel(), np.repeat(midpoints(edges), len(fractions)), edges[-1])

    @classmethod
    def toward(cls, times: Array, middles: Array, end: float) -> "Times":
        """Each on the side where the middle of its interval lies."""
        return cls(times, times + np.clip(middles - times, -_INWARD * end, _INWARD * end))

    def moved(self, by: float) -> "Times":
        return Times(self.times + by, self.phases + by)

    def within(self, mesh: Mesh) -> tuple[Array, Array]:
        """The interval of each, and the fraction of it. Times off the mesh are taken to its ends."""
        intervals = piece_at(mesh.edges, self.phases)
        return intervals, ((self.times - mesh.edges[intervals]) / mesh.lengths[intervals]).clip(0, 1)


class Delay(NamedTuple):
    """All that is read at one distance in the past."""

    length: float
    lags: list[int]  # places among the model's lags
    coordinates: Array  # those that they are made of
    controls: Array


class DelaySystem(System):
    """Its expressions have the delayed values among the model's constants."""

    def __init__(self, scales: Scales, use_logarithms: bool) -> None:
        super().__init__(scales, use_logarithms)
        model, self.history = self.model, History(self.model)
        present = dict(zip([*model.states, *model.controls], ca.vertsplit(column([self._states, model.u]))))
        self.sources = column([present.get(lag.source, 0) for lag in model.lags])
        self._sources = Compiled([self.y, model.u], [self.sources])
        # [lag, control]: which control each delayed value is, if any
        self.control_of = np.array([[lag.source == name for name in model.controls] for lag in model.lags], float)
        lengths, self.delays = np.array(model.schedule.delays), list[Delay]()
        for length in np.unique(lengths):
            lags = np.flatnonzero(lengths == length).tolist()
            used = (np.flatnonzero(used_by(self.sources[lags], symbols)) for symbols in (self.y, model.u))
            self.delays.append(Delay(length, lags, *used))
        self.control_delays = [delay for delay in self.delays if delay.controls.size]
        self.is_mixed |= involves(self.path, model.lagged[np.flatnonzero(self.control_of.any(axis=1)).tolist(), 0])
        self._acts_at_once = used_by(column([self.rate, self.path]), model.u) * 1.0
        # An equality has as many rows as the controls have variables, so it stays with the intervals.
        self.limits_the_past = involves(self.path, model.lagged).any() and not self.is_equality.any()
        everything = model.without_delays(column([self.rate, self.integrands, self.path]))
        self.is_linear = np.array([not used_by(everything, u, order=2)[0] for u in ca.vertsplit(model.u)], bool)

    def cells(self, mesh: Mesh) -> Array:
        """The edges of the mesh's intervals, cut wherever a delayed value passes from one polynomial to the next."""
        edges, end = mesh.edges, mesh.edges[-1]
        images = np.add.outer(np.append(edges, self.history.jumps[:, 0]), [delay.length for delay in self.delays])
        images = merged(images.ravel(), end)
        inside = piece_at(edges, images)
        clearance = np.minimum(images - edges[inside], edges[inside + 1] - images)
        return np.union1d(edges, images[clearance > _SAME_EDGE * end])

    def at_effect(self, mesh: Mesh, amounts: Array) -> Array:
        """[interval, control]: how much of these amounts, one per interval, lies where the control takes effect."""
        running, found = np.append(0, np.cumsum(amounts)), np.outer(amounts, self._acts_at_once)
        for delay in self.control_delays:
            found[:, delay.controls] += np.diff(np.interp(mesh.edges + delay.length, mesh.edges, running))[:, None]
        return found

    def meets_a_limit(self, iterate: Iterate) -> Array:
        """[interval, control]: whether a path constraint is active where the control takes effect."""
        mesh = iterate.mesh
        return self.at_effect(mesh, mesh.lengths * iterate.active.any(axis=1)) > _SAME_EDGE * mesh.edges[-1]

    def given(self, at: Times) -> tuple[Array, Array]:
        """[time, lag]: the delayed values that the history or a series gives, and which those are."""
        model = self.model
        values, is_given = (np.zeros((len(at.times), len(model.lags)), kind) for kind in (float, bool))
        for place, (lag, delay) in enumerate(zip(model.lags, model.schedule.delays)):
            is_given[:, place] = rows = (at.phases < delay) | (lag.source in model.equations.series)
            if rows.any():
                values[rows, place] = self.history.at(lag.source, at.times[rows] - delay, at.phases[rows] - delay)
        return values, is_given

    def points(self, iterate: Iterate, at: Times) -> Points:
        """The inputs of this system's expressions along an iterate."""
        values, is_given = self.given(at)
        for delay in self.delays:
            earlier = self._sources(*self._present(iterate, at.moved(-delay.length)))[0][:, delay.lags]
            values[:, delay.lags] = np.where(is_given[:, delay.lags], values[:, delay.lags], earlier)
        constants = iterate.constants()[at.within(iterate.mesh)[0]]
        constants[:, -values.shape[1] :] = values
        return Points(at.times[:, None], *self._present(iterate, at), constants)

    def _present(self, iterate: Iterate, at: Times) -> tuple[Array, Array]:
        controls = read(iterate.mesh, iterate.controls, at, iterate.mesh.rule.nodes)
        return read(iterate.mesh, iterate.coordinates, at), np.clip(controls, self.model.lower, self.model.upper)


def read(mesh: Mesh, values: Array, at: Times, points: Array | None = None, slope: bool = False) -> Array:
    """The polynomials through `values[interval, point, column]`, or their slopes per interval, at these times."""
    intervals, fractions = at.within(mesh)
    basis = lagrange(mesh.rule.points if points is None else points, fractions, slope)
    return np.einsum("tp,tpc->tc", basis, values[intervals])


class DelayKernels(Kernels):
    """Their variables end with each delay's coordinates and controls, and their constants with `DelaySystem.given`."""

    system: DelaySystem

    def __init__(self, system: DelaySystem) -> None:
        super().__init__(system)
        model, variables = system.model, []
        given, is_given = (ca.SX.sym(name, len(model.lags)) for name in ("given", "is_given"))
        lagged = ca.SX(given)
        for delay in system.delays:
            present = column([system.y[delay.coordinates.tolist(), 0], model.u[delay.controls.tolist(), 0]])
            variables.append(ca.SX.sym("earlier", present.numel()))
            for lag, value in zip(
                delay.lags, ca.vertsplit(ca.substitute(system.sources[delay.lags], present, variables[-1]))
            ):
                lagged[lag] = ca.if_else(is_given[lag], given[lag], value)
        seen = copy.copy(system)
        for name in ("rate", "integrands", "finals", "path", *["after_events"] * bool(model.impulses)):
            setattr(seen, name, ca.substitute(getattr(system, name), model.lagged, lagged))
        seen.inputs = [model.t, system.y, column([model.u, *variables]), column([model.constants, given, is_given])]
        self.on_fixed_mesh = PointKernels(seen, False)

"""One forward run of a model under a policy, with its cost and how well it keeps the constraints."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from epicontrol._errors import ModelError
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.diagnosis import explain_breakdown, explain_negative
from epicontrol._simulation.integrator import Breakdown, Integrator
from epicontrol._simulation.policy import Policy, piece_at


class Accuracy(NamedTuple):
    rtol: float
    samples: int  # over the whole run
    samples_per_piece: int


FULL = Accuracy(1e-11, 1000, 32)
ROUGH = Accuracy(1e-6, 300, 4)


class Points(NamedTuple):
    """The inputs of the model's functions at many times, one row each."""

    t: Array
    x: Array
    u: Array
    constants: Array


class Run:
    """The integration restarts at every jump of the problem and every edge of the policy."""

    def __init__(self, integrator: Integrator, policy: Policy, accuracy: Accuracy = FULL) -> None:
        self.integrator, self.policy, self.accuracy = integrator, policy, accuracy
        self.model = model = integrator.model
        # An early restart gives states that begin at zero a size to be accurate against.
        early = [1e-4 * policy.end] if (model.x0 == 0).any() and policy.edges[1] > 0.05 * policy.end else []
        self.edges = model.schedule.edges(policy.end, np.concatenate([policy.edges, early]))
        middles = midpoints(self.edges)
        self._policy_pieces = policy.piece_at(middles)
        self._constants = model.schedule.constants(middles)
        self._starts = [self._first_values()]
        self._sizes = [np.abs(self._starts[0])]
        self._integrate()

    def _first_values(self) -> Array:
        return np.concatenate([self.model.x0, np.zeros(self.model.integrands.numel())])

    def _carried_over(self, piece: int, values: Array) -> Array:
        """What the next piece starts from, given the values at the end of this one."""
        return values

    def _integrate(self) -> None:
        times, values = [], []
        for piece, (left, right) in enumerate(zip(self.edges, self.edges[1:])):
            count = max(self.accuracy.samples_per_piece, int(self.accuracy.samples * (right - left) / self.policy.end))
            times.append(np.linspace(left, right, count + 1))
            values.append(self._advance(piece, times[-1]))
            self._starts.append(self._carried_over(piece, values[-1][-1]))
            self._sizes.append(np.maximum(self._sizes[-1], np.abs(values[-1]).max(axis=0)))
        self.pieces = np.repeat(np.arange(len(times)), [len(part) for part in times])
        self.times = np.concatenate(times)
        self.samples = self._points(self.times, self.pieces, np.concatenate(values))
        self.integrals = self._starts[-1][len(self.model.states) :]

    def _advance(self, piece: int, times: Array) -> Array:
        policy, own, origin = self.policy, self._policy_pieces[piece], self.edges[piece]
        left, right = policy.edges[own : own + 2]
        timing = [origin, (left + right) / 2, (right - left) / 2]
        settings = np.concatenate(
            [timing, policy.lower, policy.upper, self._constants[piece], policy.coefficients[own].ravel()]
        )
        start, sizes = self._starts[piece], self._sizes[piece]
        try:
            return self.integrator.advance(start, times - origin, settings, self.accuracy.rtol, sizes)
        except Breakdown as stop:
            elapsed, state = stop.args
            point = self._points(np.array([origin + elapsed]), np.array([piece]), state[None])
            raise ModelError(explain_breakdown(self.model, *point)) from None

    def _points(self, times: Array, pieces: Array, values: Array) -> Points:
        controls = self.policy.at(times, self._policy_pieces[pieces])
        return Points(times[:, None], values[:, : len(self.model.states)], controls, self._constants[pieces])

    def values_at(self, times: Array, pieces: Array) -> Array:
        """The states and integrals at any times, integrated anew from the start of their pieces."""
        values = np.empty((len(times), len(self._starts[0])))
        order = np.argsort(pieces, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(pieces[order])) + 1) if len(times) else ():
            piece = pieces[chosen[0]]
            left, right = self.edges[piece : piece + 2]
            # LSODA cannot take a first step as short as rounding.
            wanted = np.where(times[chosen] - left < 1e-13 * (right - left), left, np.minimum(times[chosen], right))
            grid, back = np.unique(np.concatenate([[left, right], wanted]), return_inverse=True)
            values[chosen] = self._advance(piece, grid)[back[2:]]
        return values

    def at(self, times: Array, pieces: Array | None = None) -> Points:
        pieces = piece_at(self.edges, times) if pieces is None else pieces
        return self._points(times, pieces, self.values_at(times, pieces))

    @cached_property
    def instants(self) -> list[Array]:
        """`Model.instant` at the samples."""
        return self.model.instant(*self.samples)

    def highest(self, output: int, entry: int, sign: float = 1.0) -> tuple[float, float]:
        """The time and value of the maximum of one entry of `Model.instant`, between samples too."""
        values = sign * self.instants[output][:, entry]
        if self.accuracy != FULL or not np.isfinite(values).all():
            return float(self.times[values.argmax()]), float(values.max())
        best = int(_humps(values, self.pieces).argmax())
        times, pieces = [], []
        for left in range(max(best - 2, 0), min(best + 2, len(values) - 1)):
            if self.pieces[left] == self.pieces[left + 1]:
                times.append(np.linspace(self.times[left], self.times[left + 1], 257))
                pieces.append(np.full(257, self.pieces[left]))
        close = self.at(np.concatenate(times), np.concatenate(pieces))
        values = _humps(sign * self.model.instant(*close)[output][:, entry], np.arange(len(close.t)) // 257)
        return float(close.t[values.argmax(), 0]), float(values.max())

    @cached_property
    def totals(self) -> Array:
        peaks = [self.highest(3, entry)[1] for entry in range(self.model.peaks.numel())]
        return np.concatenate([self.integrals, self.instants[2][-1], peaks])

    @cached_property
    def outcome(self) -> list[Array]:
        """`Model.outcome` of this run."""
        return self.model.outcome.once(self.totals, self._constants[-1])

    @property
    def objective(self) -> float:
        """The cost, with its sign turned if it is maximised."""
        return float(self.outcome[1].max())

    @property
    def sizes(self) -> Array:
        """The largest magnitude of each state."""
        return self._sizes[-1][: len(self.model.states)]

    def require_nonnegative(self) -> None:
        model, x = self.model, self.samples.x
        negative = (x < -1e-5 * self.sizes - 1e-11 * self.sizes.max()) & model.compartments
        if negative.any():
            row, state = np.argwhere(negative)[0]
            raise ModelError(explain_negative(model, state, *(part[row : row + 1] for part in self.samples)))


def _humps(values: Array, pieces: Array) -> Array:
    """Evenly spaced samples, with each local maximum raised to the top of the parabola through it."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    bend = 2 * here - before - after
    is_top = (here >= before) & (here >= after) & (bend > 0) & (pieces[:-2] == pieces[2:])
    return values + np.pad(np.divide((after - before) ** 2, 8 * bend, out=np.zeros(len(here)), where=is_top), 1)

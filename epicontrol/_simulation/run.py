"""One forward run of a model under a policy, with its cost and how well it keeps the constraints."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epicontrol._errors import ModelError
from epicontrol._integration.ode import Piece, Start
from epicontrol._model.model import Instant, Outcome
from epicontrol._model.pointwise import Array, involves
from epicontrol._model.pulses import SAMPLES, SAMPLES_PER_PIECE, sample_count
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.diagnosis import explain_breakdown, explain_negative
from epicontrol._simulation.extrema import brief_excursions, likely_maxima, vertices
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.policy import Policy, piece_at


class Accuracy(NamedTuple):
    rtol: float
    samples: int  # over the whole run
    samples_per_piece: int


FULL = Accuracy(1e-11, SAMPLES, SAMPLES_PER_PIECE)
ROUGH = Accuracy(1e-6, 300, 4)

_MOST_VALUES = 20_000_000  # kept of a run; beyond that, many short pieces get fewer samples each
_FORESEEN = 1e-3  # of an integral's foreseen size, since the middles of the pieces give it only roughly
_FAR_FALL = 1e-2  # of a state's highest value so far
_EARLY_RESTART, _LONG_PIECE = 1e-4, 0.05  # of the horizon: when to restart, if the first piece is longer than that
FIRST_STEP = 1e-13  # of a piece: LSODA cannot take a first step as short as rounding
_SAME_END = 1e-12  # relative: a time this little past the end is the end
_NEGATIVE, _NEGATIVE_NOISE = 1e-5, 1e-11  # of a state's size, and of the largest: the check's tolerance and rounding
_CLOSE_SAMPLES = 129  # between two samples beside a maximum


class Points(NamedTuple):
    """The inputs of the model's functions at many times, one row each."""

    t: Array
    x: Array
    u: Array
    constants: Array


class Maximum(NamedTuple):
    time: float
    value: float


class Run:
    """The integration restarts at every jump of the problem and every edge of the policy."""

    def __init__(self, integrator: Integrator, policy: Policy, accuracy: Accuracy = FULL) -> None:
        self.integrator, self.policy, self.accuracy = integrator, policy, accuracy
        self.model = integrator.model
        self._cut_at(self._first_edges())
        self._integrate()
        if accuracy != ROUGH and (excursions := self._brief_excursions()).size:
            self._cut_at(np.append(self.edges, excursions))
            self._integrate()

    def _first_values(self) -> Array:
        return np.concatenate([self.model.x0, np.zeros(self.model.integrands.numel())])

    def _first_sizes(self) -> Array:
        """An integral of the controls has a size beforehand. While they are all but off, its rate may be rounding."""
        model, sizes, middles = self.model, np.abs(self._first_values()), midpoints(self.edges)
        rates = model.at(middles[:, None], model.x0, self.policy.at(middles), self._constants).integrands
        areas = np.diff(self.edges) @ np.abs(np.nan_to_num(rates, posinf=0, neginf=0))
        sizes[len(model.states) :][: len(areas)] = _FORESEEN * areas * ~involves(model.integrands, model.x)
        return sizes

    def _carried_over(self, piece: int, result: Piece) -> Start:
        """What the next piece starts from."""
        return result.end

    def _first_edges(self) -> Array:
        # An early restart gives states that begin at zero a size to be accurate against.
        policy = self.policy
        is_needed = (self.model.x0 == 0).any() and policy.edges[1] > _LONG_PIECE * policy.end
        return np.append(policy.edges, _EARLY_RESTART * policy.end) if is_needed else policy.edges

    def _cut_at(self, times: Array) -> None:
        self.edges = self.model.schedule.edges(self.policy.end, times)
        middles = midpoints(self.edges)
        self._policy_pieces = self.policy.piece_at(middles)
        self._constants = self.model.schedule.constants(middles)

    def _brief_excursions(self) -> Array:
        """Times at which a state is briefly past a threshold or a kink. One step could pass over that."""
        if not self.model.switching_surfaces.numel():
            return np.empty(0)
        distances = np.nan_to_num(
            self.model.compile(self.model.switching_surfaces)(*self.samples)[0], posinf=0, neginf=0
        )
        return np.concatenate(
            [brief_excursions(self.times, side, self.pieces) for side in (*distances.T, *-distances.T)]
        )

    def _integrate(self) -> None:
        self._starts = [Start.of(self._first_values())]
        self._sizes = [self._first_sizes()]
        affordable = max(_MOST_VALUES // (len(self.edges) * len(self._sizes[0])), 2)
        least = min(self.accuracy.samples_per_piece, affordable)
        times, values = list[Array](), list[Array]()
        while (piece := len(times)) < len(self.edges) - 1:
            own = self._sample_times(self.edges[piece], self.edges[piece + 1], least)
            result = self._advance(piece, own)
            if self._restarts_within(piece, own, result.course.values):
                continue
            times.append(own)
            values.append(result.course.values)
            self._starts.append(self._carried_over(piece, result))
            self._sizes.append(np.maximum(self._sizes[-1], np.abs(values[-1]).max(axis=0)))
        self.pieces = np.repeat(np.arange(len(times)), [len(part) for part in times])
        self.times = np.concatenate(times)
        self.values = np.concatenate(values)
        self.samples = self.points_of(self.times, self.pieces, self.values)
        self.integrals = self._starts[-1].values[len(self.model.states) :]

    def _sample_times(self, left: float, right: float, least: int) -> Array:
        return np.linspace(left, right, sample_count(right - left, self.policy.end, self.accuracy.samples, least) + 1)

    def _restarts_within(self, piece: int, times: Array, values: Array) -> bool:
        """Cut the piece where a state that was empty is at its highest, if it then falls far.

        A piece follows in relative terms only the states that are positive at its start.
        """
        count = len(self.model.states)
        is_empty = self.integrator.positive & np.isinf(self._starts[piece].logarithms[:count])
        courses = values[:, :count][:, is_empty]
        highest = np.maximum.accumulate(courses)
        fallen = np.argwhere((courses < _FAR_FALL * highest) & (highest > 0))
        if not fallen.size:
            return False
        row, state = fallen[0]
        pieces = len(self.edges)
        self._cut_at(np.append(self.edges, times[courses[:row, state].argmax()]))
        return len(self.edges) > pieces

    def _advance(self, piece: int, times: Array) -> Piece:
        own, origin = self._policy_pieces[piece], self.edges[piece]
        settings = self._settings(piece, origin, self.policy.coefficients[own])
        start, sizes = self._starts[piece], self._sizes[piece]
        result = self.integrator.advance(start, times - origin, settings, self.accuracy.rtol, sizes)
        if not result.course.is_done:
            elapsed, state = result.course.last_tried or (0.0, start.values)
            point = self.points_of(np.array([origin + elapsed]), np.array([piece]), state[None])
            raise ModelError(explain_breakdown(self.model, *point))
        return result

    def _settings(self, piece: int, origin: float, coefficients: Array) -> Array:
        policy = self.policy
        left, right = policy.edges[self._policy_pieces[piece] :][:2]
        timing = [origin, (left + right) / 2, (right - left) / 2]
        return np.concatenate([timing, policy.lower, policy.upper, self._constants[piece], coefficients.ravel()])

    def continued(self, elapsed: Array) -> Array | None:
        """The states after the end, if the controls and the equations stay as they are there. None on a breakdown."""
        settings = self._settings(-1, self.policy.end, self.samples.u[-1])
        course = self.integrator.advance(self._starts[-1], elapsed, settings, ROUGH.rtol, self._sizes[-1]).course
        return course.values[:, : len(self.model.states)] if course.is_done else None

    def points_of(self, times: Array, pieces: Array, values: Array) -> Points:
        controls = self.policy.at(times, self._policy_pieces[pieces])
        return Points(times[:, None], values[:, : len(self.model.states)], controls, self._constants[pieces])

    def values_at(self, times: Array, pieces: Array) -> Array:
        """The states and integrals at any times, integrated anew from the start of their pieces."""
        values = np.empty((len(times), len(self._sizes[0])))
        order = np.argsort(pieces, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(pieces[order])) + 1) if len(times) else ():
            piece = pieces[chosen[0]]
            left, right = self.edges[piece : piece + 2]
            is_at_start = times[chosen] - left < FIRST_STEP * (right - left)
            wanted = np.where(is_at_start, left, np.minimum(times[chosen], right))
            # The samples show the integrator the same troughs as before.
            samples = self.times[slice(*np.searchsorted(self.pieces, [piece, piece + 1]))]
            grid, back = np.unique(np.concatenate([samples, wanted]), return_inverse=True)
            values[chosen] = self._advance(piece, grid).course.values[back[len(samples) :]]
        return values

    def at(self, times: Array, pieces: Array | None = None) -> Points:
        pieces = piece_at(self.edges, times) if pieces is None else pieces
        return self.points_of(times, pieces, self.values_at(times, pieces))

    @cached_property
    def sampled(self) -> Instant:
        """The model's outputs at the samples."""
        return self.model.at(*self.samples)

    def highest_excess(self, constraint: int, sign: float = 1.0) -> Maximum:
        """The maximum of `sign` times a path constraint's excess, between the samples too."""
        return self._highest(lambda instant: sign * instant.excess[:, constraint], constraint)

    def _highest_peak(self, peak: int) -> Maximum:
        return self._highest(lambda instant: instant.peaks[:, peak], len(self.model.path.names) + peak)

    def _highest(self, read: Callable[[Instant], Array], limit: int) -> Maximum:
        times, values = self.times, read(self.sampled)
        if self.accuracy == FULL and np.isfinite(values).all():
            close = self._around(likely_maxima(values, self.pieces))
            stretches = np.arange(len(close.t)) // _CLOSE_SAMPLES
            times, values = vertices(close.t[:, 0], read(self.model.at(*close)), stretches)
        if (lone := self._lone_instants(limit)).t.size:
            times, values = np.append(times, lone.t), np.append(values, read(self.model.at(*lone)))
        return Maximum(float(times[values.argmax()]), float(values.max()))

    def bound_at(self, time: float, constraint: int) -> float:
        """The bound of a path constraint at a time that `highest_excess` gave."""
        lone = self._lone_instants(constraint)
        if time in lone.t:
            return float(self.model.at(*lone).bounds[lone.t[:, 0] == time, constraint][0])
        distances = np.abs(self.times - time)
        nearest = np.flatnonzero(distances == distances.min())  # two at a jump
        return float(self.sampled.bounds[nearest[self.sampled.excess[nearest, constraint].argmax()], constraint])

    def _around(self, samples: Array) -> Points:
        """Close points from each of these samples to its neighbours."""
        left = np.union1d(samples - 1, samples)
        left = left[(left >= 0) & (left < len(self.times) - 1)]
        left = left[self.pieces[left] == self.pieces[left + 1]]
        times = np.linspace(self.times[left], self.times[left + 1], _CLOSE_SAMPLES, axis=1)
        return self.at(times.ravel(), np.repeat(self.pieces[left], _CLOSE_SAMPLES))

    def _lone_instants(self, limit: int) -> Points:
        """The points at which a path constraint, or after those a peak, holds what it holds on neither side."""
        schedule = self.model.schedule
        times = schedule.instants[self.model.binds_at_instants[:, limit]]
        times = times[times <= self.policy.end * (1 + _SAME_END)]
        return self.at(times)._replace(constants=schedule.constants(times))

    @cached_property
    def totals(self) -> Array:
        peaks = [self._highest_peak(entry).value for entry in range(self.model.peaks.numel())]
        return np.concatenate([self.integrals, self.sampled.finals[-1], peaks])

    @cached_property
    def outcome(self) -> Outcome:
        return self.model.outcome(self.totals, self._constants[-1])

    @property
    def objective(self) -> float:
        """The cost, with its sign turned if it is maximised."""
        return float(self.outcome.objectives.max())

    @property
    def sizes(self) -> Array:
        """The largest magnitude of each state."""
        return self._sizes[-1][: len(self.model.states)]

    def require_nonnegative(self) -> None:
        model, x = self.model, self.samples.x
        negative = (x < -_NEGATIVE * self.sizes - _NEGATIVE_NOISE * self.sizes.max()) & model.compartments
        if negative.any():
            row, state = np.argwhere(negative)[0]
            raise ModelError(explain_negative(model, state, *(part[row : row + 1] for part in self.samples)))

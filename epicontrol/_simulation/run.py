"""One forward run of a model under a policy, with its cost and how well it keeps the constraints."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from epicontrol import _limits as limits
from epicontrol._errors import ModelError
from epicontrol._integration.ode import Piece, Start
from epicontrol._model.model import Instant, Outcome
from epicontrol._model.pointwise import Array, Points, involves
from epicontrol._model.pulses import SAMPLES, SAMPLES_PER_PIECE, sample_count
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.diagnosis import explain_breakdown, explain_negative
from epicontrol._simulation.events import Events
from epicontrol._simulation.extrema import brief_excursions, likely_maxima, vertices
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.past import Past
from epicontrol._simulation.policy import Policy, piece_at


class Accuracy(NamedTuple):
    rtol: float
    samples: int  # over the whole run
    samples_per_piece: int
    seeks_maxima: bool = False  # between the samples


FULL = Accuracy(1e-11, SAMPLES, SAMPLES_PER_PIECE, seeks_maxima=True)
ROUGH = Accuracy(1e-6, 300, 4)

_MOST_VALUES = 20_000_000  # kept of a run; beyond that, many short pieces get fewer samples each
_FORESEEN = 1e-3  # of an integral's foreseen size, since the middles of the pieces give it only roughly
_FAR_FALL = 1e-2  # of a state's highest value so far
_EARLY_RESTART, _LONG_PIECE = 1e-4, 0.05  # of the horizon: when to restart, if the first piece is longer than that
FIRST_STEP = 1e-13  # of a piece: LSODA cannot take a first step as short as rounding
_SAME_END = 1e-12  # relative: a time this little past the end is the end
_NEGATIVE, _NEGATIVE_NOISE = 1e-5, 1e-11  # of a state's size, and of the largest: the check's tolerance and rounding
_LEAST_FOLLOWED = 1e-240  # a smaller delayed state counts as zero
_MOST_PIECES = 3 * limits.JUMPS
_BEFORE_BREAKDOWN = 1e-3  # of the horizon: a trigger this long before a breakdown is found, and may prevent it
_CLOSE_SAMPLES = 129  # between two samples beside a maximum


class Heights(NamedTuple):
    times: Array
    phases: Array  # for each, a time inside its piece
    values: Array


class Maximum(NamedTuple):
    time: float
    value: float


class Run:
    """The integration restarts at every jump of the problem, every edge of the policy and every event."""

    def __init__(self, integrator: Integrator, policy: Policy, accuracy: Accuracy = FULL) -> None:
        self.integrator, self.policy, self.accuracy = integrator, policy, accuracy
        self.model = integrator.model
        self._cut_at(self._first_edges())
        self._integrate()
        if accuracy != ROUGH and (excursions := self._brief_excursions()).size:
            self._cut_at(np.append(self._first_edges(), excursions))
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
        self._firings = self.model.schedule.firings(self.edges)

    def _adds_edge(self, time: float) -> bool:
        """False if there is one at that time already."""
        count = len(self.edges)
        limits.require_at_most(count - len(self.policy.edges), _MOST_PIECES, "restarts for events and delays")
        self._cut_at(np.append(self.edges, time))
        return len(self.edges) > count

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
        self.events = Events(self.model, self.accuracy.rtol)
        self._past = Past(self.model, self.policy, self.accuracy.rtol) if self.model.lags else None
        while (piece := len(times)) < len(self.edges) - 1:
            self._enter(piece)
            while (settled := self._settled(piece, least)) is None:
                self._prepare_inputs(piece)
            own, result = settled
            times.append(own)
            values.append(result.course.values)
            self._starts.append(self._carried_over(piece, result))
            self._sizes.append(np.maximum(self._sizes[-1], np.abs(values[-1]).max(axis=0)))
        self.pieces = np.repeat(np.arange(len(times)), [len(part) for part in times])
        self.times = np.concatenate(times)
        self.values = np.concatenate(values)
        self.samples = self.points_of(self.times, self.pieces, self.values)
        self.integrals = self._starts[-1].values[len(self.model.states) :]

    def _prepare_inputs(self, piece: int) -> None:
        while self._past and (cut := self._past.cut_before(*self.edges[piece : piece + 2])):
            self._adds_edge(cut)

    def _enter(self, piece: int) -> None:
        """Fire the events at the start of a piece."""
        self._prepare_inputs(piece)
        if self.model.impulses:
            before, count = self._starts[piece], len(self.model.states)
            point = self.points_of(self.edges[piece : piece + 1], np.array([piece]), before.values[None])
            after = Start.of(np.append(self.events.at_edge(point, self._firings[piece]), before.values[count:]))
            logarithms = np.where(after.values == before.values, before.logarithms, after.logarithms)
            self._starts[piece] = Start(after.values, logarithms)
            self._sizes[piece] = np.maximum(self._sizes[piece], np.abs(after.values))

    def _settled(self, piece: int, least: int) -> tuple[Array, Piece] | None:
        """The samples of a piece, or None if it had to be cut and must be tried again."""
        left, right = self.edges[piece : piece + 2]
        times, has_triggers = self._sample_times(left, right, least), self.model.impulses.is_triggered.any()
        times = self._past.sample_times(times) if self._past else times
        try:
            result = self._advance(piece, times)
        except ModelError:
            if (
                has_triggers
                and right - left > _BEFORE_BREAKDOWN * self.policy.end
                and self._adds_edge((left + right) / 2)
            ):
                return None
            raise
        if self._restarts_within(piece, times, result.course.values):
            return None
        if has_triggers:
            times, result = self._until_trigger(piece, times, result)
        return (times, result) if self._joins_past(piece, times, result.course.values) else None

    def _until_trigger(self, piece: int, times: Array, result: Piece) -> tuple[Array, Piece]:
        kept, values = self.events.until_trigger(
            times,
            result.course.values,
            lambda at, found: self.points_of(at, np.full(len(at), piece), found),
            lambda start, at: self._advance(piece, at, Start.of(start)).course.values,
        )
        if kept[-1] == times[-1]:
            return times, result
        self._adds_edge(kept[-1])
        kept[-1] = self.edges[piece + 1]
        return kept, Piece(result.course._replace(values=values), Start.of(values[-1]))

    def _joins_past(self, piece: int, times: Array, values: Array) -> bool:
        if not self._past:
            return True
        count = len(self.model.states)
        # Only a state that is positive from the start of a piece is followed in relative terms.
        is_relative = self.integrator.positive & (values[0, :count] > 0)
        least = np.abs(self.model.x0[self.model.x0 != 0]).min(initial=1.0)
        noise = np.where(is_relative, _LEAST_FOLLOWED, np.maximum(self._sizes[piece][:count], least))
        if self._past.settle(
            times, values, noise, lambda at: self._advance(piece, np.append(times[0], at)).course.values[1:]
        ):
            return True
        return not self._adds_edge((times[0] + times[-1]) / 2)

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
        return self._adds_edge(times[courses[:row, state].argmax()])

    def _advance(self, piece: int, times: Array, start: Start | None = None) -> Piece:
        """From the start of the piece, or from `start` at the first of the times."""
        own, origin = self._policy_pieces[piece], times[0]
        settings = self._settings(piece, origin, self.policy.coefficients[own])
        start, sizes = start or self._starts[piece], self._sizes[piece]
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
        constants = self._constants[piece]
        if self._past:
            span, lagged = self._past.coefficients(piece)
            constants = np.concatenate([constants[: -len(self.model.lags)], span, lagged.ravel()])
        return np.concatenate([timing, policy.lower, policy.upper, constants, coefficients.ravel()])

    def continued(self, elapsed: Array) -> Array | None:
        """The states after the end, if the controls and the equations stay as they are there.

        None on a breakdown, and where events or delays would have a say.
        """
        if self._past or self.model.impulses:
            return None
        settings = self._settings(-1, self.policy.end, self.samples.u[-1])
        course = self.integrator.advance(self._starts[-1], elapsed, settings, ROUGH.rtol, self._sizes[-1]).course
        return course.values[:, : len(self.model.states)] if course.is_done else None

    def points_of(self, times: Array, pieces: Array, values: Array) -> Points:
        controls = self.policy.at(times, self._policy_pieces[pieces])
        constants = self._constants[pieces]
        if self._past and times.size:
            constants[:, -len(self.model.lags) :] = self._past.at(times, pieces)
        return Points(times[:, None], values[:, : len(self.model.states)], controls, constants)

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

    def highest_excess(self, limit: int, sign: float = 1.0) -> Maximum:
        """The maximum of `sign` times a path constraint's excess, or after those of a peak's argument."""
        times, _, values = self.heights(limit, sign)
        return Maximum(float(times[values.argmax()]), float(values.max()))

    def heights(self, limit: int, sign: float = 1.0) -> Heights:
        """The same at the samples and lone instants, and between the samples wherever its maximum may lie."""

        def read(points: Points, instant: Instant) -> Heights:
            paths = len(self.model.path.names)
            values = instant.excess[:, limit] if limit < paths else instant.peaks[:, limit - paths]
            return Heights(points.t[:, 0], points.constants[:, 0], sign * values)

        parts = [read(self.samples, self.sampled)]
        if self.accuracy.seeks_maxima and np.isfinite(parts[0].values).all():
            close = self._around(likely_maxima(parts[0].values, self.pieces))
            times, phases, values = read(close, self.model.at(*close))
            times, values = vertices(times, values, np.arange(len(times)) // _CLOSE_SAMPLES)
            parts.insert(0, Heights(times, phases, values))
        if (lone := self.lone_instants(limit)).t.size:
            parts.append(read(lone, self.model.at(*lone)))
        return Heights(*map(np.concatenate, zip(*parts)))

    def bound_at(self, time: float, constraint: int) -> float:
        """The bound of a path constraint at a time that `highest_excess` gave."""
        lone = self.lone_instants(constraint)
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

    def lone_instants(self, limit: int) -> Points:
        """The points at which a path constraint, or after those a peak, holds what it holds on neither side."""
        schedule = self.model.schedule
        times = schedule.instants[self.model.binds_at_instants[:, limit]]
        times = times[times <= self.policy.end * (1 + _SAME_END)]
        points, count = self.at(times), self.model.constants.numel() - len(self.model.lags)
        points.constants[:, :count] = schedule.constants(times)[:, :count]
        return points

    def _finals(self) -> Array:
        """Each at the end, or just after its own time. NaN if the run stops before that."""
        times, values = self.model.schedule.final_times, self.sampled.finals
        rows = np.searchsorted(self.pieces, np.searchsorted(midpoints(self.edges), times)).clip(0, len(values) - 1)
        is_missed = np.isfinite(times) & (times > self.policy.end * (1 + _SAME_END))
        return np.where(is_missed, np.nan, values[rows, np.arange(len(times))])

    @cached_property
    def totals(self) -> Array:
        peaks = [
            self.highest_excess(limit).value
            for limit in range(len(self.model.path.names), self.model.path_and_peaks.numel())
        ]
        return np.concatenate([self.integrals, self._finals(), peaks])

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
            for firing in self.events.fired:
                if firing.time == self.times[row] and firing.before[state] > x[row, state]:
                    name, drained = self.events.names(firing.flags), model.states[state]
                    raise ModelError(
                        f"the event {name} makes the compartment {drained} negative at t = {firing.time:.6g}"
                    )
            raise ModelError(explain_negative(model, state, *(part[row : row + 1] for part in self.samples)))

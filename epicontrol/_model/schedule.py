"""The times at which a problem jumps or bends, and the inputs that stay fixed between them."""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array, Compiled, column, involves
from epicontrol._model.pulses import pulse_edges, sample_count
from epicontrol._model.symbols import Symbols, TimeEvent
from epicontrol._model.time_events import Curve, sign_change_of_line, sign_changes
from epicontrol._problem.equations import Equations, Event
from epicontrol._problem.parser import Node

_SAME_TIME = 1e-12  # of the horizon: times this close differ only by rounding
_SAME_EVENT = 1e-10  # of the horizon: events this close coincide


class Window(NamedTuple):
    """When a control may act, and how long it holds each value (0: not at all)."""

    start: float
    stop: float
    hold: float
    speeds: Array  # [start, stop or hold; free parameter]: their derivatives

    def is_open(self, times: Array) -> Array:
        return (times >= self.start) & (times < self.stop)

    def shifted(self, shift: Array) -> "Window":
        start, stop, hold = np.array(self[:3]) + self.speeds @ shift
        return Window(start, stop, hold, self.speeds)

    def period(self, times: Array) -> Array:
        return np.floor((times - self.start) / self.hold).astype(int)


class Schedule:
    """`shift` is that of the free parameters."""

    def __init__(self, equations: Equations, symbols: Symbols, shift: Array | None = None) -> None:
        self._series = list(equations.series.values())
        self._symbols, self.shift = symbols, np.zeros(symbols.shift.numel()) if shift is None else shift
        # Each event is a time followed by its derivatives with respect to the free parameters.
        self.ends = np.array([self._event(node) for node in equations.horizon])
        self.earliest_end, self.horizon = map(float, self.ends[:, 0])
        events = [np.pad(np.array(s.times)[:, None], ((0, 0), (0, symbols.shift.numel()))) for s in self._series]
        self.windows = [self._window(c.start, c.stop, c.hold, events) for c in equations.controls.values()]
        self._impulse_times = [self._times_of(event, events) for event in equations.events.values()]
        self.final_times = np.array([self._final_time(node, events) for node in symbols.final_times()])
        self.delays = [np.nan if lag.delay is None else self._timing(lag.delay)[0] for lag in symbols.lags]
        self.events = self._with_roots(events, np.empty(0))
        self.pulses = self._pulse_edges()
        if self.pulses.size:  # a condition on a pulse changes within it
            self.events = self._with_roots(events, self._samples())
        self.jumps = merged(np.append(self.events[:, 0], self.pulses), self.horizon)[1:-1]

    def _with_roots(self, known: list[Array], samples: Array) -> Array:
        """The `known` events, and those at which a condition on time changes."""
        events = np.concatenate([self.ends[:0], *known])
        for condition in self._symbols.compiled_time_events:
            events = np.concatenate([events, self._roots(condition, np.append(events[:, 0], samples))])
        limits.require_at_most(len(merged(events[:, 0], self.horizon)) - 2, limits.JUMPS, "jumps in time")
        return events

    def _pulse_edges(self) -> Array:
        """The times that enclose narrow features of smooth expressions. They count as jumps."""
        s, curves = self._symbols, self._symbols.curves_in_time()
        if not curves.numel():
            return np.empty(0)
        function = Compiled([s.t, s.constants()], [curves, ca.jacobian(curves, s.t)])
        edges = merged(self.events[:, 0], self.horizon)
        return pulse_edges(lambda times, phases: function(times[:, None], self.constants(phases)), edges)

    def _samples(self) -> Array:
        edges = merged(np.append(self.events[:, 0], self.pulses), self.horizon)
        return np.linspace(edges[:-1], edges[1:], sample_count(0, self.horizon)).ravel()

    @cached_property
    def instants(self) -> Array:
        """The times at which the conditions read as on neither side, as `t == 1` does, or `t < 60` at the end."""
        s, edges = self._symbols, self.edges(self.horizon)
        if not s.time_conditions:
            return np.empty(0)
        function = Compiled([s.constants()], [column(s.time_conditions)])
        at, between = (function(self.constants(phases))[0] for phases in (edges, midpoints(edges)))
        before, after = (at[1:] == between).all(axis=1), (at[:-1] == between).all(axis=1)
        return edges[~np.append(False, before) & ~np.append(after, False)]

    @property
    def moves(self) -> bool:
        """Whether other values of the free parameters may put the jumps elsewhere."""
        s = self._symbols
        delays = [lag.delay for lag in s.lags if lag.delay is not None]
        timing = column([*s.time_events, *delays, *[s.curves_in_time()] * bool(self.pulses.size)])
        return bool(self.events[:, 1:].any() or self.ends[:, 1:].any() or involves(timing, s.shift).any())

    def longest_step(self, length: float) -> float:
        """The step that cannot pass over a smooth pulse, within a piece of this length."""
        step = self.horizon / (2 * sample_count(self.horizon, self.horizon))
        return min(step, length / sample_count(length, self.horizon)) if self.pulses.size else step

    def speeds_at(self, time: float) -> Array:
        """[event, free parameter]: how each of the events at this time moves."""
        return self.events[np.abs(self.events[:, 0] - time) < _SAME_EVENT * self.horizon, 1:]

    def firings(self, edges: Array) -> Array:
        """[edge, one of the problem's events]: how often the schedule fires it there. Nothing fires at the end."""
        middles, counts = midpoints(edges), np.zeros((len(edges), len(self._impulse_times)), int)
        for event, times in enumerate(self._impulse_times):
            counts[:-1, event] = np.bincount(np.searchsorted(middles, times), minlength=len(edges))[:-1]
        return counts

    def shifted(self, shift: Array) -> "Schedule":
        """A copy whose constants carry these shifts of the free parameters. Its jumps stay where they are."""
        other = copy.copy(self)
        other.shift = shift
        return other

    def is_open(self, times: Array) -> Array:
        """Whether each control may act, as [time, control], or as [control] for a single time."""
        is_open = np.array([window.is_open(times) for window in self.windows], bool)
        return is_open.reshape(len(self.windows), *np.shape(times)).T

    def edges(self, end: float, extra: Array | None = None) -> Array:
        """0, `end`, and between them the jumps and the `extra` times."""
        return merged(self.jumps if extra is None else np.concatenate([self.jumps, extra]), end)

    def constants(self, phases: Array, widths: Array | float = 0.0) -> Array:
        """One row of constant inputs for each piece, given a time inside it. The lagged ones are left at zero."""
        count, corners = len(self._series), len(self._symbols.widths)
        rows = np.zeros((len(phases), 1 + 2 * count + len(self.shift) + corners + len(self._symbols.lags)))
        rows[:, 0] = phases
        for place, series in enumerate(self._series):
            times, values = np.array(series.times), np.array(series.values)
            at = np.clip(np.searchsorted(times, phases, side="right") - 1, 0, len(times) - 2)
            slope = (np.diff(values) / np.diff(times))[at] * (series.interpolation == "linear")
            rows[:, 1 + place], rows[:, 1 + count + place] = values[at] - slope * times[at], slope
        rows[:, 1 + 2 * count :][:, : len(self.shift)] = self.shift
        rows[:, 1 + 2 * count + len(self.shift) :][:, :corners] = widths
        return rows

    def _event(self, node: Node | None, default: float = 0.0) -> Array:
        return self._timing(ca.SX(default) if node is None else self._symbols(node))

    def _timing(self, time: ca.SX) -> Array:
        shift = self._symbols.shift
        if time.is_constant():
            return np.concatenate([[float(time)], np.zeros(shift.numel())])
        return np.concatenate(Compiled([shift], [time, ca.gradient(time, shift)]).once(self.shift))

    def _window(self, start: Node | None, stop: Node | None, hold: Node | None, events: list[Array]) -> Window:
        first, last, length = self._event(start), self._event(stop, math.inf), self._event(hold)
        first = first * (first[0] >= 0)
        periods = math.ceil((min(last[0], self.horizon) - first[0]) / length[0]) if hold else 1
        events += [first + np.arange(periods)[:, None] * length, last[None]]
        return Window(first[0], last[0], length[0], np.array([first, last, length])[:, 1:])

    def _times_of(self, event: Event, events: list[Array]) -> Array:
        """When the schedule fires one of the problem's events."""
        times = np.array([self._event(time) for time in event.at]).reshape(-1, 1 + len(self.shift))
        if event.every:
            first, last, period = self._event(event.start), self._event(event.stop, math.inf), self._event(event.every)
            count = math.ceil((min(last[0], self.horizon) - first[0]) / period[0] - _SAME_EVENT)
            limits.require_at_most(count, limits.JUMPS, "firings")
            times = first + np.arange(count)[:, None] * period
        events.append(times)
        return times[:, 0]

    def _final_time(self, node: Node | None, events: list[Array]) -> float:
        """Infinite for a value at the end."""
        if node is None:
            return math.inf
        events.append(self._event(node)[None])
        if (time := events[-1][0, 0]) > self.horizon * (1 + _SAME_TIME):
            raise ProblemError(f"a value is read at t = {time:g}, after the horizon {self.horizon:g}")
        return float(time)

    def _roots(self, event: TimeEvent, known: Array) -> Array:
        """The events at which an expression of time changes sign."""

        def curve(times: Array) -> Curve:
            return Curve(*(part[:, 0] for part in event.curve(times[:, None], self.constants(times))))

        roots = sign_change_of_line(curve, self.horizon) if event.is_line else sign_changes(curve, self.horizon, known)
        if not roots.size:
            return self.ends[:0]
        speeds = event.speeds(roots[:, None], self.constants(roots))[0]
        return np.column_stack([roots, np.nan_to_num(speeds, posinf=0, neginf=0)])


def midpoints(edges: Array) -> Array:
    return (edges[:-1] + edges[1:]) / 2


def merged(times: Array, end: float) -> Array:
    """0, `end`, and the sorted times between them, less those that differ only by rounding."""
    gap = _SAME_TIME * end
    inside = np.unique(times[(times > gap) & (times < end - gap)])
    return np.concatenate([[0.0], inside[np.diff(inside, prepend=0.0) > gap], [end]])

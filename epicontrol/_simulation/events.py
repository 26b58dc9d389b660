"""Firing the problem's events during a run: at their times, and whenever their conditions turn true."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epicontrol import _limits as limits
from epicontrol._errors import ModelError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Points

_SECTIONS = 100  # into which the stretch around a trigger is cut, again and again
_LOCATED = 2e-11  # of the horizon: as close as the integration's own error allows
_MOST_FIRINGS = 2 * limits.JUMPS
_AT_ONCE, _MOST_AT_ONCE = 1e-7, 50  # more firings than that, each within this share of the horizon, never end


class Firing(NamedTuple):
    time: float
    flags: Array  # which events
    before: Array  # the states
    is_located: bool  # whether a trigger set the time, and not the schedule


class Events:
    """The events of one run, in order of time."""

    def __init__(self, model: Model) -> None:
        self._model, self._impulses = model, model.impulses
        self._was_true = np.zeros(len(model.impulses), bool)
        self._located, self._in_a_row = 0.0, 0
        self.fired: list[Firing] = []

    def at_edge(self, point: Points, counts: Array) -> Array:
        """The states after all that fires at the start of a piece: `counts` by the schedule, and then by triggers."""
        for turn in range(counts.max(initial=0)):
            point = self._fire(point, counts > turn)
        while self._impulses.is_triggered.any():
            is_true = self._are_true(point)[0]
            is_new, self._was_true = is_true & ~self._was_true, is_true
            if not is_new.any():
                break
            self._require_an_end(point, is_new)
            point = self._fire(point, is_new)
        return point.x[0]

    def until_trigger(
        self,
        times: Array,
        values: Array,
        points: Callable[[Array, Array], Points],
        advance: Callable[[Array, Array], Array],
    ) -> tuple[Array, Array]:
        """The samples of a piece up to where a condition first turns true. `advance(start, times)` integrates anew."""
        row = self._first_turn(points(times, values))
        if row is None:
            return times, values
        close, close_values, place = times, values, row
        while (width := close[place] - close[place - 1]) > (least := _LOCATED * self._model.schedule.horizon):
            finer = np.linspace(close[place - 1], close[place], min(int(2 * width / least), _SECTIONS) + 1)
            finer_values = np.vstack([advance(close_values[place - 1], finer)[:-1], close_values[place]])
            close, close_values = finer, finer_values
            place = self._first_turn(points(close, close_values)) or len(close) - 1
        self._located = close[place]
        return np.append(times[:row], close[place]), np.vstack([values[:row], close_values[place]])

    def _first_turn(self, points: Points) -> int | None:
        """The first row at which a condition has turned true. It notes what held in the row before, or at the end."""
        is_true = self._are_true(points)
        rows = np.flatnonzero((is_true[1:] & ~is_true[:-1]).any(axis=1))
        self._was_true = is_true[rows[0] if rows.size else -1]
        return int(rows[0]) + 1 if rows.size else None

    def _are_true(self, points: Points) -> Array:
        return self._model.triggers(*points)[0] != 0

    def _fire(self, point: Points, flags: Array) -> Points:
        model, time = self._model, float(point.t[0, 0])
        after = model.after_events(*point, flags * 1.0)[0]
        self.fired.append(Firing(time, flags, point.x[0], time == self._located > 0))
        limits.require_at_most(len(self.fired), _MOST_FIRINGS, "firings of events")
        if not np.isfinite(after).all():
            state = model.states[int(np.isfinite(after[0]).argmin())]
            raise ModelError(f"the event {self.names(flags)} makes {state} NaN or infinite at t = {time:.6g}")
        return point._replace(x=after)

    def _require_an_end(self, point: Points, flags: Array) -> None:
        time = point.t[0, 0]
        is_soon = bool(self.fired) and time - self.fired[-1].time < _AT_ONCE * self._model.schedule.horizon
        self._in_a_row = (self._in_a_row + 1) * is_soon
        if self._in_a_row > _MOST_AT_ONCE + len(flags):
            raise ModelError(
                f"the event {self.names(flags)} fires without end near t = {time:.6g}; leave a gap between the "
                "thresholds that switch something on and off"
            )

    def names(self, flags: Array) -> str:
        return ", ".join(f"'{name}'" for name, fires in zip(self._impulses.names, flags) if fires)

"""Firing the problem's events during a run: at their times, and whenever their conditions turn true."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epicontrol import _limits as limits
from epicontrol._errors import ModelError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Points

_SECTIONS = 100  # into which the stretch around a trigger is cut, again and again
_LOCATED = 2  # times the integration's tolerance, in horizons: as close as its own error allows
_STRAIGHT = 0.03  # times that tolerance's root, likewise: over so short a stretch the states follow a line
_MOST_FIRINGS = 2 * limits.JUMPS
# A trigger never ends if it fires this often at one instant, or returns this often within that share of the horizon.
_MOST_AT_ONCE, _MOST_RETURNS, _AT_ONCE = 50, 2, 1e-7
# From `_PACED` firings on, a pace that would pass the limit by the horizon is refused without waiting for that.
_PACED = 300
_FIRST_LOOK, _LOOKS = 1e-9, 40  # of the horizon: how soon after a firing its condition is read again, and how often


class Firing(NamedTuple):
    time: float
    flags: Array  # which events
    before: Array  # the states
    is_located: bool  # whether a trigger set the time, and not the schedule


class Events:
    """The events of one run, in order of time."""

    def __init__(self, model: Model, rtol: float) -> None:
        self._least, self._straight = (
            model.schedule.horizon * part for part in (_LOCATED * rtol, _STRAIGHT * rtol**0.5)
        )
        self._model, self._impulses = model, model.impulses
        self._was_true = np.zeros(len(model.impulses), bool)
        self._located = 0.0
        self._triggered: list[list[float]] = [[] for _ in model.impulses.names]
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
        close, close_values = self._after_firing(times, values, points, advance)
        place = self._first_turn(points(close, close_values))
        if place is None:
            return times, values
        row = int(np.searchsorted(times, close[place]))
        while (width := close[place] - close[place - 1]) > self._least:
            finer = np.linspace(close[place - 1], close[place], min(int(2 * width / self._least), _SECTIONS) + 1)
            finer_values = np.linspace(close_values[place - 1], close_values[place], len(finer))
            if width > self._straight:
                finer_values[:-1] = advance(close_values[place - 1], finer)[:-1]
            close, close_values = finer, finer_values
            place = self._first_turn(points(close, close_values)) or len(close) - 1
        self._located = close[place]
        return np.append(times[:row], close[place]), np.vstack([values[:row], close_values[place]])

    def _after_firing(
        self,
        times: Array,
        values: Array,
        points: Callable[[Array, Array], Points],
        advance: Callable[[Array, Array], Array],
    ) -> tuple[Array, Array]:
        """With more early samples if a trigger has just fired and seems to stay true: it may turn off and on."""
        soonest = _FIRST_LOOK * self._model.schedule.horizon
        if not self.fired or self.fired[-1].time != times[0] or times[1] - times[0] <= 2 * soonest:
            return times, values
        if not (self.fired[-1].flags & self._are_true(points(times[:2], values[:2])).all(axis=0)).any():
            return times, values
        early = times[0] + np.append(0, np.geomspace(soonest, times[1] - times[0], _LOOKS)[:-1])
        return np.append(early, times[1:]), np.vstack([values[0], advance(values[0], early)[1:], values[1:]])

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
        time, horizon = float(point.t[0, 0]), self._model.schedule.horizon
        for event in np.flatnonzero(flags):
            times = self._triggered[event]
            times.append(time)
            recent = [each for each in times[-_MOST_AT_ONCE:] if time - each < _AT_ONCE * horizon]
            is_racing = len(times) > _PACED and (time - times[-_PACED]) * limits.JUMPS < _PACED * (horizon - time)
            if len(recent) == _MOST_AT_ONCE or len(set(recent)) > _MOST_RETURNS or is_racing:
                raise ModelError(
                    f"the event '{self._impulses.names[event]}' fires without end, or too often to follow, near "
                    f"t = {time:.6g}; leave a gap between the thresholds that switch something on and off"
                )

    def names(self, flags: Array) -> str:
        return ", ".join(f"'{name}'" for name, fires in zip(self._impulses.names, flags) if fires)

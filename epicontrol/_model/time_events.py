"""Finding the times at which an expression of time changes sign."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array

_SCAN_POINTS = 20_001
_FINER = 7  # times as many, to confirm a scan that finds a turn or a change in more than one of `_CROWDED` steps
_CROWDED = 20
_MISCOUNT = 2  # the two scans may differ by a turn at each end
_BISECTIONS = 45  # from one step of the scan down to rounding
_BEFORE = 1e-10  # of the horizon: a sawtooth such as t % 7 is highest this much before a known time
_DIGITS = 13  # of a time that are kept, so that 30 is not 29.999999999999996


class Curve(NamedTuple):
    values: Array
    slopes: Array


def sign_changes(curve: Callable[[Array], Curve], horizon: float, known: Array) -> Array:
    """`known` times are scanned too: the corner of abs(t - 50) lies inside any pulse built on it."""
    even = np.linspace(0, horizon, _SCAN_POINTS)
    _require_resolved(curve, even)
    known = np.append(known, known - _BEFORE * horizon)
    grid = np.union1d(even, known[(known > 0) & (known < horizon)])
    # However briefly the curve crosses zero, it turns while it is beyond.
    grid = np.union1d(grid, _changes(lambda times: curve(times).slopes > 0, grid))
    return _rounded(_changes(lambda times: curve(times).values > 0, grid))


def sign_change_of_line(curve: Callable[[Array], Curve], horizon: float) -> Array:
    (first, last), slopes = curve(np.array([0, horizon]))
    return _rounded(-first / slopes[:1] if (first > 0) != (last > 0) else np.empty(0))


def _rounded(times: Array) -> Array:
    return np.array([float(f"{time:.{_DIGITS}g}") for time in times])


def _changes(holds: Callable[[Array], Array], grid: Array) -> Array:
    """The times at which a condition changes, where it differs between neighbours of the grid."""
    before = holds(grid)
    cells = np.flatnonzero(before[:-1] != before[1:])
    low, high = grid[cells], grid[cells + 1]
    for _ in range(_BISECTIONS * bool(cells.size)):
        middle = (low + high) / 2
        is_same = holds(middle) == before[cells]
        low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
    return high


def _require_resolved(curve: Callable[[Array], Curve], grid: Array) -> None:
    def turns(times: Array) -> int:
        return int(np.count_nonzero(np.diff(curve(times).slopes > 0)))

    count = turns(grid)
    if count > len(grid) / _CROWDED and abs(turns(np.linspace(0, grid[-1], _FINER * len(grid))) - count) > _MISCOUNT:
        raise ProblemError("a condition on t changes too often for its jumps to be found")

"""Narrow features of smooth functions of time, such as exp(-((t - 25) / 0.02)^2) over a year.

No grid is sure to hit one. But it is built from parts that a grid does resolve: here the square, whose minimum
marks the place. So every part is followed, and the grid is refined wherever one of them turns or changes fast.
"""

from collections.abc import Callable

import numpy as np

from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array

# A run has this many samples, and at least that many in each piece. Pieces are cut until they resolve every part.
SAMPLES, SAMPLES_PER_PIECE = 1000, 32

_CELL_CHANGE = 0.1  # of a part's range: the most across one cell of the search
_SAMPLE_CHANGE = 0.4  # and between two samples of a run
_NARROWEST = 1e-9  # of the horizon; the search stops there, as it must at a pole
_ROUNDING = 1e-9  # of a part's size: a smaller range is noise
_MOST_CELLS = 1_000_000

Parts = Callable[[Array, Array], list[Array]]  # (times, phases) -> the values and the slopes, as [time, part]


def pulse_edges(parts: Parts, jumps: Array) -> Array:
    """The further times at which to cut the horizon, whose pieces so far end at `jumps`."""
    times, variation = _variation(parts, jumps)
    left, right, found = jumps[:-1], jumps[1:], [np.empty(0)]
    while left.size:
        is_coarse = np.array([_is_coarse(*piece, times, variation) for piece in zip(left, right)])
        left, right = left[is_coarse], right[is_coarse]
        found.append((left + right) / 2)
        left, right = np.append(left, found[-1]), np.append(found[-1], right)
    return np.concatenate(found)


def sample_count(length: float, end: float, total: int = SAMPLES, least: int = SAMPLES_PER_PIECE) -> int:
    """Into how many steps a run that lasts until `end` divides a piece of this length."""
    return max(least, int(total * length / end))


def _is_coarse(left: float, right: float, times: Array, variation: Array) -> bool:
    samples = np.linspace(left, right, sample_count(right - left, times[-1]) + 1)
    change = np.diff(np.interp(samples, times, variation)).max()
    return bool(change > _SAMPLE_CHANGE and right - left > 2 * SAMPLES_PER_PIECE * _NARROWEST * times[-1])


def _variation(parts: Parts, jumps: Array) -> tuple[Array, Array]:
    """Times, and up to each the summed change of whichever part changes most, as a share of its range."""
    end = jumps[-1]
    # An irregular grid cannot keep step with a periodic part, and so take it for a constant.
    grid = np.union1d(jumps, end * (np.arange(SAMPLES) + np.random.default_rng(0).uniform(0.2, 0.8, SAMPLES)) / SAMPLES)
    left, right = grid[:-1], grid[1:]
    low, high, settled, count = np.inf, -np.inf, [], 0
    while left.size:
        middles = (left + right) / 2
        (before, rising), (after, still_rising) = parts(left, middles), parts(right, middles)
        values = np.ma.masked_invalid(np.vstack([before, after]))
        low, high = np.fmin(low, values.min(axis=0).filled(np.nan)), np.fmax(high, values.max(axis=0).filled(np.nan))
        ranges = np.fmax(np.fmax(high - low, _ROUNDING * np.fmax(-low, high)), 1e-300)
        with np.errstate(all="ignore"):
            change = np.nan_to_num(np.abs(after - before), posinf=0)
            # A turn matters while the part still moves by more than rounding within the cell.
            turns = (np.sign(rising) * np.sign(still_rising) < 0) & (
                np.abs(rising - still_rising) * (right - left)[:, None] > 1e-15 * np.abs(before)
            )
        is_cut = (turns | (change > _CELL_CHANGE * ranges)).any(axis=1) & (right - left > _NARROWEST * end)
        settled.append((right[~is_cut], change[~is_cut]))
        if (count := count + len(left)) > _MOST_CELLS:
            raise ProblemError("an expression of t changes too often to be followed over the horizon")
        left, right = np.append(left[is_cut], middles[is_cut]), np.append(middles[is_cut], right[is_cut])
    ends, changes = map(np.concatenate, zip(*settled))
    order = np.argsort(ends)
    return np.append(0, ends[order]), np.append(0, np.cumsum((changes / ranges).max(axis=1)[order]))

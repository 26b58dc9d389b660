"""The times to which delays carry a jump: forward through the dynamics, and backward through the costates.

Each time is a row, with its derivatives with respect to the model's free parameters after it.
"""

import casadi as ca
import numpy as np

from epicontrol._model.history import History
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled, column, used_by

_GENERATIONS = 2  # each is smoother than the last, and refinement finds what is left of the third
_MOST = 60  # times in one generation; a mesh with more jumps than that is fine enough without their images


def delay_rows(model: Model) -> Array:
    """A row for each delayed value."""
    delays = column([lag.delay for lag in model.lags])
    values, speeds = Compiled([model.shift], [delays, ca.jacobian(delays, model.shift)]).once(np.zeros(len(model.free)))
    return np.column_stack([values, speeds.reshape(len(values), -1)])


def breakpoints(model: Model, history: History, gap: float) -> Array:
    """The problem's own jumps and ends, and then their images. Of two within `gap`, the earlier row is kept."""
    schedule, delays = model.schedule, np.unique(delay_rows(model), axis=0)
    start, end = 0 * schedule.ends[1:], schedule.ends[1:]
    found = np.vstack([start, end])
    own = _new(schedule.events, found, gap)
    images = _new(np.vstack([start + delays, end - delays, _sums(history.jumps, delays)]), np.vstack([found, own]), gap)
    found, both_ways = np.vstack([found, own, images]), np.vstack([delays, -delays])
    for parents in (own, *[None] * (_GENERATIONS - 1)):
        new = _new(_sums(images if parents is None else parents, both_ways), found, gap)
        if len(new) <= _MOST:
            found, images = np.vstack([found, new]), np.vstack([images, new])
    return np.vstack([found, _new(_echoes(model), found, gap)])


def _echoes(model: Model) -> Array:
    """A constraint that ties a control to its own past hands the first jump on undiminished."""
    is_tied = used_by(model.path_and_peaks, model.lagged) & np.isin([lag.source for lag in model.lags], model.controls)
    delays = delay_rows(model)
    delays = delays[is_tied & (delays[:, 0] * _MOST >= model.schedule.horizon)]
    return np.multiply.outer(np.arange(1, _MOST + 1), delays).reshape(-1, delays.shape[1])


def _sums(rows: Array, others: Array) -> Array:
    return (rows[:, None] + others).reshape(-1, rows.shape[1])


def _new(rows: Array, known: Array, gap: float) -> Array:
    """Those rows that lie between the known ones, and clear of them and of each other."""
    rows, times = rows[np.argsort(rows[:, 0], kind="stable")], np.sort(known[:, 0])
    after = np.searchsorted(times, rows[:, 0]).clip(1, len(times) - 1)
    rows = rows[(rows[:, 0] > times[after - 1] + gap) & (rows[:, 0] < times[after] - gap)]
    return rows[np.diff(rows[:, 0], prepend=-np.inf) > gap]

"""Where a model comes to rest: follow it until it has nearly settled, then finish by Newton's method."""

from typing import NamedTuple

import numpy as np

from epicontrol._analysis.field import Field
from epicontrol._model.pointwise import Array

# A rate this small beside the flows that make it up is rounding.
_AT_REST = 1e-12
# States are measured against themselves, but against no less than this share of their size, so that zero is reachable.
_SMALL = 1e-3
# A state below this share of its size is zero.
_ZERO = 1e-13
# Newton's method may only polish. A longer step could land on an equilibrium that the model does not go to.
_NEAR = 1e-3
# Enough to reach rounding even at a double root, where each step only halves the error.
_NEWTON_STEPS = 40
# Singular values below this share of the largest belong to conserved totals.
_SINGULAR = 1e-12
# A state beyond this multiple of its size grows for ever.
_UNBOUNDED = 1e9
# Spans of time grow tenfold, from the first multiple of the fastest time scale to the last multiple of the slowest.
_FIRST_SPAN, _LAST_SPAN = 1e2, 1e12


class Settled(NamedTuple):
    state: Array
    is_at_rest: bool


def settle(field: Field, state: Array, moving: Array) -> Settled:
    """The equilibrium that the `moving` states tend to, or else the last state that was reached."""
    for span in _spans(field, state, moving):
        if (root := _newton(field, state, moving)) is not None:
            return Settled(np.where(np.abs(root) < _ZERO * field.sizes, 0.0, root), True)
        course = field.follow(state, np.array([0, span]), moving)
        if course is None or (np.abs(course[-1]) > _UNBOUNDED * field.sizes).any():
            break
        state = course[-1]
    return Settled(state, False)


def _spans(field: Field, state: Array, moving: Array) -> Array:
    speeds = np.abs(np.diag(field.linearised(state)[1][0]))[moving]
    speeds = speeds[np.isfinite(speeds) & (speeds > 0)]
    if not speeds.size:
        speeds = np.array([1 / field.model.schedule.horizon])
    return 10 ** np.arange(np.log10(_FIRST_SPAN / speeds.max()), np.log10(_LAST_SPAN / speeds.min()) + 1)


def _newton(field: Field, start: Array, moving: Array) -> Array | None:
    """The equilibrium next to `start`, if there is one."""
    state, scales = start.copy(), np.maximum(np.abs(start), _SMALL * field.sizes)[moving]
    for _ in range(_NEWTON_STEPS):
        rates, jacobian = (part[0] for part in field.linearised(state))
        rates, slopes = rates[moving], np.nan_to_num(jacobian[np.ix_(moving, moving)], posinf=0, neginf=0) * scales
        turnover = np.abs(slopes).sum(axis=1)
        # A rate above this share of its turnover cannot be undone by a short step.
        if not (np.abs(rates) <= _NEAR * turnover).all():
            return None
        was_at_rest = (np.abs(rates) <= _AT_REST * turnover).all()
        if was_at_rest and (np.abs(state[moving]) >= scales)[rates != 0].all():
            return state
        state[moving] += scales * _step(rates, slopes, np.where(turnover > 0, turnover, 1.0), scales)
        if (np.abs(state - start)[moving] > _NEAR * scales).any():
            return None
        if was_at_rest:  # the extra step takes a vanishing state from nearly zero to zero
            return state
    return None


def _step(rates: Array, slopes: Array, turnover: Array, scales: Array) -> Array:
    """Newton's step in units of `scales`. Where equilibria form a continuum, it keeps the conserved totals."""
    matrix = slopes / turnover[:, None]
    left, singular, right = np.linalg.svd(matrix)
    regular = singular > _SINGULAR * singular[0]
    step = -right[regular].T @ (left[:, regular].T @ (rates / turnover) / singular[regular])
    totals, along = left[:, ~regular].T * scales / turnover, right[~regular].T
    totals /= np.abs(totals).max(axis=1, keepdims=True)
    return step - along @ np.linalg.lstsq(totals @ along, totals @ step, rcond=None)[0] if along.size else step

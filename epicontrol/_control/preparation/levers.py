"""Controls that are the rate of change of a policy, whose level is a state: `lockdown' = u`.

A constant value of such a control is a ramp. It leaves the level's range unless it is tiny, and it never resembles a
policy that sets in early and stays.
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, column, involves, used_by


@lru_cache(maxsize=1)
def lever_travel(model: Model) -> Array:
    """For each control, the integral over time that takes its level to the far end of its range; NaN for others."""
    travel = np.full(len(model.controls), np.nan)
    for control, own in enumerate(model.equations.controls.values()):
        if own.room:
            travel[control] = _furthest(model, control, np.array(own.room))
    if not (is_level := _levels(model)).any():
        return travel
    elsewhere = used_by(model.rate[np.flatnonzero(~is_level).tolist(), 0], model.u)
    for state in np.flatnonzero(is_level).tolist():
        slopes = ca.gradient(model.rate[state], model.u)
        if slopes.is_constant():
            speeds = np.ravel(ca.evalf(slopes).full())
            for control in np.flatnonzero((speeds != 0) & ~elsewhere & np.isnan(travel)).tolist():
                travel[control] = _furthest(model, control, _room(model, state) / speeds[control])
    return travel


def _furthest(model: Model, control: int, ways: Array) -> float:
    is_open = np.where(ways < 0, model.lower[control], model.upper[control]) != model.off[control]
    return float((ways * is_open)[(np.abs(ways) * is_open).argmax()])


def followers(model: Model) -> Array:
    """The states that only trail a level, as fatigue does. At rest, their rate is the rounding of a difference."""
    if not (is_level := _levels(model)).any():
        return is_level
    links = np.array(ca.DM(ca.jacobian_sparsity(model.rate, model.x), 1).full(), bool)
    np.fill_diagonal(links, False)
    return np.asarray(links[:, is_level].any(axis=1) & ~links[:, ~is_level].any(axis=1) & (model.x0 == 0))


def _levels(model: Model) -> Array:
    found = involves(model.rate, model.u) & ~involves(model.rate, column([model.t, model.x, model.constants]))
    # A state that only adds up the spending sets nothing.
    return found & used_by(model.rate, model.x, order=2) if found.any() else found


def _room(model: Model, state: int) -> Array:
    """How far a level may fall and rise: to the linear limits on it alone, or else by its own size."""
    level, start = model.x[state], model.x0[state]
    falls, rises = list[float](), list[float]()
    for excess in ca.vertsplit(model.path.excess):
        slope, at_start = ca.gradient(excess, level), ca.substitute(excess, level, start)
        if slope.is_constant() and at_start.is_constant() and float(slope):
            (rises if float(slope) > 0 else falls).append(-float(at_start) / float(slope))
    size = abs(start) or 1.0
    return np.array([max(falls, default=-size), min(rises, default=size)])

"""Control values by effort: 0 is off, and 1 is as far from off as the bounds allow."""

import numpy as np

from epicontrol._control.preparation.levers import lever_travel
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array

_UNBOUNDED = 1e6  # the most that is tried of a control without a bound; its inverse is the least


def at_effort(model: Model, effort: Array | float) -> Array:
    """Each control at a share of the way from off to its far bound; geometrically if there is none."""
    far = np.where(model.upper - model.off >= model.off - model.lower, model.upper, model.lower) - model.off
    ramp = lever_travel(model) / model.schedule.horizon  # a lever's is the one that spans its level's range
    far = np.where(np.isnan(ramp), far, np.clip(model.off + ramp, model.lower, model.upper) - model.off)
    unbounded = np.sign(far) * _UNBOUNDED ** (2 * np.sqrt(effort) - 1) * (np.asarray(effort) > 0)
    values = model.off + np.where(np.isinf(far), unbounded, np.nan_to_num(far) * effort)
    return np.clip(values, model.lower, model.upper)


def goes_both_ways(model: Model) -> Array:
    return (model.lower < model.off) & (model.off < model.upper)


def mirrored(model: Model, values: Array) -> Array:
    """The same distance from off in the other direction, for controls that can go both ways."""
    return np.where(goes_both_ways(model), np.clip(2 * model.off - values, model.lower, model.upper), values)

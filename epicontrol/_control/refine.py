"""Deciding into how many parts to cut each interval."""

import numpy as np

from epicontrol._control.estimate import Estimate
from epicontrol._control.iterate import Iterate
from epicontrol._control.mesh import Shape
from epicontrol._control.task import Task
from epicontrol._model.pointwise import Array

_MOST_PARTS = 4


def parts_for_sum(errors: Array, target: float, order: Array | float) -> Array:
    """Parts that bring the sum of the errors under `target`, if each falls as length to the power `order`."""
    if errors.sum() <= target:
        return np.ones(len(errors), int)
    # The smallest errors may stay as they are, up to a third of the target; the rest share another third.
    ranked = np.sort(errors)
    spared = int(np.searchsorted(np.cumsum(ranked), target / 3))
    parts = _parts(errors / (target / 3 / (len(errors) - spared)), order)
    return np.where(errors >= ranked[spared], parts, 1)


def parts_for_each(errors: Array, target: float, order: Array | float) -> Array:
    """Parts that bring every error under `target`."""
    return _parts(2 * errors / target, order) if errors.max() > target else np.ones(len(errors), int)


def _parts(ratio: Array, order: Array | float) -> Array:
    return np.clip(np.ceil(np.maximum(ratio, 0) ** (1 / order)), 1, _MOST_PARTS).astype(int)


def orders(task: Task, iterate: Iterate) -> Array:
    """How fast each interval's error falls: slowly where a bound or a constraint sets in within it."""
    model, span = task.model, 1e-4 * task.control_sizes(iterate)
    on_bound = (iterate.controls < model.lower + span) | (iterate.controls > model.upper - span)
    binding = np.pad(task.binding(iterate), ((1, 1), (0, 0)), mode="edge")
    sets_in = np.hstack(
        [on_bound.any(axis=1) & ~on_bound.all(axis=1), binding[1:-1] & ~(binding[:-2] & binding[2:])]
    )
    return np.where(
        sets_in.any(axis=1),
        3.0,
        np.where(binding[1:-1].any(axis=1), 4.0, max(2.0 * iterate.mesh.degree - 2, 1)),
    )


def free_gap(iterate: Iterate, errors: Estimate) -> Array:
    """The part of the gap that a finer mesh can close: that of controls neither pinned nor held."""
    return (errors.gap * (iterate.mesh.shapes > Shape.HELD)).sum(axis=1)


def pinned_gap(iterate: Iterate, errors: Estimate) -> Array:
    """The part of the gap that shows a control pinned to the wrong bound."""
    return (errors.gap * np.isin(iterate.mesh.shapes, (Shape.LOWER, Shape.UPPER))).sum(axis=1)


def suspects(errors: Estimate) -> Array:
    """Parts for when the check fails although the estimates are small: halve the worst by each of them."""
    worst = [
        part >= 0.1 * part.max()
        for part in (errors.cost, errors.drift, errors.violation, errors.caution)
        if part.max() > 0
    ]
    return 1 + np.any(worst or [np.ones(len(errors.cost), bool)], axis=0)

"""Deciding into how many parts to cut each interval."""

from dataclasses import replace

import numpy as np

from epicontrol._control.estimate import Estimate
from epicontrol._control.iterate import Iterate
from epicontrol._control.mesh import Mesh, Shape
from epicontrol._control.task import Task
from epicontrol._model.pointwise import Array

_MOST_PARTS = 4
_SHARP = 2e-5  # the most rounding of min, max and abs that a result may keep
_NOISE = 1e-2  # a larger estimate is never dismissed because the cost stands still


class Refiner:
    """Chooses each next mesh. It remembers whether refining for optimality still changes the cost."""

    def __init__(self, task: Task) -> None:
        self.task, self.tolerance = task, task.settings.tolerance
        self._cost_before: float | None = None  # on the last mesh, if that was refined for optimality
        self._has_stalled = False

    def _for_optimality(self, iterate: Iterate, errors: Estimate) -> Array:
        # On a singular arc, or where a constraint is just touched, these estimates far overstate the loss.
        if self._cost_before is not None:
            change = abs(iterate.objective - self._cost_before) / self.task.cost_size(iterate)
            self._has_stalled = change <= self.tolerance / 2
        if self._has_stalled:
            return np.ones(len(iterate.mesh), int)
        return np.maximum(
            parts_for_sum(free_gap(iterate, errors), self.tolerance / 2, _orders(self.task, iterate)),
            parts_for_sum(errors.caution, self.tolerance, 2.0),
        )

    def is_satisfied(self, iterate: Iterate, errors: Estimate) -> bool:
        """Whether the check is worth its time. Errors of the cost partly cancel, so it may pass early."""
        is_close = errors.cost.sum() <= 3 * self.tolerance and errors.violation.max() <= self.tolerance
        return is_close and iterate.mesh.softness <= _SHARP and self._for_optimality(iterate, errors).max() == 1

    def next_mesh(self, iterate: Iterate, errors: Estimate, precise: bool) -> Mesh:
        mesh, for_optimality = iterate.mesh, self._for_optimality(iterate, errors)
        for_cost = parts_for_sum(errors.cost, self.tolerance, _orders(self.task, iterate))
        parts = np.max([for_optimality, for_cost, parts_for_each(errors.violation, self.tolerance / 2, 3.0)], axis=0)
        is_comparable = precise and for_optimality.max() > 1 and errors.total < _NOISE
        self._cost_before = iterate.objective if is_comparable else None
        if mesh.softness > _SHARP / 1000:
            return replace(mesh.split(parts), softness=mesh.softness / 5)
        return mesh.split(_suspects(errors) if precise and parts.max() == 1 else parts)


def at_full_degree(task: Task, iterate: Iterate, errors: Estimate) -> Mesh:
    """The mesh after a first pass at a low degree, cut where even the full degree will not be enough."""
    mesh, degree = iterate.mesh, task.settings.degree
    # An interval's drift goes as its length to the power of the degree, which shows what more degrees gain.
    expected = errors.cost * np.minimum(errors.drift, 1) ** (degree / mesh.degree - 1)
    return replace(mesh.split(parts_for_sum(expected, task.settings.tolerance, degree)), degree=degree)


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


def _orders(task: Task, iterate: Iterate) -> Array:
    """How fast each interval's error falls: slowly where a bound or a constraint sets in within it."""
    model, span = task.model, 1e-4 * task.control_sizes(iterate)
    on_bound = (iterate.controls < model.lower + span) | (iterate.controls > model.upper - span)
    binding = np.pad(task.binding(iterate), ((1, 1), (0, 0)), mode="edge")
    sets_in = np.hstack([on_bound.any(axis=1) & ~on_bound.all(axis=1), binding[1:-1] & ~(binding[:-2] & binding[2:])])
    return np.where(
        sets_in.any(axis=1), 3.0, np.where(binding[1:-1].any(axis=1), 4.0, max(2.0 * iterate.mesh.degree - 2, 1))
    )


def free_gap(iterate: Iterate, errors: Estimate) -> Array:
    """The part of the gap that a finer mesh can close: that of controls neither pinned nor held."""
    return (errors.gap * (iterate.mesh.shapes > Shape.HELD)).sum(axis=1)


def pinned_gap(iterate: Iterate, errors: Estimate) -> Array:
    """The part of the gap that shows a control pinned to the wrong bound."""
    return (errors.gap * np.isin(iterate.mesh.shapes, (Shape.LOWER, Shape.UPPER))).sum(axis=1)


def _suspects(errors: Estimate) -> Array:
    """Parts for when the check fails although the estimates are small: halve the worst by each of them."""
    worst = [
        part >= 0.1 * part.max()
        for part in (errors.cost, errors.drift, errors.violation, errors.caution)
        if part.max() > 0
    ]
    return 1 + np.any(worst or [np.ones(len(errors.cost), bool)], axis=0)

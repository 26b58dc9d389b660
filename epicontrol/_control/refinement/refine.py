"""Deciding into how many parts to cut each interval."""

from dataclasses import replace

import numpy as np

from epicontrol._control.preparation.system import System
from epicontrol._control.refinement.arcs import transitions
from epicontrol._control.refinement.estimate import Estimate
from epicontrol._control.refinement.optimality import ON_BOUND
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Edge, Mesh, Shape
from epicontrol._model.pointwise import Array

STEPWISE_ORDER = 2.0  # how fast the error of a stepwise control falls with the interval's length

_MOST_PARTS = 4  # the estimates do not reach further than that
_JUNCTION_ORDER, _BOUNDARY_ORDER = 3.0, 4.0  # likewise where a bound or constraint sets in, and where one is active
_MARGIN_ORDER = 2.0  # and that of the distance between a polynomial and its Bernstein coefficients
_TOUCHING = 6  # intervals: a constraint that binds in no more is touched at a few points, not followed
_SHARP = 2e-5  # the most smoothing of min, max and abs that a result may keep
_SHARPEST, _SHARPENING = _SHARP / 1000, 5  # it is divided by this at each refinement, down to that
_NOISE = 1e-2  # a larger estimate is never dismissed because the cost stands still
_CANCELLING = 3  # errors of the cost partly cancel, so the check may pass at this many times the tolerance
_SUSPECT = 0.1  # of the worst interval's error: the others to halve when the estimates cannot explain a failed check
# While the arcs are sought, a stepwise solution need only show them. These are the errors that it may keep: of the
# cost, of optimality, of state constraints and of mixed ones.
_CRUDE_COST, _CRUDE_GAP, _CRUDE_VIOLATION, _CRUDE_MIXED = 1e-4, 1e-2, 3e-2, 1.0
_CRUDE_ORDER = 4.0  # of that cost
_ALWAYS_CUT, _CUT_IF_WIDE, _WIDE = 2, 4, 1 / 200  # rounds in which a switch is cut; later, only above this share


class Refiner:
    """Chooses each next mesh. It remembers whether refining for optimality still changes the cost."""

    def __init__(self, system: System, tolerance: float) -> None:
        self._system, self.tolerance = system, tolerance
        self.seeks_optimality = True  # or else only the cost and the constraints must be accurate
        self._cost_before: float | None = None  # on the last mesh, if that was refined for optimality
        self._has_stalled = False

    def _for_optimality(self, iterate: Iterate, errors: Estimate) -> Array:
        if not self.seeks_optimality:
            return np.ones(len(iterate.mesh), int)
        # On a singular arc, or where a constraint is just touched, these estimates far overstate the loss.
        if self._cost_before is not None:
            change = abs(iterate.objective - self._cost_before) / iterate.cost_size
            self._has_stalled = change <= self.tolerance / 2
        for_margin = parts_for_sum(errors.margin, self.tolerance, _MARGIN_ORDER)
        if not self._has_stalled:
            return np.maximum(
                parts_for_sum(_free_gap(iterate, errors), self.tolerance / 2, _orders(iterate)), for_margin
            )
        if not iterate.active.any():
            return parts_for_sum(_hidden_gap(self._system, iterate, errors), self.tolerance, _JUNCTION_ORDER)
        # The margin vanishes at an edge, so a touch point clings to one, and the cost stands still until it lets go.
        is_touch = np.count_nonzero(iterate.active.any(axis=1)) <= _TOUCHING
        return for_margin if is_touch else np.ones(len(iterate.mesh), int)

    def is_satisfied(self, iterate: Iterate, errors: Estimate) -> bool:
        """Whether the check is worth its time."""
        is_close = errors.cost.sum() <= _CANCELLING * self.tolerance and errors.violation.max() <= self.tolerance
        return is_close and iterate.mesh.smoothing <= _SHARP and self._for_optimality(iterate, errors).max() == 1

    def next_mesh(self, iterate: Iterate, errors: Estimate, is_precise: bool) -> Mesh:
        mesh, for_optimality = iterate.mesh, self._for_optimality(iterate, errors)
        for_cost = parts_for_sum(errors.cost, self.tolerance, _orders(iterate))
        for_constraints = parts_for_each(errors.violation, self.tolerance / 2, _JUNCTION_ORDER)
        parts = np.max([for_optimality, for_cost, for_constraints], axis=0)
        is_comparable = is_precise and for_optimality.max() > 1 and errors.total < _NOISE
        self._cost_before = iterate.objective if is_comparable else None
        if mesh.smoothing > _SHARPEST:
            return replace(mesh.split(parts), smoothing=mesh.smoothing / _SHARPENING)
        return mesh.split(_suspects(errors) if is_precise and parts.max() == 1 else parts)


def at_full_degree(iterate: Iterate, errors: Estimate, degree: int, tolerance: float) -> Mesh:
    """The mesh after a first pass at a low degree, cut where even the full degree will not be enough."""
    mesh = iterate.mesh
    # An interval's defect goes as its length to the power of the degree, which shows what more degrees gain.
    expected = errors.cost * np.minimum(errors.defect, 1) ** (degree / mesh.degree - 1)
    return replace(mesh.split(parts_for_sum(expected, _CANCELLING * tolerance, degree)), degree=degree)


def around_switches(system: System, iterate: Iterate, errors: Estimate, round_: int) -> Mesh:
    """The next mesh for a stepwise solution. Edges that only serve to place a switch are trial edges."""
    mesh = iterate.mesh
    for_cost = parts_for_sum(errors.cost, _CRUDE_COST, _CRUDE_ORDER)
    for_arcs = np.maximum(
        parts_for_sum(errors.gap.sum(axis=1) * ~iterate.active.any(axis=1), _CRUDE_GAP, STEPWISE_ORDER),
        parts_for_each(errors.violation, _CRUDE_MIXED if system.is_mixed.any() else _CRUDE_VIOLATION, STEPWISE_ORDER),
    )
    is_wide = (round_ < _ALWAYS_CUT) | (round_ < _CUT_IF_WIDE) & (mesh.lengths > _WIDE * mesh.edges[-1])
    for_arcs[transitions(iterate) & is_wide] = _MOST_PARTS
    return mesh.split(np.maximum(for_cost, for_arcs), np.where(for_cost > 1, Edge.PLAIN, Edge.TRIAL))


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


def _on_bound(iterate: Iterate) -> Array:
    model, near = iterate.scales.model, ON_BOUND * iterate.control_sizes
    return (iterate.controls < model.lower + near) | (iterate.controls > model.upper - near)


def _orders(iterate: Iterate) -> Array:
    """How fast each interval's error falls: slowly where a bound or a constraint sets in within it."""
    on_bound = _on_bound(iterate)
    around = np.pad(iterate.active, ((1, 1), (0, 0)), mode="edge")
    sets_in = np.hstack([on_bound.any(axis=1) & ~on_bound.all(axis=1), iterate.active & ~(around[:-2] & around[2:])])
    smooth = max(2.0 * iterate.mesh.degree - 2, 1)
    return np.select([sets_in.any(axis=1), iterate.active.any(axis=1)], [_JUNCTION_ORDER, _BOUNDARY_ORDER], smooth)


def _free_gap(iterate: Iterate, errors: Estimate) -> Array:
    """The part of the gap that a finer mesh can close: that of controls neither on a bound's arc nor held."""
    return (errors.gap * (iterate.mesh.shapes > Shape.HELD)).sum(axis=1)


def _hidden_gap(system: System, iterate: Iterate, errors: Estimate) -> Array:
    """The part of the gap from controls that should leave a bound for far less than an interval, as at the very end.

    The cost stands still until the interval is short enough for them to do so.
    """
    is_stuck = _on_bound(iterate).all(axis=1) & (iterate.mesh.shapes > Shape.HELD) & ~system.is_linear
    return (errors.gap * is_stuck).sum(axis=1)


def bang_gap(iterate: Iterate, errors: Estimate) -> Array:
    """The part of the gap that shows a control on the wrong bound."""
    return (errors.gap * np.isin(iterate.mesh.shapes, (Shape.LOWER, Shape.UPPER))).sum(axis=1)


def _suspects(errors: Estimate) -> Array:
    """Parts for when the check fails although the estimates are small: halve the worst by each of them."""
    worst = [
        part >= _SUSPECT * part.max()
        for part in (errors.cost, errors.defect, errors.violation, errors.margin)
        if part.max() > 0
    ]
    return 1 + np.any(worst or [np.ones(len(errors.cost), bool)], axis=0)

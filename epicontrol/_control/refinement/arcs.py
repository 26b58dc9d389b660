"""Controls that enter linearly: finding their arcs, so that the switching times can become variables.

Such a control sits on a bound, or is singular, or follows a constraint. With one value per interval it shows
which, and roughly where; the optimiser then moves each switch to its exact time.
"""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from epicontrol._control.preparation.system import System
from epicontrol._control.transcription.initial_mesh import shapes_on
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Edge, Mesh, Shape
from epicontrol._model.pointwise import Array

_NEAR = 2e-3  # a value this close to a bound, as a share of the range, is on it
_BOUNDS = (Shape.LOWER, Shape.UPPER)
_LEAP = 0.4  # of the range in use: such a step within a free arc may hide a switch
_SHORT = 2  # so few intervals between bounds are a switch, not an arc
_LEAST_RANGE = 1e-3  # of a control's size: a smaller range in use is noise
_APART = 0.5  # of an interval: a touch point closer than this to a switch is that switch
_EMPTY = 1e-9  # of the horizon: a shorter arc is rounding
_FADING, _OVERRUN = 0.4, 0.1  # an arc whose last sixth is below that share of its most is lengthened by this share
_MOST_ON_BOUND = 0.95  # of an interval at the end of a free arc, so that the arc keeps some of it


class Arc(NamedTuple):
    start: float
    shape: int


def arc_types(iterate: Iterate) -> Array:
    """The mesh's shapes, with each CONSTANT replaced by the shape that its value calls for."""
    values, shapes, sizes = iterate.controls[:, 0], iterate.mesh.shapes, iterate.control_sizes
    distances = values - iterate.scales.model.lower, iterate.scales.model.upper - values
    on_bounds = [gap < _NEAR * np.clip(gap.max(axis=0), _LEAST_RANGE * sizes, sizes) for gap in distances]
    # An active constraint determines a control; on a singular arc its highest terms would chatter.
    is_active = np.broadcast_to(iterate.active.any(axis=1, keepdims=True), shapes.shape)
    found = np.select([*on_bounds, is_active], [Shape.LOWER, Shape.UPPER, Shape.FULL], Shape.QUADRATIC)
    return np.column_stack(
        [
            _without_brief_changes(own, is_active[:, 0]) if (was == Shape.CONSTANT).any() else was
            for own, was in zip(np.where(shapes == Shape.CONSTANT, found, shapes).T, shapes.T)
        ]
    )


def _runs(labels: Array) -> list[Array]:
    return np.split(np.arange(len(labels)), np.flatnonzero(labels[1:] != labels[:-1]) + 1)


def _without_brief_changes(level: Array, is_active: Array) -> Array:
    """Count brief changes of level as part of a long free arc beside them."""
    level = level.copy()
    runs = _runs(level)
    for order in (runs, runs[::-1]):
        lasting = None  # the level of the long free arc that the brief runs so far belong to
        for cells, following in zip(order, order[1:]):
            if level[cells[0]] == Shape.OFF or len(cells) > _SHORT:
                lasting = level[cells[0]] if level[cells[0]] >= Shape.QUADRATIC else None
            elif lasting == Shape.FULL and level[cells[0]] in _BOUNDS and not is_active[cells].any():
                lasting = None  # a burst that takes the state to its limit
            elif lasting is not None and level[following[0]] != Shape.OFF:
                level[cells] = lasting
    for stretch in _runs(level >= Shape.QUADRATIC):
        if level[stretch[0]] >= Shape.QUADRATIC:
            runs = [stretch[cells] for cells in _runs(level[stretch])]
            lasting = np.concatenate(
                [cells for cells in runs if len(cells) > _SHORT] or [stretch[level[stretch] == level[stretch].max()]]
            )
            level[stretch] = level[lasting[np.abs(stretch[:, None] - lasting).argmin(axis=1)]]
    return level


def transitions(iterate: Iterate) -> Array:
    """The intervals that may hold a switch."""
    level = arc_types(iterate)
    before, after = level[:-1], level[1:]
    values = iterate.controls[:, 0]
    leaps = np.abs(np.diff(values, axis=0)) > _LEAP * np.ptp(values, axis=0)
    leaps &= (before >= Shape.QUADRATIC) & (iterate.mesh.shapes[1:] == Shape.CONSTANT)
    changes = ((before != after) | leaps) & (before != Shape.OFF) & (after != Shape.OFF)
    found = np.zeros(len(level), bool)
    found[:-1] |= (changes & ((before >= Shape.QUADRATIC) | (after < Shape.QUADRATIC))).any(axis=1)
    found[1:] |= (changes & ((after >= Shape.QUADRATIC) | (before < Shape.QUADRATIC))).any(axis=1)
    return found


def swings(iterate: Iterate) -> int:
    """How often a stepwise control leaps by much of its range."""
    values = iterate.controls[:, 0]
    is_stepwise = (iterate.mesh.shapes == Shape.CONSTANT)[1:]
    return int((is_stepwise & (np.abs(np.diff(values, axis=0)) > _LEAP * np.ptp(values, axis=0))).sum())


def mesh_of_arcs(system: System, iterate: Iterate) -> Mesh:
    """A mesh with a free edge at each switch, and each arc on its bound or free as a polynomial."""
    mesh, level, model = iterate.mesh, arc_types(iterate), system.model
    arcs = {
        control: _arcs(
            mesh.edges, level[:, control], iterate.controls[:, 0, control], model.lower[control], model.upper[control]
        )
        for control in np.flatnonzero((mesh.shapes == Shape.CONSTANT).any(axis=0))
    }
    switches = [arc.start for own in arcs.values() for arc in own[1:]]
    result = mesh.with_switches(np.array(switches + _touch_points(system, iterate, level, switches)))
    shapes = result.shapes.copy()
    for control, own in arcs.items():
        starts, found = map(np.array, zip(*own))
        shapes[:, control] = found[np.searchsorted(starts, result.middles, side="right") - 1]
    return replace(result, shapes=shapes)


def _touch_points(system: System, iterate: Iterate, level: Array, switches: list[float]) -> list[float]:
    """The times at which a state touches its limit while every control stays on a bound.

    A free edge there moves with the touch. Fixed edges would hold it, and the switches before it, in place.
    """
    assert iterate.multipliers
    mesh, states_only = iterate.mesh, ~system.is_mixed
    masses = (iterate.multipliers.path_in_time * iterate.path_sizes)[..., states_only].sum(axis=-1)
    touching = np.asarray(iterate.active[:, states_only].any(axis=1) & (level < Shape.HELD).all(axis=1))
    times, found = mesh.times(mesh.rule.points), []
    for cells in _runs(touching):
        if touching[cells[0]]:
            time = times[cells].ravel()[masses[cells].argmax()]
            if all(abs(time - other) > _APART * mesh.lengths[cells].min() for other in switches):
                found.append(time)
    return found


def released(system: System, mesh: Mesh) -> Mesh:
    """The same edges with every switch fixed and every control free again."""
    kinds = np.append(np.where(mesh.kinds[:-1] >= Edge.FREE, Edge.PLAIN, mesh.kinds[:-1]), mesh.kinds[-1])
    return replace(mesh, kinds=kinds, shapes=shapes_on(system, mesh.edges))


def _arcs(edges: Array, level: Array, values: Array, low: float, high: float) -> list[Arc]:
    """One control's arcs. Each switch is placed so that the area under the control stays the same."""
    bound = dict(zip(_BOUNDS, (low, high)))
    arcs: list[Arc] = []
    for cells in _runs(level):
        first, last, shape = cells[0], cells[-1], level[cells[0]]
        left, right = edges[first], edges[last + 1]
        before = level[first - 1] if first else Shape.OFF
        after = level[last + 1] if last + 1 < len(level) else Shape.OFF
        if shape < Shape.QUADRATIC:
            arcs.append(Arc(left, shape))
        elif len(cells) <= _SHORT and np.isfinite(high - low) and (before in bound or after in bound):
            arcs += _bangs(
                left, right, float(np.diff(edges)[cells] @ (values[cells] - low)) / (high - low), before, after
            )
        else:
            inward = len(cells) > _SHORT
            entry = _share(values[first], bound[before], values[first + 1]) if before in bound and inward else 0.0
            leave = _share(values[last], bound[after], values[last - 1]) if after in bound and inward else 0.0
            left, right = left + entry * (edges[first + 1] - left), right - leave * (right - edges[last])
            if shape == Shape.FULL and after in bound:
                right += _overrun(edges, level, np.abs(values - bound[after]), cells)
            arcs += [Arc(left, shape), Arc(right, after)]
    starts = np.maximum.accumulate([arc.start for arc in arcs] + [edges[-1]])
    arcs = [
        Arc(start, arc.shape) for arc, start, end in zip(arcs, starts, starts[1:]) if end > start + _EMPTY * edges[-1]
    ]
    return [next(same) for _, same in groupby(arcs, key=lambda arc: arc.shape)]


def _overrun(edges: Array, level: Array, distance: Array, cells: Array) -> float:
    """How far past its end to carry an arc on a constraint whose control fades into its bound.

    Such an end hardly affects the cost, and from too early a guess the optimiser does not find it.
    """
    left, right = edges[cells[0]], edges[cells[-1] + 1]
    area = np.append(0, np.cumsum(distance * np.diff(edges)))
    means = np.diff(np.interp(np.linspace(left, right, 7), edges, area))
    room = edges[cells[-1] + 1 + len(_runs(level[cells[-1] + 1 :])[0])] - right
    return min(_OVERRUN * (right - left), room / 2) if means[-1] < _FADING * means.max() else 0.0


def _bangs(left: float, right: float, on: float, before: int, after: int) -> list[Arc]:
    """Arcs on the bounds that fill `left` to `right` and spend the time `on` at the upper one."""
    other: dict[int, int] = dict(zip(_BOUNDS, reversed(_BOUNDS)))
    before, after = ((before if before in other else other[after]), (after if after in other else other[before]))
    spent = on if before == Shape.UPPER else right - left - on
    if before != after:
        return [Arc(left, before), Arc(left + spent, after)]
    return [Arc(left, before), Arc(left + spent / 2, other[before]), Arc(right - spent / 2, after)]


def _share(value: float, bound: float, free: float) -> float:
    """How much of an interval with this mean value is spent on the bound."""
    return float(np.clip((value - free) / (bound - free), 0, _MOST_ON_BOUND)) if bound != free else 0.0

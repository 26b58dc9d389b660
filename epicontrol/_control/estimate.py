"""Where a collocation solution is wrong, judged between its nodes. Every figure is per interval and relative."""

from typing import NamedTuple

import numpy as np

from epicontrol._control.iterate import Iterate
from epicontrol._control.mesh import Shape
from epicontrol._control.radau import gauss, lagrange
from epicontrol._control.task import Task
from epicontrol._model.pointwise import Array

_POINTS = 16


class Estimate(NamedTuple):
    cost: Array  # the residual of the dynamics, weighted by the costates, plus the error of quadrature
    drift: Array  # the unweighted residual
    violation: Array  # the worst excess over a ceiling, weighted up where the cost is sensitive to it
    caution: Array  # the cost of keeping further from a ceiling than need be
    gap: Array  # [interval, control]: the integral of H(u) - min H

    @property
    def total(self) -> float:
        """A guess of how far the solution will move on a better mesh."""
        return float(self.cost.sum() + self.caution.sum() + self.gap.sum() + self.violation.max())


class _Sample:
    """The iterate's polynomials, and the Hamiltonian along them, at [interval, fraction of the interval]."""

    def __init__(self, task: Task, iterate: Iterate, fractions: Array, prices: Array) -> None:
        mesh, rule, model = iterate.mesh, iterate.mesh.rule, task.model
        assert iterate.multipliers
        at_points = lagrange(rule.points, fractions)
        x = at_points @ iterate.coordinates
        self.u = np.clip(lagrange(rule.nodes, fractions) @ iterate.controls, model.lower, model.upper)
        self.costates = at_points @ iterate.multipliers.costates
        weights = model.split_totals(iterate.multipliers.totals).integrals
        inputs = [mesh.times(fractions)[..., None], x, self.u, task.constants(mesh)[:, None], self.costates]
        shape = x.shape[:2]
        flat = [
            np.broadcast_to(a, (*shape, a.shape[-1])).reshape(x[..., 0].size, -1) for a in (*inputs, weights, prices)
        ]
        outputs = (output.reshape(*shape, output.shape[-1]) for output in task.system.hamiltonian(*flat))
        rate, running, ceilings, self.slope, self.curvature, self.push = outputs
        slopes = lagrange(rule.points, fractions, slope=True) @ iterate.coordinates / mesh.lengths[:, None, None]
        self.residual, self.running = rate - slopes, running[..., 0]
        peaks = model.split_totals(iterate.totals).peaks
        self.excess = ceilings - np.pad(peaks, (len(model.path.names), 0))


def estimate(task: Task, iterate: Iterate) -> Estimate:
    mesh, rule, size = iterate.mesh, iterate.mesh.rule, task.cost_size(iterate)
    assert iterate.multipliers
    fractions, weights = gauss(_POINTS)
    fine, coarse = np.outer(mesh.lengths, weights), np.outer(mesh.lengths, np.append(0, rule.weights))
    prices = iterate.multipliers.ceilings.sum(axis=1) * task.binding(iterate) / mesh.lengths[:, None]
    with np.errstate(all="ignore"):  # between the nodes of a crude mesh, anything can happen
        between = _Sample(task, iterate, fractions, prices[:, None] * task.system.mixed)
        nodes = _Sample(task, iterate, rule.points, iterate.multipliers.ceilings)
        weighted = (between.costates * between.residual).sum(axis=-1) + between.running
        cost = (fine * weighted).sum(axis=1) - (coarse * nodes.running).sum(axis=1)
        drift = np.abs(np.cumsum(fine[..., None] * between.residual, axis=1)).max(axis=1)
        gap = np.select(
            [mesh.shapes == Shape.OFF, mesh.shapes == Shape.HELD, mesh.shapes < Shape.HELD],
            [0.0, _held_gap(task, iterate, nodes, coarse), _pinned_gap(task, iterate, between, nodes, fine, coarse)],
            _free_gap(task, iterate, between, prices, fine),
        )
        excess = np.concatenate([between.excess, nodes.excess], axis=1)
        caution = (
            ((iterate.multipliers.ceilings - iterate.multipliers.pressure) * nodes.excess).sum(axis=(1, 2)).clip(0)
        )
        violation = _violation(task, iterate, excess)
    parts = np.abs(cost) / size, drift.max(axis=1), violation, caution / size, gap / size
    return Estimate(*(np.nan_to_num(part, nan=1e3, posinf=1e3) for part in parts))


def _pinned_gap(task: Task, iterate: Iterate, between: _Sample, nodes: _Sample, fine: Array, coarse: Array) -> Array:
    """Where a constraint binds the costates may jump, so only their values at the nodes can be trusted.

    Beside a free arc not even those can: the multipliers at the junction are not unique.
    """
    smooth = (fine[..., None] * _descent(task, iterate, between.u, between.slope, between.curvature)).sum(axis=1)
    slope = coarse[..., None] * nodes.slope + nodes.push
    at_nodes = _descent(task, iterate, nodes.u[:, 0], slope.sum(axis=1), np.zeros(smooth.shape))
    free = np.pad(iterate.mesh.shapes > Shape.HELD, ((1, 1), (0, 0)))
    return np.where(task.binding(iterate).any(axis=1, keepdims=True), at_nodes * ~(free[:-2] | free[2:]), smooth)


def _free_gap(task: Task, iterate: Iterate, between: _Sample, prices: Array, weights: Array) -> Array:
    """`prices` are each interval's mean multipliers of the ceilings. Room left under one costs its price."""
    model, mixed, free = task.model, task.system.mixed, iterate.mesh.shapes > Shape.HELD
    room = np.abs(prices[:, None] * between.excess) / np.maximum(free.sum(axis=1), 1)[:, None, None]
    inside = np.minimum(between.u - model.lower, model.upper - between.u) > 1e-4 * task.control_sizes(iterate)

    def gap_at(factor: Array | float) -> Array:
        descent = _descent(task, iterate, between.u, between.slope + factor * between.push, between.curvature)
        return descent + np.abs(factor) * room[..., mixed].sum(axis=-1, keepdims=True)

    # Any prices give an upper bound of the gap, so at each time the best of three guesses counts.
    gaps = np.array([gap_at(0.0), gap_at(1.0), gap_at(_fitted_factor(task, iterate, between, inside))])
    best = (gaps * free[:, None]).sum(axis=-1, keepdims=True).argmin(axis=0)
    gap = np.take_along_axis(gaps, best[None], axis=0)[0]
    # A linear control that holds a state on its limit is set by that limit, and loses the room it leaves.
    riding = task.system.linear & prices[:, None, ~mixed].any(axis=-1, keepdims=True)
    return (weights[..., None] * np.where(riding, inside * room.sum(axis=-1, keepdims=True), gap)).sum(axis=1)


def _fitted_factor(task: Task, iterate: Iterate, between: _Sample, inside: Array) -> Array:
    """The multiple of the mean prices that best balances H's slope in the controls that are off their bounds."""
    slope, push = (part * task.control_sizes(iterate) * inside for part in (between.slope, between.push))
    factor = -(slope * push).sum(axis=-1, keepdims=True) / (push**2).sum(axis=-1, keepdims=True)
    return np.nan_to_num(factor, posinf=0, neginf=0).clip(-np.inf if task.system.equal.any() else 0)


def _descent(task: Task, iterate: Iterate, u: Array, slope: Array, curvature: Array) -> Array:
    """How much each control could lower the Hamiltonian within its bounds, by its local parabola."""
    model, reach = task.model, task.control_sizes(iterate)
    down, up = np.maximum(model.lower - u, -reach), np.minimum(model.upper - u, reach)
    # Where the parabola opens downward, only its slope is trusted.
    curvature = np.maximum(curvature, 1e-300)
    step = np.clip(-slope / curvature, down, up)
    return -step * (slope + curvature * step / 2)


def _held_gap(task: Task, iterate: Iterate, nodes: _Sample, weights: Array) -> Array:
    """For a held control the minimum principle holds for the Hamiltonian's integral over each period."""
    mesh = iterate.mesh
    slope = (weights[..., None] * nodes.slope + nodes.push).sum(axis=1)
    curvature, shares = (weights[..., None] * nodes.curvature).sum(axis=1), np.ones(mesh.shapes.shape)
    for control, window in enumerate(task.model.schedule.windows):
        if window.hold:
            period = np.where(mesh.shapes[:, control] == Shape.HELD, window.period(mesh.middles) + 1, 0)
            for sums in (slope, curvature, shares):
                sums[:, control] = np.bincount(period, sums[:, control])[period]
    return _descent(task, iterate, nodes.u[:, 0], slope, curvature) / shares


def _violation(task: Task, iterate: Iterate, excess: Array) -> Array:
    assert iterate.multipliers
    sizes = task.ceiling_sizes(iterate)
    elasticity = np.abs(iterate.multipliers.ceilings.sum(axis=(0, 1))) * sizes / task.cost_size(iterate)
    excess = np.where(task.system.equal, np.abs(excess), excess) / sizes
    return (excess * np.clip(elasticity, 1, 30)).max(axis=(1, 2), initial=0.0)

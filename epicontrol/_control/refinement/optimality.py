"""The residual of the minimum principle, the integral of H(u) - min H, by the parabola that touches H at u.

That is what a finer mesh can gain. Minima beyond a hill in H are left to `verification/hamiltonian_scan.py`.
"""

from typing import NamedTuple

import numpy as np

from epicontrol._control.preparation.system import System
from epicontrol._control.refinement.hamiltonian import Sample
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Shape
from epicontrol._model.pointwise import Array

ON_BOUND = 1e-4  # of a control's size: a value this close to a bound is on it

_LEAST_CURVATURE = 1e-300  # where the parabola opens downward, only its slope is trusted


class Quadrature(NamedTuple):
    sample: Sample
    weights: Array  # [interval, point]

    def integral(self, values: Array) -> Array:
        """Over each interval, of values [interval, point, control]."""
        return (self.weights[..., None] * values).sum(axis=1)


def optimality_gap(system: System, iterate: Iterate, fine: Quadrature, nodes: Quadrature, densities: Array) -> Array:
    """[interval, control]. `densities` are each interval's mean multipliers of the path constraints."""
    shapes = iterate.mesh.shapes
    return np.select(
        [shapes == Shape.OFF, shapes == Shape.HELD, shapes < Shape.HELD],
        [0.0, _held_gap(iterate, nodes), _bang_gap(iterate, fine, nodes)],
        _free_gap(system, iterate, fine, densities),
    )


def _bang_gap(iterate: Iterate, fine: Quadrature, nodes: Quadrature) -> Array:
    """Where a constraint is active the costates may jump, so only their values at the nodes can be trusted.

    Beside a free arc not even those can: the multipliers at the junction are not unique.
    """
    smooth = fine.integral(_descent(iterate, fine.sample.controls, fine.sample.switching, fine.sample.curvature))
    at_nodes = _descent(iterate, nodes.sample.controls[:, 0], _slope_at_nodes(nodes), np.zeros(smooth.shape))
    is_free = np.pad(iterate.mesh.shapes > Shape.HELD, ((1, 1), (0, 0)))
    return np.where(iterate.active.any(axis=1, keepdims=True), at_nodes * ~(is_free[:-2] | is_free[2:]), smooth)


def _slope_at_nodes(nodes: Quadrature) -> Array:
    return (nodes.weights[..., None] * nodes.sample.switching + nodes.sample.path_slopes).sum(axis=1)


def _free_gap(system: System, iterate: Iterate, fine: Quadrature, densities: Array) -> Array:
    """Room that is left under an active constraint costs its multiplier: that is the lack of complementarity."""
    model, sample, is_free = system.model, fine.sample, iterate.mesh.shapes > Shape.HELD
    room = np.abs(densities[:, None] * sample.excess) / np.maximum(is_free.sum(axis=1), 1)[:, None, None]
    clearance = np.minimum(sample.controls - model.lower, model.upper - sample.controls)
    is_inside = clearance > ON_BOUND * iterate.control_sizes

    def gap_at(factor: Array | float) -> Array:
        descent = _descent(iterate, sample.controls, sample.switching + factor * sample.path_slopes, sample.curvature)
        return descent + np.abs(factor) * room[..., system.is_mixed].sum(axis=-1, keepdims=True)

    # Any multipliers give an upper bound of the gap, so at each time the best of three guesses counts.
    gaps = np.array([gap_at(0.0), gap_at(1.0), gap_at(_fitted_factor(system, iterate, sample, is_inside))])
    best = (gaps * is_free[:, None]).sum(axis=-1, keepdims=True).argmin(axis=0)
    gap = np.take_along_axis(gaps, best[None], axis=0)[0]
    # On a boundary arc, a linear control is set by the state constraint, and loses only the room it leaves.
    on_boundary = system.is_linear & densities[:, None, ~system.is_mixed].any(axis=-1, keepdims=True)
    return fine.integral(np.where(on_boundary, is_inside * room.sum(axis=-1, keepdims=True), gap))


def _fitted_factor(system: System, iterate: Iterate, sample: Sample, is_inside: Array) -> Array:
    """The multiple of the mean multipliers that best balances dH/du in the controls that are off their bounds."""
    own, added = (part * iterate.control_sizes * is_inside for part in (sample.switching, sample.path_slopes))
    factor = -(own * added).sum(axis=-1, keepdims=True) / (added**2).sum(axis=-1, keepdims=True)
    return np.nan_to_num(factor, posinf=0, neginf=0).clip(-np.inf if system.is_equality.any() else 0)


def _held_gap(iterate: Iterate, nodes: Quadrature) -> Array:
    """For a held control the minimum principle holds for the Hamiltonian's integral over each period."""
    mesh = iterate.mesh
    slope, curvature = _slope_at_nodes(nodes), nodes.integral(nodes.sample.curvature)
    shares = np.ones(mesh.shapes.shape)
    for control, window in enumerate(iterate.scales.model.schedule.windows):
        if window.hold:
            period = np.where(mesh.shapes[:, control] == Shape.HELD, window.period(mesh.middles) + 1, 0)
            for sums in (slope, curvature, shares):
                sums[:, control] = np.bincount(period, sums[:, control])[period]
    return _descent(iterate, nodes.sample.controls[:, 0], slope, curvature) / shares


def _descent(iterate: Iterate, u: Array, slope: Array, curvature: Array) -> Array:
    """How much each control could lower the Hamiltonian within its bounds, by its local parabola."""
    model, reach = iterate.scales.model, iterate.control_sizes
    down, up = np.maximum(model.lower - u, -reach), np.minimum(model.upper - u, reach)
    curvature = np.maximum(curvature, _LEAST_CURVATURE)
    step = np.clip(-slope / curvature, down, up)
    return -step * (slope + curvature * step / 2)

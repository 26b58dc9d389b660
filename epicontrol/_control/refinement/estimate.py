"""Where a collocation solution is wrong, judged between its nodes. Every figure is per interval and relative."""

from typing import NamedTuple

import numpy as np

from epicontrol._control.refinement.hamiltonian import Hamiltonian
from epicontrol._control.refinement.optimality import Quadrature, optimality_gap
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.radau import gauss
from epicontrol._model.pointwise import Array, involves

_POINTS = 16  # of Gauss's rule in each interval, exact far beyond the highest degree
_BROKEN = 1e3  # stands for an estimate that is not a number, so that the interval is cut
_MOST_ELASTICITY = 30  # a violation counts up to this many times, where the cost is that sensitive to it


class Estimate(NamedTuple):
    cost: Array  # the defects of the dynamics, weighted by the costates, plus the error of quadrature
    defect: Array  # the largest unweighted defect, integrated from the interval's start
    violation: Array  # the worst excess over a path constraint, weighted up where the cost is sensitive to it
    margin: Array  # the cost of keeping further from a path constraint than need be
    gap: Array  # [interval, control]: the integral of H(u) - min H

    @property
    def total(self) -> float:
        """A guess of how far the solution will move on a better mesh."""
        return float(self.cost.sum() + self.margin.sum() + self.gap.sum() + self.violation.max())


def estimate(hamiltonian: Hamiltonian, iterate: Iterate) -> Estimate:
    system, mesh, multipliers = hamiltonian.system, iterate.mesh, iterate.multipliers
    assert multipliers
    fractions, weights = gauss(_POINTS)
    densities = multipliers.path.sum(axis=1) * iterate.active / mesh.lengths[:, None]
    with np.errstate(all="ignore"):  # between the nodes of a crude mesh, anything can happen
        fine = Quadrature(
            hamiltonian.sample(iterate, fractions, densities[:, None] * system.is_mixed),
            np.outer(mesh.lengths, weights),
        )
        nodes = Quadrature(
            hamiltonian.sample(iterate, mesh.rule.points, multipliers.path),
            np.outer(mesh.lengths, np.append(0, mesh.rule.weights)),
        )
        if system.model.impulses:  # they act at a point, as a constraint's multiplier does
            nodes.sample.path_slopes[:, 0] += hamiltonian.event_slopes(iterate)
        if involves(system.finals, system.model.u).any():  # as a decision in an end constraint does
            nodes.sample.path_slopes[:, 0] += hamiltonian.final_slopes(iterate)
        defect = np.abs(np.cumsum(fine.weights[..., None] * fine.sample.defects, axis=1)).max(axis=(1, 2))
        margin = ((multipliers.path - multipliers.path_in_time) * nodes.sample.excess).sum(axis=(1, 2)).clip(0)
        excess = np.concatenate([fine.sample.excess, nodes.sample.excess], axis=1)
        parts = Estimate(
            np.abs(_cost_error(fine, nodes)) / iterate.cost_size,
            defect,
            _violation(iterate, np.where(system.is_equality, np.abs(excess), excess)),
            margin / iterate.cost_size,
            optimality_gap(system, iterate, fine, nodes, densities) / iterate.cost_size,
        )
    return Estimate(*(np.nan_to_num(part, nan=_BROKEN, posinf=_BROKEN) for part in parts))


def _cost_error(fine: Quadrature, nodes: Quadrature) -> Array:
    """To first order, the true cost of the policy less the optimiser's."""
    integrand = (fine.sample.costates * fine.sample.defects).sum(axis=-1) + fine.sample.running_cost
    return (fine.weights * integrand).sum(axis=1) - (nodes.weights * nodes.sample.running_cost).sum(axis=1)


def _violation(iterate: Iterate, excess: Array) -> Array:
    assert iterate.multipliers
    sizes = iterate.path_sizes
    elasticity = np.abs(iterate.multipliers.path.sum(axis=(0, 1))) * sizes / iterate.cost_size
    return (excess / sizes * np.clip(elasticity, 1, _MOST_ELASTICITY)).max(axis=(1, 2), initial=0.0)

"""A solution on one mesh, or a guess of one: polynomials for the states, controls and costates."""

from dataclasses import dataclass, replace

import numpy as np

from epicontrol._control.mesh import Mesh
from epicontrol._control.radau import lagrange
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._simulation.policy import Policy, fitted, piece_at


@dataclass(frozen=True)
class Multipliers:
    """In the user's units, for the objective as it is minimised."""

    costates: Array  # [interval, point, state]: d objective / d coordinate
    ceilings: Array  # [interval, point, ceiling]: a point mass at each point
    pressure: Array  # the same masses, each moved to the time that its row speaks for
    instants: Array  # [lone instant of the schedule, ceiling]
    objectives: Array
    overall: Array
    totals: Array  # d Lagrangian / d total


@dataclass(frozen=True)
class Iterate:
    mesh: Mesh
    coordinates: Array  # [interval, point, state]
    controls: Array  # [interval, node, control]
    totals: Array
    objective: float
    multipliers: Multipliers | None = None  # a guess has none

    def policy(self, model: Model) -> Policy:
        """An interior-point method stops just short of a bound; such values are put on it."""
        controls, span = self.controls, np.abs(self.controls - model.off).max(axis=(0, 1))
        for bound in (model.lower, model.upper):
            controls = np.where((np.abs(controls - bound) < 1e-6 * span).all(axis=1, keepdims=True), bound, controls)
        return Policy(self.mesh.edges, fitted(self.mesh.rule.nodes, controls), model.lower, model.upper)

    def resampled(self, mesh: Mesh) -> "Iterate":
        """The same curves on another mesh."""
        old, rule = self.mesh, mesh.rule
        times = np.minimum(mesh.times(rule.points), old.edges[-1])
        # Nudging toward the middle makes the two ends of an interval read the polynomials inside it.
        parent = piece_at(old.edges, times + 1e-9 * (mesh.middles[:, None] - times))
        fractions = np.clip((times - old.edges[parent]) / old.lengths[parent], 0, 1)
        at_points, at_nodes = lagrange(old.rule.points, fractions), lagrange(old.rule.nodes, fractions)

        def read(basis: Array, values: Array) -> Array:
            return np.einsum("kpj,kpjs->kps", basis, values[parent])

        multipliers = self.multipliers
        if multipliers:
            ceilings = _moved_masses(multipliers.pressure, old.times(old.rule.points), times)
            costates = read(at_points, multipliers.costates)
            multipliers = replace(multipliers, costates=costates, ceilings=ceilings, pressure=ceilings)
        coordinates, controls = read(at_points, self.coordinates), read(at_nodes, self.controls)[:, 1:]
        return Iterate(mesh, coordinates, controls, self.totals, self.objective, multipliers)


def _moved_masses(masses: Array, old_times: Array, new_times: Array) -> Array:
    """Spread point masses over new points so that their running sum stays the same."""
    moved = np.zeros((*new_times.shape, masses.shape[2]))
    for row in range(masses.shape[2]):
        # Within an interval the masses may alternate in sign; keep its total, spread by their magnitudes.
        own = masses[:, :, row]
        shares = np.abs(own) / np.maximum(np.abs(own).sum(axis=1, keepdims=True), 1e-300)
        running = np.cumsum(shares * own.sum(axis=1, keepdims=True)).reshape(old_times.shape)[:, 1:]
        running = np.interp(new_times[:, 1:], np.append(0, old_times[:, 1:]), np.append(0, running))
        moved[:, 1:, row] = np.diff(running.ravel(), prepend=0).reshape(running.shape)
    return moved

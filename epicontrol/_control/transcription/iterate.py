"""A solution on one mesh, or a guess of one: polynomials for the states, controls and costates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epicontrol._control.preparation.scales import Scales
from epicontrol._control.transcription.mesh import Mesh
from epicontrol._control.transcription.radau import lagrange
from epicontrol._model.pointwise import Array
from epicontrol._simulation.policy import Policy, fitted, piece_at

_ON_BOUND = 1e-6  # of a control's use: an interior-point method stops this short of a bound
_ACTIVE = 1e-7  # of the cost: a constraint is active where its multiplier times its size is more
_INWARD = 1e-9  # toward an interval's middle, so that both its ends read the polynomials inside it


@dataclass(frozen=True)
class MeshMultipliers:
    """In the user's units, for the objective as it is minimised. Those of path constraints are point masses."""

    costates: Array  # [interval, point, state]: d objective / d coordinate
    path: Array  # [interval, point, path constraint]
    path_in_time: Array  # the same, each moved to the time that its Bernstein coefficient stands for
    instants: Array  # [lone instant of the schedule, path constraint]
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
    scales: Scales
    multipliers: MeshMultipliers | None = None  # an initial guess has none

    @cached_property
    def cost_size(self) -> float:
        return self.scales.of_cost(self.objective, self.totals)

    @cached_property
    def control_sizes(self) -> Array:
        return self.scales.of_controls(self.controls)

    @cached_property
    def path_sizes(self) -> Array:
        return self.scales.of_path(self.totals)

    @cached_property
    def active(self) -> Array:
        """[interval, path constraint]: whether it binds somewhere in the interval."""
        assert self.multipliers
        return np.abs(self.multipliers.path.sum(axis=1)) * self.path_sizes > _ACTIVE * self.cost_size

    def constants(self, phases: Array | None = None) -> Array:
        """The model's constant inputs in each interval, or at these phases."""
        widths = self.mesh.smoothing * self.scales.kinks if self.mesh.smoothing else 0.0
        return self.scales.model.schedule.constants(self.mesh.middles if phases is None else phases, widths)

    def policy(self) -> Policy:
        """The controls' polynomials, put on a bound where they all but lie on it."""
        model, controls = self.scales.model, self.controls
        near = _ON_BOUND * np.abs(controls - model.off).max(axis=(0, 1))
        for bound in (model.lower, model.upper):
            controls = np.where((np.abs(controls - bound) < near).all(axis=1, keepdims=True), bound, controls)
        return Policy(self.mesh.edges, fitted(self.mesh.rule.nodes, controls), model.lower, model.upper)

    def resampled(self, mesh: Mesh) -> "Iterate":
        """The same curves on another mesh."""
        old, rule = self.mesh, mesh.rule
        times = np.minimum(mesh.times(rule.points), old.edges[-1])
        parent = piece_at(old.edges, times + _INWARD * (mesh.middles[:, None] - times))
        fractions = np.clip((times - old.edges[parent]) / old.lengths[parent], 0, 1)
        at_points, at_nodes = lagrange(old.rule.points, fractions), lagrange(old.rule.nodes, fractions)

        def read(basis: Array, values: Array) -> Array:
            return np.einsum("kpj,kpjs->kps", basis, values[parent])

        multipliers = self.multipliers
        if multipliers:
            path = _moved_masses(multipliers.path_in_time, old.times(old.rule.points), times)
            costates = read(at_points, multipliers.costates)
            multipliers = replace(multipliers, costates=costates, path=path, path_in_time=path)
        coordinates, controls = read(at_points, self.coordinates), read(at_nodes, self.controls)[:, 1:]
        return replace(self, mesh=mesh, coordinates=coordinates, controls=controls, multipliers=multipliers)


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

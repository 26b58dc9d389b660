"""How path constraints and peaks are imposed on each interval.

Held at the nodes alone, a constraint that binds is broken between them, and the optimiser learns to profit
from that. So where one binds, it is held on the Bernstein coefficients of its interpolant, which bound the
whole curve. Elsewhere the nodes do, since the coefficients of a steep curve would bind for no reason.
"""

from typing import NamedTuple

import numpy as np

from epicontrol._control.preparation.system import System
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.kernels import Kernels
from epicontrol._control.transcription.mesh import Edge, Mesh, control_basis
from epicontrol._control.transcription.radau import bernstein, lagrange
from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Role

_WIDEST_MARGIN = 0.05  # of a constraint's size; a mesh that follows its curve leaves far less
_NO_WEIGHT = 1e-12  # a smaller weight is the rounding of a zero, and would fill the Jacobian


class PathRows(NamedTuple):
    """Arrays [interval, path constraint, row, point] of weights on a constraint's values at the points."""

    imposed: Array  # gives each row; zero for an unused one
    in_time: Array  # gives the constraint at the time that the row stands for. The difference is a safety margin


def path_rows(kernels: Kernels, guess: Iterate, use_bernstein: bool) -> PathRows:
    system, mesh, rule = kernels.system, guess.mesh, guess.mesh.rule
    is_near = _near_active(guess) & use_bernstein
    if (is_near & system.is_timed).any():
        is_near &= ~(system.is_timed & _is_unresolved(kernels, guess))
    rows = np.where(is_near[..., None, None, None], _bernstein_rows(rule.points), np.eye(mesh.degree + 1))
    rows[:, :, 0, 0, 0] *= _needs_left_end(system, mesh)
    rows = np.where(_in_the_mean(system, mesh)[:, None, None, None], _moments(mesh)[:, None, None], rows)
    rows[:, system.is_implied] = 0
    rows[np.abs(rows) < _NO_WEIGHT] = 0
    return PathRows(rows[:, :, 0], rows[:, :, 1])


def _in_the_mean(system: System, mesh: Mesh) -> Array:
    # While the arcs are being sought, strictness would make a stepwise control look worse than it is.
    return system.is_equality | system.is_mixed & mesh.is_seeking_arcs


def _moments(mesh: Mesh) -> Array:
    """[interval, row, point]: as many weighted means as a control has variables there, and no more."""
    moments, freest = np.zeros((len(mesh), mesh.degree + 1, mesh.degree + 1)), mesh.shapes.max(axis=1)
    for shape in np.unique(freest):
        means = control_basis(shape, mesh.rule).T * np.append(0, mesh.rule.weights)
        moments[freest == shape, 1 : 1 + len(means)] = means / means.sum(axis=1, keepdims=True)
    return moments


def _bernstein_rows(points: Array) -> Array:
    return np.stack(
        [np.linalg.inv(bernstein(len(points) - 1, points)), lagrange(points, np.linspace(0, 1, len(points)))]
    )


def _near_active(guess: Iterate) -> Array:
    if guess.multipliers is None or guess.mesh.is_seeking_arcs:
        return np.zeros((len(guess.mesh), len(guess.path_sizes)), bool)
    active = np.pad(guess.active, ((1, 1), (0, 0)))
    return active[:-2] | active[1:-1] | active[2:]


def _is_unresolved(kernels: Kernels, guess: Iterate) -> Array:
    """Where the coefficients lie far above the values, as across a narrow dip in a cap. No policy might meet them."""
    mesh, rule = guess.mesh, guess.mesh.rule
    controls = lagrange(rule.nodes, rule.points) @ guess.controls
    parts = mesh.times(rule.points), guess.coordinates, controls, guess.constants().repeat(mesh.degree + 1, axis=0)
    values = kernels.path(*(part.reshape(len(parts[-1]), -1) for part in parts))[0]
    values = values.reshape(len(mesh), mesh.degree + 1, -1)
    margin = (_bernstein_rows(rule.points)[0] @ values).max(axis=1) - values.max(axis=1)
    return np.asarray(margin > _WIDEST_MARGIN * guess.path_sizes)


def _needs_left_end(system: System, mesh: Mesh) -> Array:
    """Radau nodes leave out the left end. The node before speaks for it, unless something jumps there."""
    jumps = np.tile(system.is_mixed, (len(mesh), 1))
    jumps |= (mesh.kinds[:-1, None] == Edge.FIXED) & (mesh.edges[:-1, None] > 0) & system.is_timed
    jumps |= system.model.schedule.firings(mesh.edges)[:-1].any(axis=1, keepdims=True) & system.is_set_by_events
    jumps[0, len(system.model.path.names) :] = True
    # A control that has become a state starts within its bounds. A row there would have no unique multiplier.
    is_limit = [system.model.equations.constraints[name].role is Role.LIMIT for name in system.model.path.names]
    jumps[:, np.flatnonzero(is_limit)] &= system.is_mixed[np.flatnonzero(is_limit)]
    return jumps

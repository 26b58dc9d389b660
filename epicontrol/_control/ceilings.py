"""How path constraints and peaks are imposed on each interval.

Held at the nodes alone, a constraint that binds is broken between them, and the optimiser learns to profit
from that. So where one binds, it is held on the Bernstein coefficients of its interpolant, which bound the
whole curve. Elsewhere the nodes do, since the coefficients of a steep curve would bind for no reason.
"""

import numpy as np

from epicontrol._control.iterate import Iterate
from epicontrol._control.mesh import Edge, Mesh, Shape, control_basis
from epicontrol._control.radau import bernstein, lagrange
from epicontrol._control.task import Task
from epicontrol._model.pointwise import Array


def ceiling_rows(task: Task, guess: Iterate) -> tuple[Array, Array]:
    """Two arrays [interval, ceiling, row, point] of weights on a ceiling's values at the points.

    The first gives each row, and is zero for an unused one. The second gives the ceiling at the time that the
    row speaks for; the difference between the two is the price of caution.
    """
    mesh, rule = guess.mesh, guess.mesh.rule
    rows = np.where(_near_binding(task, guess)[..., None, None, None], _hull(rule.points), np.eye(mesh.degree + 1))
    rows[:, :, 0, 0, 0] *= _needs_left_end(task, guess)
    rows = np.where(_in_the_mean(task, mesh)[:, None, None, None], _moments(mesh)[:, None, None], rows)
    rows[np.abs(rows) < 1e-12] = 0
    return rows[:, :, 0], rows[:, :, 1]


def _is_seeking(mesh: Mesh) -> bool:
    """Whether the arcs are being sought, when strictness would make a stepwise control look worse than it is."""
    return bool((mesh.shapes == Shape.CONSTANT).any())


def _in_the_mean(task: Task, mesh: Mesh) -> Array:
    return task.system.equal | task.system.mixed & _is_seeking(mesh)


def _moments(mesh: Mesh) -> Array:
    """[interval, row, point]: as many weighted means as a control has variables there, and no more."""
    moments, freest = np.zeros((len(mesh), mesh.degree + 1, mesh.degree + 1)), mesh.shapes.max(axis=1)
    for shape in np.unique(freest):
        means = control_basis(shape, mesh.rule).T * np.append(0, mesh.rule.weights)
        moments[freest == shape, 1 : 1 + len(means)] = means / means.sum(axis=1, keepdims=True)
    return moments


def _hull(points: Array) -> Array:
    return np.stack(
        [np.linalg.inv(bernstein(len(points) - 1, points)), lagrange(points, np.linspace(0, 1, len(points)))]
    )


def _near_binding(task: Task, guess: Iterate) -> Array:
    if guess.multipliers is None or not task.use_hulls:
        return np.zeros((len(guess.mesh), len(task.system.mixed)), bool)
    binding = np.pad(task.binding(guess), ((1, 1), (0, 0)))
    return (binding[:-2] | binding[1:-1] | binding[2:]) & (not _is_seeking(guess.mesh))


def _needs_left_end(task: Task, guess: Iterate) -> Array:
    """Radau nodes leave out the left end. The node before speaks for it, unless something jumps there."""
    system, mesh = task.system, guess.mesh
    jumps = np.tile(system.mixed, (len(mesh), 1))
    jumps |= (mesh.kinds[:-1, None] == Edge.FIXED) & (mesh.edges[:-1, None] > 0) & system.timed
    jumps[0, len(task.model.path.names) :] = True
    return jumps

"""A free end time in a problem with jumps: within one solve it cannot cross a jump, so it walks over them."""

from dataclasses import replace

import numpy as np

from epicontrol._control.failures import AttemptFailed
from epicontrol._control.preparation.system import System
from epicontrol._control.transcription.initial_mesh import shapes_on
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import SHORTEST_ARC, Edge, Mesh, next_jump
from epicontrol._control.transcription.mesh_solver import MeshSolver
from epicontrol._model.schedule import Schedule

_NEAR = 1.1 * SHORTEST_ARC  # of the last arc's room: an end this close to the previous jump is held off it
_PRESSING = 1e-2  # of that distance: an end this close to the next jump is stopped by it
_NEW_ARC = np.array([0, 0.1, 0.2])  # the first edges beyond a jump, as shares of the room there


def settle_end_time(solver: MeshSolver, iterate: Iterate, accuracy: float) -> Iterate:
    system, schedule = solver.system, solver.system.model.schedule
    direction = _direction(schedule, iterate.mesh)
    while direction:
        try:
            moved = solver.solve(_across(system, iterate.mesh, direction), replace(iterate, multipliers=None), accuracy)
        except AttemptFailed:
            break  # the constraints cannot be met on the other side
        onward = _direction(schedule, moved.mesh)
        if onward == -direction:  # drawn back to the same jump, which is therefore the optimum
            return min(iterate, moved, key=lambda each: each.objective)
        iterate, direction = moved, onward
    return iterate


def _direction(schedule: Schedule, mesh: Mesh) -> int:
    """+1 or -1 if the end time presses on the next or the previous jump, else 0."""
    end, previous = mesh.edges[-1], mesh.edges[mesh.knots[-2]]
    if mesh.kinds[-1] != Edge.FREE:
        return 0
    limit = mesh.knot_bounds(schedule)[1][-1]
    near = _NEAR * (limit - previous)
    if limit - end < near and limit < schedule.horizon:
        return 1 if limit - end < _PRESSING * near else 0
    return -1 if end - previous < near and previous > schedule.earliest_end else 0


def _across(system: System, mesh: Mesh, direction: int) -> Mesh:
    schedule, last = system.model.schedule, mesh.knots[-2]
    if direction > 0:
        jump = mesh.knot_bounds(schedule)[1][-1]
        following = next_jump(schedule, jump)
        edges = np.concatenate([mesh.edges[:-1], jump + min(following - jump, jump) * _NEW_ARC])
        kinds = np.concatenate([mesh.kinds[:-1], [Edge.FIXED, Edge.PLAIN, Edge.FREE]])
    else:
        edges, kinds = mesh.edges[: last + 1], np.append(mesh.kinds[:last], Edge.FREE)
    return replace(mesh, edges=edges, kinds=kinds, shapes=shapes_on(system, edges))

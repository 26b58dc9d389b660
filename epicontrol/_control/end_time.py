"""A free end time in a problem with jumps: within one solve it cannot cross a jump, so it walks over them."""

from dataclasses import replace

import numpy as np

from epicontrol._control.guess import shapes_on
from epicontrol._control.ipopt import Setback
from epicontrol._control.iterate import Iterate
from epicontrol._control.mesh import SQUEEZE, Edge, Mesh
from epicontrol._control.task import Task
from epicontrol._control.transcription import solve_on


def settle_end_time(task: Task, iterate: Iterate, accuracy: float) -> Iterate:
    direction = _pull(task, iterate.mesh)
    while direction:
        try:
            moved = solve_on(task, _across(task, iterate.mesh, direction), replace(iterate, multipliers=None), accuracy)
        except Setback:
            break  # the constraints cannot be met on the other side
        pull = _pull(task, moved.mesh)
        if pull == -direction:  # pulled back to the same jump, which is therefore the optimum
            return min(iterate, moved, key=lambda each: each.objective)
        iterate, direction = moved, pull
    return iterate


def _pull(task: Task, mesh: Mesh) -> int:
    """+1 or -1 if the end time presses on the next or the previous jump, else 0."""
    schedule, end, previous = task.model.schedule, mesh.edges[-1], mesh.edges[mesh.knots[-2]]
    if mesh.kinds[-1] != Edge.FREE:
        return 0
    limit = mesh.knot_bounds(schedule)[1][-1]
    near = 1.1 * SQUEEZE * (limit - previous)
    if limit - end < near and limit < schedule.horizon:
        return 1 if limit - end < 1e-2 * near else 0
    return -1 if end - previous < near and previous > schedule.earliest_end else 0


def _across(task: Task, mesh: Mesh, direction: int) -> Mesh:
    schedule, last = task.model.schedule, mesh.knots[-2]
    if direction > 0:
        jump = mesh.knot_bounds(schedule)[1][-1]
        following = schedule.jumps[schedule.jumps > jump * (1 + 1e-9)].min(initial=schedule.horizon)
        edges = np.concatenate([mesh.edges[:-1], jump + min(following - jump, jump) * np.array([0, 0.1, 0.2])])
        kinds = np.concatenate([mesh.kinds[:-1], [Edge.FIXED, Edge.PLAIN, Edge.FREE]])
    else:
        edges, kinds = mesh.edges[: last + 1], np.append(mesh.kinds[:last], Edge.FREE)
    return replace(mesh, edges=edges, kinds=kinds, shapes=shapes_on(task, edges))

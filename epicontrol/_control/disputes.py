"""Following the minimum principle when it disputes a verified optimum.

No small change of such a policy lowers the cost, but a jump to another value for a while does. That policy is the next
start, with a movable edge at each jump.
"""

from dataclasses import replace

import numpy as np

from epicontrol._control.hamiltonian_scan import Scan, scan_hamiltonian
from epicontrol._control.ipopt import OutOfTime, Setback
from epicontrol._control.optimise import Verified, finish, sketch
from epicontrol._control.task import Task
from epicontrol._errors import ModelError
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import merged, midpoints
from epicontrol._simulation.policy import Policy

_ROUNDS = 4
_CHATTERING = 0.1  # a round that leaves this share of the residual shows an optimum that would gain from every round
_SHARES = (1.0, 0.3, 0.05)  # of the disputed points to change, the worst first; all at once may overshoot
_JUMP = 0.2  # of the range in use: such a step between neighbouring points is a switch


def settled(task: Task, optimum: Verified) -> Verified:
    """The best optimum reached from this one, with the residual over the controls' whole range in its check."""
    scan, task.work = scan_hamiltonian(task, optimum.iterate), 0
    if scan is None:
        return optimum
    for _ in range(_ROUNDS):
        disputed = scan.gaps.sum()
        if disputed <= task.settings.tolerance or (better := _improved(task, optimum, scan)) is None:
            break
        optimum, scan = better, scan_hamiltonian(task, better.iterate)
        if scan is None:
            return optimum
        if scan.gaps.sum() > _CHATTERING * disputed:
            break
    check = replace(optimum.check, optimality=optimum.check.optimality + scan.residual)
    return optimum._replace(check=check, disputed=scan.residual)


def _improved(task: Task, optimum: Verified, scan: Scan) -> Verified | None:
    margin = task.settings.tolerance * task.cost_size(optimum.iterate)
    for share in _SHARES:
        task.settings.report("the minimum principle disputes this policy; following it")
        policy, switches = _proposal(task, optimum, scan, share)
        try:
            result = finish(task, sketch(task, task.survey.rough_run(policy), switches=switches))
        except (Setback, ModelError):
            continue
        except OutOfTime:
            break
        if result.run.objective < optimum.run.objective - margin:
            return result
    return None


def _proposal(task: Task, optimum: Verified, scan: Scan, share: float) -> tuple[Policy, Array]:
    """The policy in steps, with the better values at the worst points, and the times at which it jumps."""
    model, end = task.model, optimum.run.policy.end
    is_changed = scan.gaps >= np.quantile(scan.gaps[scan.gaps > 0], 1 - share)
    values = np.where(is_changed[:, None], scan.better, scan.controls)
    borders, knots = midpoints(scan.times), optimum.iterate.mesh.edges
    # Between two intervals the border is their edge, which may be a switch already.
    following = np.searchsorted(knots, scan.times[:-1] - 1e-9 * end).clip(max=len(knots) - 1)
    borders = np.where(knots[following] < scan.times[1:], knots[following], borders)
    is_held = np.array([window.hold > 0 for window in model.schedule.windows])
    jumps = (np.abs(np.diff(values, axis=0)) > _JUMP * np.ptp(values, axis=0))[:, ~is_held].any(axis=1)
    jumps &= is_changed[:-1] | is_changed[1:] | np.isin(borders, knots[optimum.iterate.mesh.knots])
    edges = merged(borders, end)
    steps = values[np.searchsorted(borders, midpoints(edges))]
    return Policy(edges, steps[:, None], model.lower, model.upper), borders[jumps]

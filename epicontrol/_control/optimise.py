"""The method: guess, scale, transcribe, solve, check, refine."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol._control import arcs, refine
from epicontrol._control.check import Check, enlarged, violation
from epicontrol._control.end_time import settle_end_time
from epicontrol._control.estimate import Estimate, estimate
from epicontrol._control.guess import first_iterate
from epicontrol._control.ipopt import Setback
from epicontrol._control.iterate import Iterate
from epicontrol._control.mesh import Edge, Mesh, Shape
from epicontrol._control.task import Task
from epicontrol._control.transcription import solve_on
from epicontrol._errors import ModelError
from epicontrol._simulation.run import Run

_ROUNDS = 25
_SKETCH = 1e-4  # IPOPT's tolerance on a first mesh, whose own error is larger
_EXPLORING = 1e-7
_STALLED_GAP = 1e-2  # past this, a gap is never put down to noise in the costates


class Verified(NamedTuple):
    iterate: Iterate
    errors: Estimate
    run: Run
    check: Check


def sketch(task: Task, run: Run, density: int = 1) -> Iterate:
    """A rough optimum near a simulated policy."""
    guess = first_iterate(task, run, density)
    return settle_end_time(task, solve_on(task, guess.mesh, guess, _SKETCH), _SKETCH)


def finish(task: Task, iterate: Iterate) -> Verified:
    """From a rough optimum to a verified one."""
    if (iterate.mesh.shapes == Shape.CONSTANT).any():
        return _finish_by_arcs(task, iterate)
    return converge(task, iterate, precise=False)


def converge(task: Task, iterate: Iterate, precise: bool) -> Verified:
    """Refine until the estimated errors are small and an independent simulation confirms it."""
    tolerance, gap_matters, check = task.settings.tolerance, True, None
    for _ in range(_ROUNDS):
        errors, mesh, size = estimate(task, iterate), iterate.mesh, task.cost_size(iterate)
        order, gap = refine.orders(task, iterate), refine.free_gap(iterate, errors)
        for_gap = np.maximum(
            refine.parts_for_sum(gap * gap_matters, tolerance / 2, order),
            refine.parts_for_sum(errors.caution * gap_matters, tolerance, 2.0),
        )
        for_cost = refine.parts_for_sum(errors.cost, tolerance, order)
        parts = np.max(
            [for_gap, for_cost, refine.parts_for_each(errors.violation, tolerance / 2, 3.0)], axis=0
        )
        if precise and parts.max() == 1:
            run, check = verify(task, iterate, errors)
            if (
                run
                and max(check.cost_error, check.constraint_violation) <= tolerance
                and mesh.softness < 1e-4
            ):
                return Verified(iterate, errors, run, check)
            parts = parts if mesh.softness > 1e-7 else refine.suspects(errors)
        finer = replace(
            mesh.split(parts), softness=mesh.softness / 30 if mesh.softness > 1e-7 else mesh.softness
        )
        previous, iterate = iterate, _solve_precisely(task, finer, iterate)
        # On a singular arc the gap falls far more slowly than the cost it stands for; the cost then decides.
        if for_gap.max() > 1 and precise and gap.sum() + errors.caution.sum() < _STALLED_GAP:
            gap_matters = abs(iterate.objective - previous.objective) > tolerance / 2 * size
        precise = True
    raise Setback(f"the check still fails after {_ROUNDS} refinements" + (f" ({check})" if check else ""))


def verify(task: Task, iterate: Iterate, errors: Estimate) -> tuple[Run | None, Check]:
    """Simulate the iterate's policy with an integrator that knows nothing of the mesh's polynomials."""
    optimality = float(errors.gap.sum())
    try:
        run = Run(task.survey.integrator, iterate.policy(task.model))
    except ModelError:
        return None, Check(np.inf, np.inf, optimality)
    cost_error = abs(run.objective - iterate.objective) / task.cost_size(iterate)
    return run, Check(
        float(np.nan_to_num(cost_error, nan=np.inf)),
        violation(run, enlarged(task.survey.constraint_sizes, run)),
        optimality,
    )


def _solve_precisely(task: Task, mesh: Mesh, iterate: Iterate) -> Iterate:
    """Solve in full, and again if an arc has shrunk to nothing or the cost has left its scale behind."""
    for _ in range(_ROUNDS):
        size = task.cost_size(iterate)
        iterate = solve_on(task, mesh, iterate, max(min(1e-3 * task.settings.tolerance, 1e-8), 1e-11))
        squeezed = iterate.mesh.squeezed(mesh)
        if (
            not squeezed.any()
            and task.cost_size(iterate) > 0.05 * size
            or mesh.edges[-1] < 1e-9 * task.model.schedule.horizon
        ):
            break
        mesh = iterate.mesh.without(squeezed)
    return iterate


def _finish_by_arcs(task: Task, iterate: Iterate) -> Verified:
    """Find the arcs, optimise their switches, and look again if the minimum principle disputes them."""
    tolerance, best, setback = task.settings.tolerance, None, None
    for _ in range(3):
        iterate = _explore(task, iterate)
        try:
            result = converge(task, _solve_precisely(task, arcs.pinned(task, iterate), iterate), precise=True)
        except Setback as error:
            setback, mesh = (
                error,
                iterate.mesh.split(1 + (arcs.levels(task, iterate) >= Shape.QUADRATIC).any(axis=1)),
            )
        else:
            gain = best.run.objective - result.run.objective if best else np.inf
            best = result if gain > 0 or best is None else best
            disputed = refine.pinned_gap(result.iterate, result.errors)
            if disputed.sum() <= tolerance or abs(gain) <= tolerance * task.cost_size(result.iterate):
                return best
            iterate = result.iterate
            mesh = arcs.released(task, iterate.mesh.split(refine.parts_for_sum(disputed, tolerance, 2.0)))
        iterate = solve_on(task, mesh, iterate, _EXPLORING)
    task.settings.report(f"no arcs found ({setback}); refining without them")
    free = np.where(iterate.mesh.shapes == Shape.CONSTANT, Shape.QUADRATIC, iterate.mesh.shapes)
    result = converge(task, _solve_precisely(task, replace(iterate.mesh, shapes=free), iterate), precise=True)
    margin = tolerance * task.cost_size(result.iterate)
    return best if best and best.run.objective <= result.run.objective + margin else result


def _explore(task: Task, iterate: Iterate) -> Iterate:
    """Refine a piecewise constant solution around its switches, and wherever it is still crude."""
    for round_ in range(8):
        errors = estimate(task, iterate)
        crude = refine.parts_for_sum(errors.cost, 1e-4, 4.0)
        is_wide = (round_ < 2) | (round_ < 4) & (iterate.mesh.lengths > iterate.mesh.edges[-1] / 200)
        vague = np.maximum(
            refine.parts_for_sum(errors.gap.sum(axis=1), 1e-2, 2.0),
            refine.parts_for_each(errors.violation, 3e-2, 2.0),
        )
        vague[arcs.transitions(task, iterate) & is_wide] = 4
        parts = np.maximum(crude, vague)
        if round_ and parts.max() == 1:
            break
        iterate = solve_on(
            task, iterate.mesh.split(parts, np.where(crude > 1, Edge.PLAIN, Edge.TRIAL)), iterate, _EXPLORING
        )
    return iterate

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
from epicontrol._control.refine import Refiner
from epicontrol._control.reformulation import without_slacks
from epicontrol._control.task import Task
from epicontrol._control.transcription import solve_on
from epicontrol._control.variables import leans_on_rail
from epicontrol._errors import ModelError
from epicontrol._model.pointwise import Array
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run

_ROUNDS = 25
_PATIENCE = 3  # refinements within which a failed check must improve
_SKETCH = 1e-5  # IPOPT's tolerance on a first mesh, whose own error is larger
_EXPLORING = 1e-7
_LOW_DEGREE = 3
_LARGE = 10  # states, from which a first pass at a low degree saves more than it costs


class Verified(NamedTuple):
    iterate: Iterate
    errors: Estimate
    run: Run
    check: Check
    disputed: float = 0.0  # the part of the check's residual that only a jump to other values could gain

    @property
    def policy(self) -> Policy:
        """Of the user's controls alone."""
        return without_slacks(self.run.model, self.run.policy)


def sketch(task: Task, run: Run, density: int = 1, switches: Array | None = None) -> Iterate:
    """A rough optimum near a simulated policy, whose `switches` the optimiser may move."""
    guess = first_iterate(task, run, density, switches)
    mesh = guess.mesh
    if len(task.system.kept) >= _LARGE and task.density == 1:
        mesh = replace(mesh, degree=min(mesh.degree, _LOW_DEGREE))
    return settle_end_time(task, solve_on(task, mesh, guess, _SKETCH), _SKETCH)


def finish(task: Task, iterate: Iterate) -> Verified:
    """From a rough optimum to a verified one."""
    is_linear = (iterate.mesh.shapes == Shape.CONSTANT).any()
    is_raised = iterate.mesh.degree < task.settings.degree
    if is_raised:
        errors = estimate(task, iterate)
        iterate = _solve_precisely(task, refine.at_full_degree(task, iterate, errors), iterate, errors.total)
    return _finish_by_arcs(task, iterate) if is_linear else converge(task, iterate, precise=is_raised)


def converge(task: Task, iterate: Iterate, precise: bool) -> Verified:
    """Refine until the estimated errors are small and an independent simulation confirms it."""
    refiner, failures = Refiner(task), list[Check]()
    for _ in range(_ROUNDS):
        errors = estimate(task, iterate)
        if precise and refiner.is_satisfied(iterate, errors):
            run, check = verify(task, iterate, errors)
            if run and check._worst <= task.settings.tolerance:
                return Verified(iterate, errors, run, check)
            failures.append(check)
            if len(failures) > _PATIENCE and not check._worst < 0.9 * failures[-1 - _PATIENCE]._worst:
                break
        mesh = refiner.next_mesh(iterate, errors, precise)
        iterate = _solve_precisely(task, mesh, iterate, 1.0 if mesh.softness else errors.total)
        precise = True
    raise Setback(
        f"the check still fails on a finer mesh ({failures[-1]})" if failures else "refining does not converge"
    )


def verify(task: Task, iterate: Iterate, errors: Estimate) -> tuple[Run | None, Check]:
    """Simulate the iterate's policy with an integrator that knows nothing of the mesh's polynomials."""
    optimality = float(errors.gap.sum())
    try:
        run = Run(task.survey.integrator, iterate.policy(task.model))
    except ModelError:
        return None, Check(np.inf, np.inf, optimality)
    cost_error = np.nan_to_num(abs(run.objective - iterate.objective) / task.cost_size(iterate), nan=np.inf)
    sizes = enlarged(task.survey.constraint_sizes, run)
    return run, Check(float(cost_error), violation(run, sizes), optimality)


def _solve_precisely(task: Task, mesh: Mesh, iterate: Iterate, distance: float = 1.0) -> Iterate:
    """Solve in full, and again if an arc has vanished, a guard rail has acted, or the cost has left its scale."""
    accuracy = min(task.settings.tolerance / 100, _EXPLORING)
    for _ in range(_ROUNDS):
        size, was_let_go = task.cost_size(iterate), leans_on_rail(iterate)
        iterate = solve_on(task, mesh, iterate, accuracy, distance)
        squeezed = iterate.mesh.squeezed(mesh)
        is_held_back = (leans_on_rail(iterate) & ~was_let_go & task.survey.positive[task.system.kept]).any()
        is_settled = not squeezed.any() and not is_held_back and task.cost_size(iterate) > 0.1 * size
        if is_settled or mesh.edges[-1] < 1e-9 * task.model.schedule.horizon:
            break
        mesh = iterate.mesh.without(squeezed)
    return iterate


def _finish_by_arcs(task: Task, iterate: Iterate) -> Verified:
    """Find the arcs, optimise their switches, and look again if the minimum principle disputes them."""
    tolerance, best = task.settings.tolerance, None
    for _ in range(3):
        iterate = _explore(task, iterate)
        try:
            result = converge(task, _solve_precisely(task, arcs.pinned(task, iterate), iterate), precise=True)
        except Setback as error:
            task.settings.report(f"these arcs failed ({error})")
            is_free = (arcs.levels(task, iterate) >= Shape.QUADRATIC).any(axis=1)
            mesh = iterate.mesh.split(np.where(is_free, 2, 1))
        else:
            gain = best.run.objective - result.run.objective if best else np.inf
            best = result if gain > 0 or best is None else best
            disputed = refine.pinned_gap(result.iterate, result.errors)
            if disputed.sum() <= tolerance or abs(gain) <= tolerance * task.cost_size(result.iterate):
                return best
            iterate = result.iterate
            mesh = arcs.released(task, iterate.mesh.split(refine.parts_for_sum(disputed, tolerance, 2.0)))
        iterate = solve_on(task, mesh, iterate, _EXPLORING)
    return _finish_without_arcs(task, iterate, best)


def _finish_without_arcs(task: Task, iterate: Iterate, best: Verified | None) -> Verified:
    """Resolve the switches by refinement alone. Disputed arcs are kept if this does no better."""
    free = np.where(iterate.mesh.shapes == Shape.CONSTANT, Shape.QUADRATIC, iterate.mesh.shapes)
    result = converge(task, _solve_precisely(task, replace(iterate.mesh, shapes=free), iterate), precise=True)
    margin = task.settings.tolerance * task.cost_size(result.iterate)
    return best if best and best.run.objective <= result.run.objective + margin else result


def _explore(task: Task, iterate: Iterate) -> Iterate:
    """Refine a piecewise constant solution around its switches, and wherever it is still crude."""
    for round_ in range(8):
        errors = estimate(task, iterate)
        crude = refine.parts_for_sum(errors.cost, 1e-4, 4.0)
        is_wide = (round_ < 2) | (round_ < 4) & (iterate.mesh.lengths > iterate.mesh.edges[-1] / 200)
        vague = np.maximum(
            refine.parts_for_sum(errors.gap.sum(axis=1) * ~task.binding(iterate).any(axis=1), 1e-2, 2.0),
            refine.parts_for_each(errors.violation, 1.0 if task.system.mixed.any() else 3e-2, 2.0),
        )
        vague[arcs.transitions(task, iterate) & is_wide] = 4
        parts = np.maximum(crude, vague)
        if round_ and parts.max() == 1:
            break
        iterate = solve_on(
            task, iterate.mesh.split(parts, np.where(crude > 1, Edge.PLAIN, Edge.TRIAL)), iterate, _EXPLORING
        )
    return iterate

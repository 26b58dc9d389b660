"""The adaptive loop: estimate, check, refine and solve again, until a simulation confirms the solution."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol._control.failures import AttemptFailed, NotConverged
from epicontrol._control.refinement import arcs, refine
from epicontrol._control.refinement.candidate import candidate_of
from epicontrol._control.refinement.corners import with_corner_edges
from epicontrol._control.refinement.estimate import Estimate, estimate
from epicontrol._control.refinement.hamiltonian import Hamiltonian
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Mesh, Shape
from epicontrol._control.transcription.mesh_solver import MeshSolver
from epicontrol._control.transcription.variables import reaches_safeguard
from epicontrol._control.verification.check import Check, Optimum, Verifier, worst_error

_ROUNDS = 25  # of refinement; a smooth problem needs two
_PATIENCE, _PROGRESS = 3, 0.9  # within so many refinements, a failed check must fall to this share
_ARC_ROUNDS = 3  # of seeking the arcs anew
_EXPLORING_ROUNDS = 8  # of refining a stepwise solution
_EXPLORING = 1e-7  # IPOPT's accuracy in those, and the loosest for a result
_NLP_SHARE = 100  # IPOPT's accuracy is the tolerance over this, so that the mesh's error dominates
_OUT_OF_SCALE = 0.1  # a cost that falls to this share of its scale was solved too loosely
_VANISHED = 1e-9  # of the horizon: a free end time this early has no arcs left to solve for
_DEAR = 100_000  # iterations times intervals times states: a few seconds
_MORE_SWINGS = 4  # of the controls, from one refinement: two new pulses
_FOR_OPTIMALITY = 0.4  # of the budget of work. The rest is kept for making the cost and the constraints accurate
_UNSETTLED = (
    "refining the mesh was stopped before the policy had settled, so its cost may be further than the tolerance from "
    "the optimum; `hold` on the controls gives it a finest step"
)
_CHATTERS = (
    "each finer mesh gave this policy more switches, so the true optimum may chatter without end. The switches it has "
    "are at their best times, but more would lower the cost further; `hold` on the controls gives it a finest step"
)


class Converged(NamedTuple):
    iterate: Iterate
    errors: Estimate
    optimum: Optimum


class AdaptiveSolver:
    def __init__(self, solver: MeshSolver, hamiltonian: Hamiltonian, verifier: Verifier) -> None:
        self._solver, self._hamiltonian, self._verifier = solver, hamiltonian, verifier
        self._system, self._settings, self._tolerance = solver.system, solver.settings, solver.settings.tolerance
        self._chatters = False  # whether each finer mesh brings more switches, at a cost in work that cannot go on

    def optimum_from(self, iterate: Iterate) -> Optimum:
        """From a coarse solution to a verified one."""
        if iterate.mesh.is_seeking_arcs:
            optimum = self._converge_by_arcs(iterate).optimum
            return optimum._replace(notes=(_CHATTERS,)) if self._chatters else optimum
        if is_raised := iterate.mesh.degree < self._settings.degree:
            errors = self.estimate(iterate)
            mesh = refine.at_full_degree(iterate, errors, self._settings.degree, self._tolerance)
            iterate = self._solve_precisely(mesh, iterate, errors.total)
        return self._converge(iterate, is_raised).optimum

    def estimate(self, iterate: Iterate) -> Estimate:
        return estimate(self._hamiltonian, iterate)

    def _converge(self, iterate: Iterate, is_precise: bool = True) -> Converged:
        """Refine until the estimated errors are small and an independent simulation confirms it."""
        refiner, failed = refine.Refiner(self._system, self._tolerance), list[Check]()
        for _ in range(_ROUNDS):
            refiner.seeks_optimality = not self._chatters and self._solver.share_spent < _FOR_OPTIMALITY
            errors = self.estimate(iterate)
            if is_precise and refiner.is_satisfied(iterate, errors):
                check, optimum = self._verifier.verify(candidate_of(self._system, iterate, float(errors.gap.sum())))
                if optimum:
                    is_unsettled = not refiner.seeks_optimality and errors.total > self._tolerance
                    return Converged(iterate, errors, optimum._replace(notes=(_UNSETTLED,) * is_unsettled))
                failed.append(check)
                if len(failed) > _PATIENCE and not worst_error(check) < _PROGRESS * worst_error(failed[-1 - _PATIENCE]):
                    break
            mesh = refiner.next_mesh(iterate, errors, is_precise)
            iterate, is_precise = self._solve_precisely(mesh, iterate, 1.0 if mesh.smoothing else errors.total), True
        raise NotConverged(
            f"the check still fails on a finer mesh ({failed[-1]})" if failed else "refining does not converge"
        )

    def _solve_precisely(self, mesh: Mesh, iterate: Iterate, distance: float = 1.0) -> Iterate:
        """Solve in full, and again if an arc has vanished, a safeguard has acted, or the cost has left its scale."""
        mesh = replace(mesh, degree=self._settings.degree)
        accuracy = min(self._tolerance / _NLP_SHARE, _EXPLORING)
        for _ in range(_ROUNDS):
            before, iterate = iterate, self._solver.solve(mesh, iterate, accuracy, distance)
            collapsed = iterate.mesh.collapsed_arcs(mesh)
            is_held_back = (reaches_safeguard(iterate) & ~reaches_safeguard(before) & self._system.positive).any()
            is_in_scale = iterate.cost_size > _OUT_OF_SCALE * before.cost_size
            has_vanished = mesh.edges[-1] < _VANISHED * self._system.model.schedule.horizon
            if has_vanished or not collapsed.any() and not is_held_back and is_in_scale:
                break
            mesh = iterate.mesh.without(collapsed)
        self._verifier.offers.append((iterate.objective, iterate.policy()))
        return iterate

    def _converge_by_arcs(self, iterate: Iterate) -> Converged:
        """Find the arcs, optimise their switching times, and look again if the switching function disputes them."""
        system, tolerance, best = self._system, self._tolerance, None
        for _ in range(_ARC_ROUNDS):
            iterate = self._explore(iterate)
            try:
                mesh = with_corner_edges(self._solver.kernels, iterate, arcs.mesh_of_arcs(system, iterate))
                result = self._converge(self._solve_precisely(mesh, iterate))
            except AttemptFailed as error:
                self._settings.report(f"these arcs failed ({error})")
                is_free = (arcs.arc_types(iterate) >= Shape.QUADRATIC).any(axis=1)
                mesh = iterate.mesh.split(np.where(is_free, 2, 1))
            else:
                gain = best.optimum.run.objective - result.optimum.run.objective if best else np.inf
                best, iterate = result if gain > 0 or best is None else best, result.iterate
                if self._chatters:
                    return best
                disputed = refine.bang_gap(iterate, result.errors)
                if disputed.sum() <= tolerance or abs(gain) <= tolerance * iterate.cost_size:
                    return best
                parts = refine.parts_for_sum(disputed, tolerance, refine.STEPWISE_ORDER)
                mesh = arcs.released(system, iterate.mesh.split(parts))
            iterate = self._solver.solve(mesh, iterate, _EXPLORING)
        return self._converge_without_arcs(iterate, best)

    def _converge_without_arcs(self, iterate: Iterate, best: Converged | None) -> Converged:
        """Resolve the switches by refinement alone. Disputed arcs are kept if this does no better."""
        free = np.where(iterate.mesh.shapes == Shape.CONSTANT, Shape.QUADRATIC, iterate.mesh.shapes)
        result = self._converge(self._solve_precisely(replace(iterate.mesh, shapes=free), iterate))
        margin = self._tolerance * result.iterate.cost_size
        return best if best and best.optimum.run.objective <= result.optimum.run.objective + margin else result

    def _explore(self, iterate: Iterate) -> Iterate:
        """Refine a stepwise solution around its switches, and wherever it is still crude."""
        for round_ in range(_EXPLORING_ROUNDS):
            mesh = refine.around_switches(self._system, iterate, self.estimate(iterate), round_)
            if round_ and len(mesh) == len(iterate.mesh):
                break
            before, iterate = iterate, self._solver.solve(mesh, iterate, _EXPLORING)
            is_dear = self._solver.work * len(self._system.kept) > _DEAR
            if is_dear and arcs.swings(iterate) >= arcs.swings(before) + _MORE_SWINGS:
                self._chatters = True
                break
        return iterate

"""Collocation with delays as a `Method` for the search."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from epicontrol._control.delays.breakpoints import breakpoints
from epicontrol._control.delays.hamiltonian import DelayHamiltonian
from epicontrol._control.delays.mesh_solver import DelayMeshSolver
from epicontrol._control.delays.switches import with_merged_pulses, with_sharp_switches
from epicontrol._control.delays.system import DelayKernels, DelaySystem
from epicontrol._control.delays.unfolding import unfolded
from epicontrol._control.failures import AttemptFailed
from epicontrol._control.preparation.guesses import Guess
from epicontrol._control.preparation.reformulation import slacks
from epicontrol._control.refinement import arcs, refine
from epicontrol._control.refinement.adaptive import AdaptiveSolver, Converged
from epicontrol._control.refinement.estimate import Estimate
from epicontrol._control.refinement.method import CoarseCollocation, Collocation
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Edge, Mesh, Shape
from epicontrol._control.verification.check import Verifier
from epicontrol._errors import ModelError

_APART = 1e-7  # of the horizon: a breakpoint closer than this to another needs no edge of its own
_SWITCH_ROUNDS = 6  # each cuts the intervals around a switch into four


class DelayCollocation(Collocation):
    @cached_property
    def kernels(self) -> DelayKernels:
        return DelayKernels(DelaySystem(self.scan.scales, self.use_logarithms))

    @cached_property
    def hamiltonian(self) -> DelayHamiltonian:
        return DelayHamiltonian(self.kernels.system)

    def solver(self) -> DelayMeshSolver:
        return DelayMeshSolver(self.kernels, self.settings, self.use_bernstein)

    def adaptive(self) -> AdaptiveSolver:
        return _Adaptive(self.solver(), self.hamiltonian, Verifier(self.scan, self.settings.tolerance))

    def coarse_optimum(self, guess: Guess) -> CoarseCollocation:
        """A delay makes gaps of its own length in a bang-bang policy locally optimal, so they are closed on trial."""
        found, system = super().coarse_optimum(guess), self.kernels.system
        if policy := with_merged_pulses(found.iterate, system.is_linear & ~slacks(system.model)):
            with suppress(AttemptFailed, ModelError):
                other = super().coarse_optimum(Guess(self.scan.rough_run(policy)))
                return other if other.objective < found.objective else found
        return found

    def _first_mesh(self, guess: Guess, density: int) -> Mesh:
        system = self.kernels.system
        times = breakpoints(system.model, system.history, _APART * guess.run.policy.end)[:, 0]
        return super()._first_mesh(guess._replace(moves_switches=False), density).with_switches(times, Edge.FIXED)


class _Adaptive(AdaptiveSolver):
    _system: DelaySystem
    _hamiltonian: DelayHamiltonian

    def estimate(self, iterate: Iterate) -> Estimate:
        return self._hamiltonian.errors(iterate)

    def _converge(self, iterate: Iterate, is_precise: bool = True) -> Converged:
        iterate, errors, optimum = super()._converge(iterate, is_precise)
        assert optimum.candidate.extremal
        extremal = unfolded(self._system, iterate, optimum.candidate.extremal)
        return Converged(iterate, errors, optimum._replace(candidate=optimum.candidate._replace(extremal=extremal)))

    def _converge_by_arcs(self, iterate: Iterate) -> Converged:
        """Switches are found by refining around them, as long as the switching function disputes a bound."""
        iterate = self._explore(iterate)
        mesh = replace(self._mesh_for_switches(iterate), degree=self._settings.degree)
        result = self._converge(self._solve_precisely(mesh, iterate))
        for _ in range(0 if self._chatters else _SWITCH_ROUNDS):
            iterate = result.iterate
            is_bang = (arcs.arc_types(_stepwise(iterate)) < Shape.HELD) & ~self._system.meets_a_limit(iterate)
            disputed = (result.errors.gap * (is_bang & self._system.is_linear)).sum(axis=1)
            if (parts := refine.parts_for_sum(disputed, self._tolerance / 2, refine.STEPWISE_ORDER)).max() == 1:
                break
            result = self._converge(self._solve_precisely(iterate.mesh.split(parts), iterate, result.errors.total))
        if policy := with_sharp_switches(result.iterate, self._system.is_linear):
            sharp = self._verifier.verify(result.optimum.candidate._replace(policy=policy))[1]
            return result._replace(optimum=sharp or result.optimum)
        return result

    def _mesh_for_switches(self, iterate: Iterate) -> Mesh:
        """Edges where a stepwise solution switches and where that takes effect, and polynomials for its steps."""
        mesh, of_arcs = iterate.mesh, arcs.mesh_of_arcs(self._system, iterate)
        lengths = [0.0, *(delay.length for delay in self._system.control_delays)]
        times = np.add.outer(of_arcs.edges[of_arcs.kinds == Edge.FREE], lengths).ravel()
        shapes = np.where(mesh.shapes == Shape.CONSTANT, Shape.QUADRATIC, mesh.shapes)
        mesh = replace(mesh, shapes=shapes, kinds=np.where(mesh.kinds == Edge.TRIAL, Edge.PLAIN, mesh.kinds))
        return mesh.with_switches(times[times < mesh.edges[-1]], Edge.PLAIN)


def _stepwise(iterate: Iterate) -> Iterate:
    """With each control that is free taken as one value per interval."""
    shapes = np.minimum(iterate.mesh.shapes, Shape.CONSTANT)
    return replace(iterate, mesh=replace(iterate.mesh, shapes=shapes))

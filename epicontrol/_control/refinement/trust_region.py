"""Collocation within a trust region, for an optimum whose states lie decades away from those of any guess.

Newton's method cannot foresee an exponential that far ahead, and leaves the dynamics. So each solve may change a
logarithm only so much, and the next starts where it ended, with new scales.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from epicontrol._control.failures import NotConverged
from epicontrol._control.preparation.guesses import Guess
from epicontrol._control.preparation.system import System
from epicontrol._control.refinement.estimate import estimate
from epicontrol._control.refinement.method import CoarseCollocation, Collocation
from epicontrol._control.refinement.refine import parts_for_sum
from epicontrol._control.transcription.initial_mesh import initial_iterate, initial_mesh
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.kernels import Kernels
from epicontrol._control.transcription.mesh_solver import MeshSolver

_RADIUS = 1.0  # in the logarithm of a state; at 2, stiff models diverged again
_REACHED = 0.95  # of that: an interior-point method stops a little short of a bound
_ROUNDS = 30  # which span thirteen decades
_ACCURACY = 1e-3  # of IPOPT, in a step that only leads to the next
_OF_GAIN, _LEAST_ERROR = 0.1, 1e-3  # the error that the mesh may keep: this share of the last gain, or that


class TrustRegion(Collocation):
    @cached_property
    def kernels(self) -> Kernels:
        return Kernels(System(self.scan.scales, use_logarithms=True, follows_depletion=True))

    def coarse_optimum(self, guess: Guess) -> CoarseCollocation:
        system = self.kernels.system
        mesh = initial_mesh(system, guess.run, self.settings.degree, self.settings.mesh)
        return CoarseCollocation(self, self.settled(initial_iterate(system, guess.run, mesh)))

    def settled(self, iterate: Iterate, rounds: int = _ROUNDS) -> Iterate:
        """The first solution that stays clear of the region's edge."""
        solver = MeshSolver(self.kernels, self.settings, self.use_bernstein, _RADIUS)
        logarithms = [chain.members[0] for chain in self.kernels.system.coordinates.chains]
        for _ in range(rounds):
            # The multipliers at the edge of the last region would mislead.
            found = solver.solve(iterate.mesh, replace(iterate, multipliers=None), _ACCURACY)
            if np.abs(found.coordinates - iterate.coordinates)[..., logarithms].max(initial=0) < _REACHED * _RADIUS:
                return found
            allowed = max(_OF_GAIN * abs(found.objective - iterate.objective) / found.cost_size, _LEAST_ERROR)
            is_coarse = parts_for_sum(estimate(self.hamiltonian, found).cost, allowed, found.mesh.degree) > 1
            iterate = found.resampled(found.mesh.split(1 + is_coarse))
        raise NotConverged("the optimum keeps moving by large steps")

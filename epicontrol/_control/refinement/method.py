"""Direct collocation as a `Method` for the search."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epicontrol._control.failures import AttemptFailed
from epicontrol._control.preparation.guesses import Guess
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.preparation.system import System
from epicontrol._control.refinement.adaptive import AdaptiveSolver
from epicontrol._control.refinement.end_time import settle_end_time
from epicontrol._control.refinement.hamiltonian import Hamiltonian
from epicontrol._control.settings import Settings
from epicontrol._control.transcription.initial_mesh import initial_iterate, initial_mesh
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.kernels import Kernels
from epicontrol._control.transcription.mesh import Edge, Mesh
from epicontrol._control.transcription.mesh_solver import MeshSolver
from epicontrol._control.verification.check import Optimum, Verifier
from epicontrol._simulation.policy import Policy

_COARSE = 1e-5  # IPOPT's accuracy on a first mesh, whose own error is larger
_LOW_DEGREE = 3
_LARGE = 10  # states, from which a first pass at that degree saves more than it costs
_DENSER = 3  # times the intervals, for a second try from a guess that must not be given up


@dataclass
class Collocation:
    scan: Scan
    settings: Settings
    density: int = 1  # multiplies the intervals of the first mesh
    use_logarithms: bool = True
    use_bernstein: bool = True

    @cached_property
    def kernels(self) -> Kernels:
        return Kernels(System(self.scan.scales, self.use_logarithms))

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        return Hamiltonian(self.kernels.system)

    def solver(self) -> MeshSolver:
        """With a fresh budget of work."""
        return MeshSolver(self.kernels, self.settings, self.use_bernstein)

    def adaptive(self) -> AdaptiveSolver:
        return AdaptiveSolver(self.solver(), self.hamiltonian, Verifier(self.scan, self.settings.tolerance))

    def coarse_optimum(self, guess: Guess) -> "CoarseCollocation":
        try:
            return self._on_first_mesh(guess, self.density)
        except AttemptFailed:
            if not guess.is_promising or self.density > 1:
                raise
            return self._on_first_mesh(guess, _DENSER)

    def _first_mesh(self, guess: Guess, density: int) -> Mesh:
        mesh = initial_mesh(self.kernels.system, guess.run, self.settings.degree, self.settings.mesh)
        mesh = mesh.split(np.full(len(mesh), density))
        if guess.switches is not None:
            mesh = mesh.with_switches(guess.switches, Edge.FREE if guess.moves_switches else Edge.PLAIN)
        return mesh

    def _on_first_mesh(self, guess: Guess, density: int) -> "CoarseCollocation":
        system, solver, mesh = self.kernels.system, self.solver(), self._first_mesh(guess, density)
        iterate = initial_iterate(system, guess.run, mesh)
        if len(system.kept) >= _LARGE and self.density == 1:
            mesh = replace(mesh, degree=min(mesh.degree, _LOW_DEGREE))
        return CoarseCollocation(self, settle_end_time(solver, solver.solve(mesh, iterate, _COARSE), _COARSE))


class CoarseCollocation:
    def __init__(self, method: Collocation, iterate: Iterate) -> None:
        self._method, self.iterate = method, iterate
        self.objective, self.cost_size = iterate.objective, iterate.cost_size

    def policy(self) -> Policy:
        return self.iterate.policy()

    def error(self) -> float:
        errors = self._method.adaptive().estimate(self.iterate)
        return float(errors.cost.sum() + errors.gap.sum())

    def verified(self) -> Optimum:
        return self._method.adaptive().optimum_from(self.iterate)

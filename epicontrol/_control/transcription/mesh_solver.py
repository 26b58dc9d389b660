"""Transcribing and solving on one mesh after another, within a budget of work."""

import math

from epicontrol._control.failures import TooMuchWork, Unbounded
from epicontrol._control.preparation.reformulation import has_unbounded_control, slack_rows
from epicontrol._control.settings import Settings
from epicontrol._control.transcription.collocation import Transcription
from epicontrol._control.transcription.ipopt import run_ipopt
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.kernels import Kernels
from epicontrol._control.transcription.mesh import Mesh
from epicontrol._errors import SolveError

# Work is counted, not timed, so that results do not vary by machine.
_MOST_INTERVALS, _INTERVALS_PER_JUMP = 3_000, 8  # a policy that needs more is chattering
_MOST_ITERATIONS = 60  # on a mesh of that size
_MOST_VARIABLES = 400_000  # one iteration then takes seconds
_MOST_COUPLINGS = 5_000_000  # entries of the program's Jacobian; its factors then take gigabytes


class MeshSolver:
    """`use_bernstein` holds active path constraints between the nodes too. `radius` is that of a trust region."""

    _transcription = Transcription

    def __init__(self, kernels: Kernels, settings: Settings, use_bernstein: bool, radius: float = math.inf) -> None:
        self.system, self.settings = kernels.system, settings
        self.kernels, self._use_bernstein, self._radius = kernels, use_bernstein, radius
        self.work = 0  # IPOPT's iterations so far, each weighted by its intervals

    def solve(self, mesh: Mesh, guess: Iterate, accuracy: float, distance: float = 1.0) -> Iterate:
        """Solve on a mesh, from a guess or from a solution that is about `distance` away in relative cost."""
        self._require_affordable(mesh)
        self.settings.report(f"solving on {len(mesh)} intervals")
        if mesh is not guess.mesh:
            guess = guess.resampled(mesh)
        transcription = self._transcription(self.kernels, guess, self._use_bernstein, self._radius)
        has_slacks = bool(slack_rows(self.system.model))
        try:
            answer = run_ipopt(
                transcription.program, self.settings, accuracy, distance if guess.multipliers else None, has_slacks
            )
        except Unbounded as error:
            if not has_unbounded_control(self.system.model):
                raise
            raise SolveError(f"{error}; give every control a min and a max, or a cost") from None
        self.work += answer.iterations * len(mesh)
        return transcription.read(answer)

    @property
    def share_spent(self) -> float:
        """Of the budget of work."""
        return self.work / (_MOST_ITERATIONS * self._most_intervals)

    @property
    def _most_intervals(self) -> int:
        return _MOST_INTERVALS + _INTERVALS_PER_JUMP * len(self.system.model.schedule.jumps)

    def _require_affordable(self, mesh: Mesh) -> None:
        system, nodes = self.system, len(mesh) * mesh.degree
        is_large = nodes * len(system.kept) > _MOST_VARIABLES or nodes * system.couplings > _MOST_COUPLINGS
        if len(mesh) > self._most_intervals or is_large:
            raise TooMuchWork(f"a mesh of {len(mesh)} intervals is too large for a model of this size")
        if self.share_spent > 1:
            raise TooMuchWork("refining the mesh does not settle the policy, which may be chattering")

"""Each mesh, before it is solved on, is made to fit the times at which its controls take effect."""

import numpy as np

from epicontrol._control.delays.collocation import DelayTranscription
from epicontrol._control.delays.system import DelaySystem
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Edge, Mesh
from epicontrol._control.transcription.mesh_solver import MeshSolver
from epicontrol._model.schedule import merged
from epicontrol._simulation.policy import piece_at

_MOST_IMAGES = 2  # of edges in one interval. With fewer allowed, a cut would be handed on from delay to delay
_JUMP = 1e-2  # of a control's size: the bend from a smaller step is left to refinement
_APART = 1e-7  # of the horizon: an image closer than this to an edge is that edge


class DelayMeshSolver(MeshSolver):
    system: DelaySystem
    _transcription = DelayTranscription

    def solve(self, mesh: Mesh, guess: Iterate, accuracy: float, distance: float = 1.0) -> Iterate:
        if guess.multipliers and not mesh.is_seeking_arcs and not guess.mesh.is_seeking_arcs:
            mesh = self._with_bends(mesh, guess)
        return super().solve(self._balanced(mesh), guess, accuracy, distance)

    def _with_bends(self, mesh: Mesh, guess: Iterate) -> Mesh:
        """Edges where a control's jump bends a state that is at its limit. Halving would close in only slowly."""
        policy, is_active = guess.policy(), np.convolve(guess.active.any(axis=1), np.ones(3))[1:-1] > 0
        is_jump = np.abs(policy.jumps()) > _JUMP * guess.control_sizes
        images = [policy.edges[1:-1][is_jump[:, d.controls].any(axis=1)] + d.length for d in self.system.control_delays]
        times = merged(np.concatenate([[], *images]), policy.end)
        is_apart = np.abs(times[:, None] - mesh.edges).min(axis=1) > _APART * policy.end
        if not (times := times[is_apart & is_active[piece_at(policy.edges, times)]]).size:
            return mesh
        places = np.searchsorted(mesh.edges, times)
        return mesh.on(np.insert(mesh.edges, places, times), np.insert(mesh.kinds, places, Edge.PLAIN))

    def _balanced(self, mesh: Mesh) -> Mesh:
        """Halve each interval in which many others take effect, or a control could chatter unseen by the states."""
        while self.system.control_delays:
            edges, gap = mesh.edges, _APART * mesh.edges[-1]
            counts = [
                np.searchsorted(edges + delay.length, edges[1:] - gap)
                - np.searchsorted(edges + delay.length, edges[:-1] + gap)
                for delay in self.system.control_delays
            ]
            if not (is_crowded := np.max(counts, axis=0) > _MOST_IMAGES).any():
                break
            mesh = mesh.split(1 + is_crowded)
        return mesh

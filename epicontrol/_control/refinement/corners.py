"""Edges that move with the times at which the states pass a corner of the equations.

As a switch moves, such a corner would slide between the nodes. The error of quadrature then puts ripples on the cost,
and the optimiser stops in the first of them.
"""

import numpy as np

from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.kernels import Kernels
from epicontrol._control.transcription.mesh import Edge, Mesh
from epicontrol._model.pointwise import Array

_CLEAR = 0.1  # of a kink's size. States that come no further on both sides touch the corner or rest on it
_APART = 1e-4  # of the horizon: a crossing closer than this to a knot moves with that knot


def with_corner_edges(kernels: Kernels, iterate: Iterate, mesh: Mesh) -> Mesh:
    """`mesh`, with an edge at each of the iterate's crossings."""
    if not kernels.system.corners.numel() or not (mesh.kinds >= Edge.FREE).any():
        return mesh
    old = iterate.mesh
    times = old.times(old.rule.nodes).ravel()
    inputs = iterate.coordinates[:, 1:].reshape(len(times), -1), 0.0, iterate.constants().repeat(old.degree, axis=0)
    distances = kernels.corners(times[:, None], *inputs)[0]
    found = np.sort([time for own in distances.T for time in _crossings(times, own)])
    room = np.minimum(np.abs(found[:, None] - mesh.edges[mesh.knots]).min(axis=1), np.diff(found, prepend=0))
    return mesh.with_switches(found[room > _APART * mesh.edges[-1]], Edge.CORNER)


def _crossings(times: Array, distances: Array) -> Array:
    before = np.flatnonzero(np.diff(distances > 0))
    is_clear = np.maximum.reduceat(np.abs(distances), np.append(0, before + 1)) > _CLEAR
    before = before[is_clear[:-1] & is_clear[1:]]
    return times[before] - distances[before] * np.diff(times)[before] / np.diff(distances)[before]

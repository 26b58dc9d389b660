"""Sparse matrices of expressions, and paths through the graphs that matrices describe."""

from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array

# Enough to choose a branch; an entry below the second number is that trace times some rate, and so zero.
_TRACE, _OF_TRACE = 1e-150, 1e-100


class SparseMatrix:
    """A matrix of expressions, of which only the entries that can differ from zero are compiled."""

    def __init__(self, model: Model, matrix: ca.SX) -> None:
        self.shape = matrix.shape
        self.rows, self.columns = (np.array(part, int) for part in matrix.sparsity().get_triplet())
        self.entries = model.compile(matrix.nz[:])
        self._one_sided = model.infected & bool(model.switching_surfaces.numel())

    def __call__(self, t: Any, x: Array, u: Array, constants: Array) -> Array:
        """The dense matrix at each point, as [point, row, column].

        Where an infected state is zero, a kink or a condition is read on the side of infection, as in max(I, 0).
        """
        (entries,) = self.entries(t, x, u, constants)
        if self._one_sided.any():
            (beside,) = self.entries(t, np.where(self._one_sided & (x == 0), _TRACE, x), u, constants)
            entries = np.where(np.isfinite(entries), np.where(np.abs(beside) < _OF_TRACE, 0, beside), entries)
        matrices = np.zeros((len(entries), *self.shape))
        matrices[:, self.rows, self.columns] = entries
        return matrices


def pattern(matrix: ca.SX) -> Array:
    """Which entries can differ from zero."""
    found = np.zeros(matrix.shape, bool)
    rows, columns = ca.sparsify(matrix).sparsity().get_triplet()
    found[rows, columns] = True
    return found


def masked(matrix: ca.SX, mask: Array) -> ca.SX:
    """The entries of a matrix that `mask` selects."""
    rows, columns = np.nonzero(mask & pattern(matrix))
    return ca.project(matrix, ca.Sparsity.triplet(*mask.shape, rows.tolist(), columns.tolist()))


def reached(edges: Array, starts: Array) -> Array:
    """The starts and all that paths lead to from them, along `edges[source, target]`."""
    if not starts.any():
        return starts.copy()
    return np.isfinite(dijkstra(csr_array(edges), indices=np.flatnonzero(starts), min_only=True))

"""The spectral radius of F V⁻¹ in closed form."""

import math
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path

from epicontrol._model.pointwise import Array
from epicontrol._symbolic.r0.algebra import NoClosedForm, length, require_short, tidy

_ZERO = 1e-11  # a singular value below this share of the largest is rounding


class Cycle(NamedTuple):
    """States at which infections start, and that can each cause those of the others."""

    members: list[int]
    period: int  # the steps after which infection can be back where it began, as two for a host and a vector
    first: list[int]  # the places among the members to which infection comes back together
    roots: int  # how many different eigenvalues besides zero that many steps have


def cycles_of(matrix: Array) -> list[Cycle]:
    """From the next-generation matrix in numbers, at values with no coincidence among them."""
    count, labels = connected_components(csr_array(matrix != 0), connection="strong")
    found = []
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        if (block := matrix[np.ix_(members, members)]).any():
            steps = shortest_path(csr_array(block != 0), unweighted=True, indices=0)
            period = math.gcd(*(int(steps[row] + 1 - steps[col]) for row, col in zip(*np.nonzero(block))))
            first = np.flatnonzero(steps % period == 0)
            rank = _rank(np.linalg.matrix_power(block, period)[np.ix_(first, first)])
            found.append(Cycle(members.tolist(), period, first.tolist(), rank))
    return found


def _rank(matrix: Array) -> int:
    for axis in (0, 1):  # the units of the states must not count
        matrix = matrix / np.abs(matrix).max(axis=axis, keepdims=True)
    singular = np.linalg.svd(matrix, compute_uv=False)
    return int((singular > _ZERO * singular[0]).sum())


def require_solvable(cycle: Cycle, matrix: Array, names: list[str]) -> None:
    block = matrix[np.ix_(cycle.members, cycle.members)]
    if cycle.roots > 2 and not any(
        np.ptp(sums) <= _ZERO * sums.max() for sums in (block.sum(axis=0), block.sum(axis=1))
    ):
        raise NoClosedForm(
            f"it is the largest root of a polynomial of degree {cycle.roots}, as '{names[cycle.members[0]]}' and "
            f"{len(cycle.members) - 1} other classes infect one another"
        )


def next_generation(gains: sp.Matrix, transitions: sp.Matrix, members: list[int]) -> sp.Matrix:
    """F V⁻¹ among some states, by Gauss's method. V is an M-matrix, so no pivot is zero."""
    size = transitions.rows
    rows = transitions.row_join(sp.eye(size)[:, members]).tolist()
    for pivot in range(size):
        rows[pivot] = [tidy(entry / rows[pivot][pivot]) for entry in rows[pivot]]
        for row in range(size):
            if row != pivot and (factor := rows[row][pivot]) != 0:
                rows[row] = [tidy(entry - factor * own) for entry, own in zip(rows[row], rows[pivot])]
    return (gains[members, :] * sp.Matrix(rows)[:, size:]).applyfunc(tidy)


def radius(cycle: Cycle, matrix: sp.Matrix) -> sp.Expr:
    """Of the matrix among the members of a cycle."""
    turn = matrix[cycle.first, :]
    for _ in range(cycle.period - 1):
        turn = (turn * matrix).applyfunc(tidy)
    return _largest_root(turn[:, cycle.first], cycle.roots) ** sp.Rational(1, cycle.period)


def _largest_root(matrix: sp.Matrix, roots: int) -> sp.Expr:
    trace = min(tidy(matrix.trace()), sp.factor_terms(matrix.trace()), key=length)
    if roots == 1:
        return trace
    if (common := _common_sum(matrix)) is not None:
        return common
    if roots > 2:
        raise NoClosedForm(f"it is the largest root of a polynomial of degree {roots}")
    if matrix.rows == 2:
        discriminant = (matrix[0, 0] - matrix[1, 1]) ** 2 + 4 * matrix[0, 1] * matrix[1, 0]
    else:
        discriminant = 2 * (matrix * matrix).trace() - trace**2
    return require_short(trace / 2 + sp.sqrt(discriminant) / 2)


def _common_sum(matrix: sp.Matrix) -> sp.Expr | None:
    """Where all rows or all columns have one sum, as among equal patches, that is the radius."""
    for lines in (matrix.tolist(), matrix.T.tolist()):
        first, *others = (sp.Add(*line) for line in lines)
        if all(other == first for other in others):
            return tidy(first)
    return None

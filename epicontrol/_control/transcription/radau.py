"""Radau points on [0, 1] and the polynomials through them."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import comb

from epicontrol._model.pointwise import Array


class Radau(NamedTuple):
    nodes: Array  # the last is 1
    points: Array  # 0, then the nodes: where a state's polynomial is given
    weights: Array  # of the quadrature on the nodes
    derivative: Array  # from values at the points to slopes at the nodes


@cache
def radau(degree: int) -> Radau:
    nodes = (np.sort(legendre.legroots([0] * (degree - 1) + [-1, 1]).real) + 1) / 2
    nodes[-1] = 1.0
    points = np.concatenate([[0.0], nodes])
    at, weights = gauss(degree)
    return Radau(nodes, points, weights @ lagrange(nodes, at), lagrange(points, nodes, slope=True))


@cache
def gauss(count: int) -> tuple[Array, Array]:
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lagrange(points: Array, at: Array, slope: bool = False) -> Array:
    """The matrix from a polynomial's values at `points` to its values, or slopes, at `at`."""
    powers = np.arange(len(points))
    inverse = np.linalg.inv((2 * points[:, None] - 1) ** powers)
    s = 2 * at[..., None] - 1
    return (2 * powers * s ** np.maximum(powers - 1, 0) if slope else s**powers) @ inverse


def bernstein(degree: int, at: Array) -> Array:
    """The matrix from a polynomial's Bernstein coefficients, between which it stays, to its values at `at`."""
    powers = np.arange(degree + 1)
    return comb(degree, powers) * at[:, None] ** powers * (1 - at[:, None]) ** (degree - powers)

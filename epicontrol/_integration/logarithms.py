"""The rates of a system in which some positive states are replaced by their logarithms.

The form holds however small such a state is, also where its own value would underflow to zero.
"""

import math

import casadi as ca

from epicontrol._model.pointwise import column

# Below this, a state's effect on every rate is linear to the last digit.
_LINEAR = 1e-100


def logarithmic_rate(y: ca.SX, rate: ca.SX, logged: ca.SX) -> ca.SX:
    """`rate` as it reads when each entry of `y` that is `logged` (1, not 0) holds a logarithm.

    With the tiny states x_j set apart, d log x_i / dt = f_i(x without them) / x_i + sum of (df_i / dx_j) x_j / x_i.
    Each ratio is formed from the logarithms.
    """
    x = ca.if_else(logged, ca.exp(y), y)
    is_tiny = ca.logic_and(logged, y < math.log(_LINEAR))
    growth = ca.vertsplit(_times_exp(ca.substitute(rate, y, ca.if_else(is_tiny, 0, x)), -y))
    # Just above zero, since max(I, 0) and the like have no slope at it.
    slopes = ca.substitute(ca.jacobian(rate, y), y, ca.if_else(is_tiny, _LINEAR, x))
    rows, columns = slopes.sparsity().get_triplet()
    terms = _times_exp(column(slopes.nonzeros()), y[columns, 0] - y[rows, 0])
    for row, term in zip(rows, ca.vertsplit(ca.if_else(is_tiny[columns, 0], terms, 0))):
        growth[row] = growth[row] + term
    return ca.if_else(logged, column(growth), ca.substitute(rate, y, x))


def _times_exp(factor: ca.SX, exponent: ca.SX) -> ca.SX:
    """factor * exp(exponent), where the exponential alone may overflow."""
    return ca.if_else(factor == 0, 0, ca.sign(factor) * ca.exp(ca.log(ca.fabs(factor)) + exponent))

"""One adaptive step of a differential equation, compiled so that thousands of runs can take it together.

Each run has its own time and step length. A step also keeps the highest values of some quantities on its way.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy.integrate import RK45

from epicontrol._model.pointwise import Array, Compiled, column

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.1, 5.0  # of the next step's length
_NEGLIGIBLE = 1e-3  # of a value's size: below this, its error counts in absolute terms
_DEEPEST = 1e-30  # likewise for a value that can come back from a deep trough
_PULSE_ERROR = 10  # times the tolerance: a watched quantity may stray so far from the cubic through a step's ends

# Shampine's (1982) Rosenbrock pair of orders 4 and 3. Its last stage reuses the rate of the third.
_GAMMA = 1 / 2
_A = (), (2,), (48 / 25, 6 / 25), (48 / 25, 6 / 25, 0)
_C = (), (-8,), (372 / 25, 12 / 5), (-112 / 125, -54 / 125, -2 / 5)
_B, _E = (19 / 9, 1 / 2, 25 / 108, 125 / 108), (17 / 54, 7 / 36, 0, 125 / 108)

Rate = Callable[[ca.SX], ca.SX]


def _sum(weights: Array | tuple[float, ...], parts: list[ca.SX]) -> ca.SX:
    return sum(float(weight) * part for weight, part in zip(weights, parts))


def dormand_prince(rate: Rate, y: ca.SX, length: ca.SX) -> tuple[ca.SX, ca.SX, int]:
    """The values after a step, their error, and the power of the length that it follows."""
    slopes = list[ca.SX]()
    for weights in RK45.A:
        slopes.append(rate(y + length * _sum(weights, slopes)))
    after = y + length * _sum(RK45.B, slopes)
    return after, length * _sum(RK45.E, [*slopes, rate(after)]), 5


def rosenbrock(rate: Rate, y: ca.SX, length: ca.SX) -> tuple[ca.SX, ca.SX, int]:
    """The same for a stiff equation."""
    solve = _factorised(ca.SX.eye(y.numel()) / (_GAMMA * length) - ca.jacobian(rate(y), y))
    stages = list[ca.SX]()
    for a, c in zip(_A, _C):
        stages.append(solve(rate(y + _sum(a, stages)) + _sum(c, stages) / length))
    return y + _sum(_B, stages), _sum(_E, stages), 4


def _factorised(matrix: ca.SX) -> Rate:
    """Sparse elimination without pivoting; a poor pivot only gets the step refused. CasADi's QR is far dearer."""
    count = matrix.size1()
    for k in range(count - 1):
        matrix[k + 1 :, k] = matrix[k + 1 :, k] / matrix[k, k]
        matrix[k + 1 :, k + 1 :] = matrix[k + 1 :, k + 1 :] - matrix[k + 1 :, k] @ matrix[k, k + 1 :]
    lower, upper = ca.tril(matrix, False) + ca.SX.eye(count), ca.triu(matrix)
    return lambda right: ca.solve(upper, ca.solve(lower, ca.densify(right)))


class Step:
    """`function` takes a row, the time to stop at, a tolerance and the `settings`, and gives the next row.

    A row is `y`, whose first entry is the time, then the highest of each of `watched`, then the next step's length.
    `sizes` are those of `y` and `watched`.
    """

    def __init__(
        self,
        method: Callable[[Rate, ca.SX, ca.SX], tuple[ca.SX, ca.SX, int]],
        y: ca.SX,
        settings: list[ca.SX],
        rate: ca.SX,
        watched: ca.SX,
        sizes: Array,
        is_deep: Array,
    ) -> None:
        highest, planned, stop, rtol = ca.SX.sym("highest", watched.numel()), *map(ca.SX.sym, ("h", "stop", "rtol"))
        rate_at, watched_at, drift_at = (
            _function_of(y, settings, part) for part in (rate, watched, ca.jtimes(watched, y, rate))
        )
        length = ca.fmin(planned, stop - y[0])
        after, error, order = method(rate_at, y, length)
        own, of_watched = map(ca.DM, np.split(sizes, [y.numel()]))
        floors = own * ca.if_else(ca.DM(is_deep * 1.0) * (y != 0), _DEEPEST, _NEGLIGIBLE)
        errors = error / (ca.fmax(ca.fabs(y), ca.fabs(after)) + floors)

        ends = [watched, watched_at(after), *(_finite(length * drift_at(end)) for end in (y, after))]
        middle = watched_at((y + after) / 2 + length * (rate - rate_at(after)) / 8)
        strays = (middle - _cubic(0.5, *ends)) / (_PULSE_ERROR * (of_watched + ca.fabs(middle)))

        worst = ca.sqrt(ca.sumsqr(column([errors, strays]))) / rtol
        is_good = worst <= 1  # and not if it is NaN
        factor = ca.fmin(ca.fmax(_SAFETY * worst ** (-1 / order), _LEAST_FACTOR), _MOST_FACTOR)
        is_last = is_good * (length < planned)
        after[0] = ca.if_else(is_last, stop, after[0])
        reached = ca.if_else(is_good, column([after, ca.fmax(highest, _highest(*ends))]), column([y, highest]))
        row = ca.cse(column([reached, ca.fmax(length * factor, is_last * planned)]))
        self.function = Compiled([column([y, highest, planned]), stop, rtol, *settings], [row])
        self.work = int(self.function.function.n_instructions())


def _function_of(y: ca.SX, settings: list[ca.SX], expression: ca.SX) -> Rate:
    function = ca.Function("f", [y, *settings], [ca.densify(expression)])
    return lambda at: function(at, *settings)


def _finite(values: ca.SX) -> ca.SX:
    """A root has no slope at zero."""
    return ca.if_else(ca.fabs(values) < np.inf, values, 0)


def _coefficients(first: ca.SX, last: ca.SX, rise: ca.SX, last_rise: ca.SX) -> tuple[ca.SX, ca.SX]:
    return 3 * (last - first) - 2 * rise - last_rise, 2 * (first - last) + rise + last_rise


def _cubic(at: ca.SX | float, first: ca.SX, last: ca.SX, rise: ca.SX, last_rise: ca.SX) -> ca.SX:
    """Hermite's, on [0, 1]."""
    square, cube = _coefficients(first, last, rise, last_rise)
    return first + at * (rise + at * (square + at * cube))


def _highest(first: ca.SX, last: ca.SX, rise: ca.SX, last_rise: ca.SX) -> ca.SX:
    square, cube = _coefficients(first, last, rise, last_rise)
    crest = rise / (ca.sqrt(square**2 - 3 * cube * rise) - square)  # NaN if there is none, which fmax passes over
    return ca.fmax(ca.fmax(first, last), _cubic(ca.fmin(ca.fmax(crest, 0), 1), first, last, rise, last_rise))

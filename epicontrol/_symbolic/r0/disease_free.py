"""The disease-free state in closed form. The numerical one says which root is meant."""

from collections.abc import Mapping

import numpy as np
import sympy as sp
from scipy.linalg import null_space

from epicontrol._model.pointwise import Array
from epicontrol._symbolic.calculus import partial
from epicontrol._symbolic.r0.algebra import length, tidy
from epicontrol._symbolic.r0.conversion import Converter
from epicontrol._symbolic.r0.settings import Outcome, Settings

Values = Mapping[sp.Symbol, float]

_CONSERVED = 1e-11  # a singular value below this share of the largest belongs to a conserved total
_WEIGHT = 1e-7  # to which the weights of such a total are known
_SAME_ROOT = 1e-6


def number(expression: sp.Expr, values: Values) -> float:
    """NaN unless it is real."""
    try:
        value = expression.xreplace({symbol: sp.Float(values[symbol]) for symbol in expression.free_symbols})
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def disease_free(settings: Settings, outcome: Outcome, convert: Converter) -> dict[sp.Symbol, sp.Expr]:
    """A formula for each occupied class that has one. It may hold the symbols of those that have none."""
    field, model = settings.field, settings.model
    places = np.flatnonzero(~model.infected & ~field.counters).tolist()
    if not places:
        return {}
    equations = dict(zip(places, convert(model.rate[places])))
    start = _before_infection(settings, convert)
    for pivot, weights in _conserved(field.linearised(outcome.state)[1][0][np.ix_(places, places)]).items():
        total = sp.Add(*(weight * start[place] for weight, place in zip(weights, places)))
        present = sp.Add(*(weight * convert.states[place] for weight, place in zip(weights, places)))
        equations[places[pivot]] = present - tidy(total)
    unknowns = [state for state in convert.states if state != 0]
    return _solved(list(equations.values()), unknowns, convert.values)


def _before_infection(settings: Settings, convert: Converter) -> list[sp.Expr]:
    """The initial state, with the infected and the recovered given back to the classes that they came from."""
    classes, initial, x0 = settings.generation.classes, convert(settings.model.initial), settings.field.x0
    cleared = settings.model.infected | classes.recovered
    start = [sp.S.Zero if is_cleared else value for value, is_cleared in zip(initial, cleared)]
    for place in np.flatnonzero(classes.origins.any(axis=0) & (x0 != 0)):
        origins = np.flatnonzero(classes.origins[:, place])
        weights = {origin: initial[origin] for origin in origins if x0[origin] > 0} or dict.fromkeys(origins, sp.S.One)
        for origin, weight in weights.items():
            start[origin] += initial[place] * weight / sp.Add(*weights.values())
    return start


def _conserved(jacobian: Array) -> dict[int, list[sp.Expr]]:
    """The weights of each total that does not change, by the state whose equation it makes redundant."""
    turnover = np.abs(jacobian).max(axis=0)
    laws = null_space(np.nan_to_num(jacobian / np.where(turnover > 0, turnover, 1)).T, rcond=_CONSERVED).T
    pivots = []
    for row in range(len(laws)):
        pivots.append(int(np.flatnonzero(np.abs(laws[row]) > np.abs(laws[row]).max() / 2)[0]))
        laws[row] /= laws[row, pivots[-1]]
        laws -= np.outer(laws[:, pivots[-1]] * (np.arange(len(laws)) != row), laws[row])
    return {
        pivot: [sp.Rational(weight).limit_denominator(round(_WEIGHT**-0.5)) for weight in law]
        for pivot, law in zip(pivots, laws)
    }


def _solved(equations: list[sp.Expr], unknowns: list[sp.Symbol], values: Values) -> dict[sp.Symbol, sp.Expr]:
    """Take one unknown at a time out of the equations, the shortest first."""
    found: dict[sp.Symbol, sp.Expr] = {}
    pending = [_essential(each, unknowns, values) for each in equations]
    while step := _next_step(pending, unknowns, values):
        place, unknown, root = step
        del pending[place]
        pending = [_essential(each.xreplace({unknown: root}), unknowns, values) for each in pending]
        found = {state: tidy(formula.xreplace({unknown: root})) for state, formula in found.items()} | {unknown: root}
    return found


def _essential(equation: sp.Expr, unknowns: list[sp.Symbol], values: Values) -> sp.Expr:
    """The factor that is zero. An occupied class is none, nor is a denominator."""
    powers = [factor.as_base_exp() for factor in sp.Mul.make_args(tidy(equation))]
    sums = [base for base, exponent in powers if exponent.is_positive and base.has(*unknowns) and not base.is_Symbol]

    def residual(total: sp.Expr) -> float:
        size = sum(abs(number(term, values)) for term in total.args) if total.is_Add else 1
        return abs(number(total, values)) / size if size else 0

    return min(sums, key=residual, default=sp.S.Zero)


def _next_step(
    equations: list[sp.Expr], unknowns: list[sp.Symbol], values: Values
) -> tuple[int, sp.Symbol, sp.Expr] | None:
    order = sorted(
        range(len(equations)), key=lambda place: (sum(map(equations[place].has, unknowns)), length(equations[place]))
    )
    for roots_of in (_linear_root, _other_roots):
        for place in order:
            for unknown in filter(equations[place].has, reversed(unknowns)):
                for root in roots_of(equations[place], unknown):
                    if abs(number(root, values) - values[unknown]) <= _SAME_ROOT * abs(values[unknown]):
                        return place, unknown, tidy(root)
    return None


def _linear_root(equation: sp.Expr, unknown: sp.Symbol) -> list[sp.Expr]:
    slope = partial(equation, unknown)
    return [] if slope.has(unknown) or slope == 0 else [-equation.xreplace({unknown: sp.S.Zero}) / slope]


def _other_roots(equation: sp.Expr, unknown: sp.Symbol) -> list[sp.Expr]:
    """Of a quadratic, or where the unknown stands once, as in Ricker's or Gompertz's law of growth."""
    slope = partial(equation, unknown)
    if (bend := partial(slope, unknown)) != 0 and not bend.has(unknown):
        b, c = (each.xreplace({unknown: sp.S.Zero}) for each in (slope, equation))
        return [(sign * sp.sqrt(b**2 - 2 * bend * c) - b) / bend for sign in (1, -1)]
    return _inverted(equation, sp.S.Zero, unknown) if equation.count(unknown) == 1 else []


def _inverted(side: sp.Expr, value: sp.Expr, unknown: sp.Symbol) -> list[sp.Expr]:
    while side != unknown:
        if side.is_Add or side.is_Mul:
            other, inner = side.as_independent(unknown, as_Add=side.is_Add)
            side, value = inner, value - other if side.is_Add else value / other
        elif side.is_Pow and side.base.has(unknown):
            side, value = side.base, value ** (1 / side.exp)
        elif isinstance(side, sp.exp | sp.log):
            side, value = side.args[0], side.inverse()(value)
        else:
            return []
    return [value]

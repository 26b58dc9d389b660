"""Keeping rational expressions short, by steps whose cost is bounded. SymPy's `simplify` can run for hours."""

import math
from collections import Counter
from functools import lru_cache

import sympy as sp

from epicontrol._errors import ProblemError

_LONGEST = 600  # symbols and operations; nobody would print more
_MOST_TERMS, _MOST_SYMBOLS = 48, 14  # of a polynomial to factor, which then takes a fraction of a second


class NoClosedForm(ProblemError):
    """Its text is the cause alone."""


@lru_cache(maxsize=4096)
def length(expression: sp.Basic) -> int:
    return 1 + sum(map(length, expression.args))


def require_short(expression: sp.Expr) -> sp.Expr:
    if length(expression) > _LONGEST:
        raise NoClosedForm(f"it would have over {_LONGEST} symbols and operations")
    return expression


@lru_cache(maxsize=4096)
def tidy(expression: sp.Expr) -> sp.Expr:
    """As a product of powers. A sum is multiplied out and factored only if that makes it shorter."""
    if not require_short(expression).args:
        return expression
    expression = expression.func(*map(tidy, expression.args))
    if not expression.is_Add:
        return expression
    above, below = sp.fraction(sp.together(expression))
    factors = sp.Mul.make_args(sp.factor_terms(above))
    return require_short(sp.Mul(*map(_factored, factors)) / below)


def _factored(total: sp.Expr) -> sp.Expr:
    if not total.is_Add:
        return total
    collected = _collected(total)
    if _terms(total) > _MOST_TERMS or len(total.free_symbols) > _MOST_SYMBOLS:
        return collected
    factored = sp.factor(total)
    if factored.is_Add:
        return min(collected, _collected(factored), key=length)
    return sp.Mul(*map(_collected, sp.Mul.make_args(factored)))  # its factors may cancel


def _collected(total: sp.Expr) -> sp.Expr:
    """a (b + c) + d from a b + a c + d, taking out first what saves most."""
    terms = sp.Add.make_args(total)
    counts = Counter(factor for term in terms for factor in sp.Mul.make_args(term) if not factor.is_Number)
    shared = max(counts, key=lambda factor: (counts[factor] - 1) * length(factor), default=None)
    if shared is None or counts[shared] == 1:
        return total
    having = [term for term in terms if shared in sp.Mul.make_args(term)]
    others = sp.Add(*(term for term in terms if term not in having))
    return shared * _collected(sp.Add(*(term / shared for term in having))) + _collected(others)


def _terms(expression: sp.Expr) -> float:
    """The most that it has when multiplied out."""
    if expression.is_Add or expression.is_Mul:
        return float((sum if expression.is_Add else math.prod)(map(_terms, expression.args)))
    if expression.is_Pow and expression.exp.is_Number:
        return (
            math.inf if abs(expression.exp) > _MOST_SYMBOLS else _terms(expression.base) ** abs(float(expression.exp))
        )
    return 1.0

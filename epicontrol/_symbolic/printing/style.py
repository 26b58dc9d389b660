"""What all printers share: the order of terms and factors, the letters of indices, and the spelling of numbers."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy as sp

from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import base_name
from epicontrol._problem.typesetting import Name, is_spelled_out, latex_name, split_name
from epicontrol._symbolic.indexed import T, element, indices_of, is_label, name_of, over, text_of

_LETTERS = "ijklmnabcdefgh"

# No name in a problem starts with a digit or a sign, so these cannot clash with one.
HAMILTONIAN, COST, R0 = sp.symbols("$H $J $R")


class optimal(sp.Function):
    """A control with a star."""


class slope_in(sp.Function):
    """The partial derivative of the Hamiltonian."""


class Product(NamedTuple):
    """(above / below) after, or its negative."""

    is_negative: bool
    above: list[sp.Expr]
    below: list[sp.Expr]
    after: list[sp.Expr]


class Style:
    """Authors write numbers, then costates, parameters, controls and states, each in the order of the problem."""

    def __init__(self, equations: Equations, multipliers: Sequence[str] = (), end: sp.Symbol | None = None) -> None:
        self.end = end or sp.Symbol("t_f")
        kinds = (equations.values, [T.name], equations.series, equations.controls, equations.reported, equations.states)
        written = {name: place for place, name in enumerate(equations.shapes)}
        ordered = [name for kind in kinds for name in sorted(set(map(base_name, kind)), key=written.__getitem__)]
        self._multipliers = set(map(base_name, multipliers))
        self._places = {
            name: place for place, name in enumerate(dict.fromkeys([*ordered, *map(base_name, multipliers)]))
        }
        counts = Counter(map(latex_name, self._places))
        self._alike = {name for name in self._places if counts[latex_name(name)] > 1}
        lowered = {part.stem for name in self._places for part in split_name(name).subscripts}
        self._letters = [letter for letter in _LETTERS if letter not in self._places and letter not in lowered]

    def name(self, leaf: sp.Expr) -> Name:
        """With its indices among the subscripts. Names that would look alike, as I1 and I_1, stay as they are typed."""
        name, bracket, labels = name_of(leaf).partition("[")
        stem, subscripts, _ = Name(name, [], True) if name in self._alike else split_name(name)
        written = [Name(labels.removesuffix("]"), [], True)] if bracket else []
        return Name(stem, [*subscripts, *written, *map(self.index, indices_of(leaf))], name in self._alike)

    def index(self, symbol: sp.Symbol) -> Name:
        if is_label(symbol):
            return Name(text_of(symbol), [], True)
        place = symbol.name.partition("#")[0]
        if not place.isdigit():
            return Name(place, [])
        return Name(self._letters[int(place)], []) if int(place) < len(self._letters) else Name("i", [Name(place, [])])

    def terms(self, total: sp.Expr) -> list[sp.Expr]:
        """Costs before costates, and gains before losses."""

        def key(term: sp.Expr) -> tuple[Any, ...]:
            is_weighted = self._has_multiplier(term)
            return is_weighted, term.could_extract_minus_sign(), self._order(term)

        return sorted(total.args, key=key)

    def product(self, expression: sp.Expr) -> Product:
        number, rest = expression.as_coeff_Mul()
        factors = [factor for factor in sp.Mul.make_args(rest) if factor != 1]
        is_below = [factor.is_Pow and factor.exp.could_extract_minus_sign() for factor in factors]
        above = [factor for factor, own in zip(factors, is_below) if not own]
        below = [factor.base**-factor.exp for factor, own in zip(factors, is_below) if own]
        top, bottom = (abs(number), sp.S.One) if is_decimal(number) else abs(number).as_numer_denom()
        above, below = (
            [own] * (own != 1) + sorted(side, key=self._factor_order) for own, side in ((top, above), (bottom, below))
        )
        after = [each for each in above if isinstance(each, over | sp.Piecewise)]
        return Product(bool(number < 0), [each for each in above if each not in after], below, after)

    def needs_dot(self, left: sp.Expr, right: sp.Expr) -> bool:
        """Whether two factors would run together, as 3 and 10^u, or two words."""
        before, after = (each.base if each.is_Pow and each.exp != sp.S.Half else each for each in (left, right))
        return bool(after.is_Number) or all(
            isinstance(each, sp.Symbol | element) and is_spelled_out(self.name(each)) for each in (before, after)
        )

    def _factor_order(self, factor: sp.Expr) -> tuple[Any, ...]:
        return isinstance(factor, over), not self._has_multiplier(factor), self._order(factor)

    def _order(self, expression: sp.Expr) -> tuple[Any, ...]:
        places = sorted((self._places.get(base_name(each.name), -1) for each in expression.free_symbols), reverse=True)
        return places, sp.default_sort_key(expression)

    def _has_multiplier(self, expression: sp.Expr) -> bool:
        return any(base_name(each.name) in self._multipliers for each in expression.free_symbols)


def is_decimal(number: sp.Expr) -> bool:
    """Whether it reads better as 0.035 than as 7/200. Halves and thirds stay fractions."""
    return bool(number.is_Float or (number.q > 2 and 10**40 % number.q == 0) or max(abs(number.p), number.q) >= 10**7)


def decimal(number: sp.Expr) -> tuple[str, str]:
    """Its digits, and its power of ten if it needs one."""
    digits, _, exponent = f"{float(number):.12g}".partition("e")
    return digits, str(int(exponent)) if exponent else ""


def needs_brackets(factor: sp.Expr, is_last: bool = True) -> bool:
    return bool(factor.is_Add or isinstance(factor, sp.Mod) or isinstance(factor, over) and not is_last)


def is_simple(expression: sp.Expr) -> bool:
    """Whether it can carry a power or an argument without brackets."""
    is_whole = expression.is_Integer and expression >= 0 and not is_decimal(expression)
    return bool(is_whole or isinstance(expression, sp.Symbol | element | sp.NumberSymbol))

"""Expressions as text, close to the notation of a problem file."""

from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from epicontrol._symbolic.indexed import indices_of, is_label, name_of, text_of
from epicontrol._symbolic.printing.style import COST, HAMILTONIAN, R0, Style, is_decimal, is_simple, needs_brackets

_RESERVED = {HAMILTONIAN: "Hamiltonian", COST: "objective", R0: "R0"}


class Plain(StrPrinter):
    def __init__(self, style: Style) -> None:
        super().__init__()
        self.style = style

    def membership(self, index: sp.Symbol) -> str:
        return f"for {self._index(index)} in {text_of(index)}"

    def _index(self, index: sp.Symbol) -> str:
        stem, subscripts, _ = self.style.index(index)
        return f'"{stem}"' if is_label(index) else stem + "".join(each.stem for each in subscripts)

    def _as_ordered_terms(self, expr: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return self.style.terms(expr)

    def _bracketed(self, expression: sp.Expr, is_needed: bool) -> str:
        return f"({self._print(expression)})" if is_needed else str(self._print(expression))

    def _factors(self, factors: list[sp.Expr]) -> str:
        return " * ".join(self._bracketed(each, needs_brackets(each)) for each in factors) or "1"

    def _print_Mul(self, expr: sp.Expr) -> str:
        is_negative, above, below, after = self.style.product(expr)
        divisor = f" / ({self._factors(below)})" if below[1:] else f" / {self._factors(below)}" * bool(below)
        return "-" * is_negative + self._factors(above + after) + divisor

    def _print_Pow(self, expr: sp.Expr, rational: bool = False) -> str:
        if expr.exp.could_extract_minus_sign():
            return self._print_Mul(expr)
        if expr.exp == sp.S.Half:
            return f"sqrt({self._print(expr.base)})"
        return "^".join(self._bracketed(each, not is_simple(each)) for each in expr.args)

    def _print_Rational(self, expr: sp.Expr) -> str:
        return self._print_Float(expr) if is_decimal(expr) else str(super()._print_Rational(expr))

    def _print_Float(self, expr: sp.Expr) -> str:
        return f"{float(expr):.15g}"

    def _print_Symbol(self, expr: sp.Expr) -> str:
        return _RESERVED.get(expr) or str(expr.name)

    def _print_Exp1(self, expr: sp.Expr) -> str:
        return "exp(1)"

    def _print_element(self, expr: sp.Expr) -> str:
        return f"{name_of(expr)}[{', '.join(map(self._index, indices_of(expr)))}]"

    def _print_over(self, expr: sp.Expr) -> str:
        return f"sum({self._print(expr.args[0])} {self.membership(expr.args[1])})"

    def _print_same(self, expr: sp.Expr) -> str:
        return f"(1 if {' == '.join(map(self._index, expr.args))} else 0)"

    def _print_Heaviside(self, expr: sp.Expr) -> str:
        return f"(1 if {self._print(expr.args[0])} > 0 else 0)"

    def _print_at(self, expr: sp.Expr) -> str:
        return f"{self._bracketed(expr.args[0], not is_simple(expr.args[0]))}({self._print(expr.args[1])})"

    def _print_change(self, expr: sp.Expr) -> str:
        return f"{self._print(expr.args[0])}'"

    def _print_slope_in(self, expr: sp.Expr) -> str:
        return f"dH/d({self._print(expr.args[0])})"

    def _print_optimal(self, expr: sp.Expr) -> str:
        return str(self._print(expr.args[0]))

    def _print_Max(self, expr: sp.Expr) -> str:
        return f"{type(expr).__name__.lower()}({self.stringify(sorted(expr.args, key=sp.default_sort_key), ', ')})"

    _print_Min = _print_Abs = _print_Max

    def _print_Relational(self, expr: sp.Expr) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op.replace('==', '=')} {self._print(expr.rhs)}"

    def _print_And(self, expr: sp.Expr) -> str:
        parts = (self._bracketed(each, not each.is_Relational) for each in sorted(expr.args, key=sp.default_sort_key))
        return f" {type(expr).__name__.lower()} ".join(parts)

    _print_Or = _print_And

    def _print_Mod(self, expr: sp.Expr) -> str:
        return " % ".join(self._bracketed(each, not is_simple(each)) for each in expr.args)

    def _print_Piecewise(self, expr: sp.Expr) -> str:
        parts = (self._print(value) + f" if {self._print(test)}" * (test != sp.true) for value, test in expr.args)
        return f"({' else '.join(parts)})"

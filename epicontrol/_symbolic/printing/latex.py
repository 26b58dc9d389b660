"""Expressions in LaTeX."""

from itertools import pairwise
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter

from epicontrol._problem.typesetting import Name, latex_of
from epicontrol._symbolic.indexed import T, text_of
from epicontrol._symbolic.printing.line_breaks import width
from epicontrol._symbolic.printing.style import (
    COST,
    HAMILTONIAN,
    R0,
    Style,
    decimal,
    is_decimal,
    is_simple,
    needs_brackets,
)

_WIDEST = 44  # in letters; no line breaks inside a fraction or a root, so wider ones are written as powers
_RESERVED = {HAMILTONIAN: r"\mathcal{H}", COST: r"\mathcal{J}", R0: r"\mathcal{R}_0"}


class Latex(LatexPrinter):
    def __init__(self, style: Style) -> None:
        super().__init__({"ln_notation": True})
        self.style = style

    def inline(self, expression: sp.Basic) -> str:
        return f"${self.doprint(expression).strip()}$"

    def membership(self, index: sp.Symbol) -> str:
        return rf"{latex_of(self.style.index(index))} \in {latex_of(Name(text_of(index), [], True))}"

    def _as_ordered_terms(self, expr: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return self.style.terms(expr)

    def _bracketed(self, expression: sp.Expr, is_needed: bool = True) -> str:
        return rf"\left({self._print(expression)}\right)" if is_needed else str(self._print(expression))

    def _factors(self, factors: list[sp.Expr], stand_alone: bool) -> str:
        if len(factors) <= 1 and stand_alone:
            return str(self._print(factors[0])) if factors else "1"
        signs = ["", *(r" \cdot " if self.style.needs_dot(*pair) else r"\," for pair in pairwise(factors))]
        parts = (self._bracketed(each, needs_brackets(each, each is factors[-1])) for each in factors)
        return "".join(sign + part for sign, part in zip(signs, parts))

    def _print_Mul(self, expr: sp.Expr) -> str:
        is_negative, above, below, after = self.style.product(expr)
        if not below:
            return "-" * is_negative + self._factors(above + after, False)
        top, bottom = self._factors(above, True), self._factors(below, True)
        if width(bottom) > _WIDEST:
            return "-" * is_negative + r"\,".join(
                filter(None, [self._factors(above + after, False), rf"\left[{bottom}\right]^{{-1}}"])
            )
        if width(top) > _WIDEST:
            top, after = "1", above + after
        return (
            "-" * is_negative + rf"\frac{{{top}}}{{{bottom}}}" + (r"\," + self._factors(after, False) if after else "")
        )

    def _print_Pow(self, expr: sp.Expr) -> str:
        if expr.exp.could_extract_minus_sign():
            return self._print_Mul(expr)
        if expr.exp == sp.S.Half:
            base = self._print(expr.base)
            return rf"\sqrt{{{base}}}" if width(base) <= _WIDEST else rf"\left[{base}\right]^{{1/2}}"
        return f"{self._bracketed(expr.base, not is_simple(expr.base))}^{{{self._print(expr.exp)}}}"

    def _print_Rational(self, expr: sp.Expr) -> str:
        return self._print_Float(expr) if is_decimal(expr) else str(super()._print_Rational(expr))

    def _print_Float(self, expr: sp.Expr) -> str:
        digits, exponent = decimal(expr)
        return rf"{digits} \times 10^{{{exponent}}}" if exponent else digits

    def _print_Symbol(self, expr: sp.Expr) -> str:
        return _RESERVED.get(expr) or latex_of(self.style.name(expr))

    _print_element = _print_Symbol

    def _print_Exp1(self, expr: sp.Expr) -> str:
        return r"\mathrm{e}"  # upright, since a parameter may be called e

    def _print_exp(self, expr: sp.Expr) -> str:
        return rf"\mathrm{{e}}^{{{self._print(expr.args[0])}}}"

    def _print_over(self, expr: sp.Expr) -> str:
        body, index = expr.args
        return rf"\sum_{{{self.membership(index)}}} {self._bracketed(body, needs_brackets(body))}"

    def _print_same(self, expr: sp.Expr) -> str:
        return rf"\mathbf{{1}}_{{{' = '.join(latex_of(self.style.index(each)) for each in expr.args)}}}"

    def _print_Heaviside(self, expr: sp.Expr) -> str:
        return rf"\mathbf{{1}}\left[{self._print(expr.args[0])} > 0\right]"

    def _print_integral(self, expr: sp.Expr) -> str:
        body = self._bracketed(expr.args[0], expr.args[0].is_Add or expr.args[0].could_extract_minus_sign())
        return rf"\int_0^{{{self._print(self.style.end)}}} {body}\,\mathrm{{d}}t"

    def _print_final(self, expr: sp.Expr) -> str:
        return str(self._print(self.style.end)) if expr.args[0] == T else self._value_at(expr.args[0], self.style.end)

    def _print_at(self, expr: sp.Expr) -> str:
        return self._value_at(*expr.args)

    def _value_at(self, value: sp.Expr, time: sp.Expr) -> str:
        if is_simple(value):
            return f"{self._print(value)}({self._print(time)})"
        return rf"\left[{self._print(value)}\right]_{{t = {self._print(time)}}}"

    def _print_peak(self, expr: sp.Expr) -> str:
        return rf"\max_t {self._bracketed(expr.args[0], not is_simple(expr.args[0]))}"

    def _print_mean(self, expr: sp.Expr) -> str:
        return rf"\left\langle {self._print(expr.args[0])}\right\rangle "

    def _print_change(self, expr: sp.Expr) -> str:
        return rf"\frac{{\mathrm{{d}}{self._print(expr.args[0])}}}{{\mathrm{{d}}t}}"

    def _print_slope_in(self, expr: sp.Expr) -> str:
        return rf"\frac{{\partial {_RESERVED[HAMILTONIAN]}}}{{\partial {self._print(expr.args[0])}}}"

    def _print_optimal(self, expr: sp.Expr) -> str:
        return f"{self._print(expr.args[0])}^*"

    def _print_Piecewise(self, expr: sp.Expr) -> str:
        rows = [
            rf"{self._print(value)} & "
            + (r"\text{otherwise}" if condition == sp.true else rf"\text{{if }} {self._print(condition)}")
            for value, condition in expr.args
        ]
        return r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"

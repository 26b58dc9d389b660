"""Expressions as MathML, which browsers draw without scripts or fonts from elsewhere."""

from html import escape
from itertools import pairwise
from typing import Any

import sympy as sp
from sympy.printing.mathml import MathMLPresentationPrinter

from epicontrol._problem.typesetting import Name, greek_letter
from epicontrol._symbolic.indexed import T, element, text_of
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

_RESERVED = {HAMILTONIAN: "<mi>ℋ</mi>", COST: "<mi>𝒥</mi>", R0: "<msub><mi>ℛ</mi><mn>0</mn></msub>"}
_D, _THIN = '<mi mathvariant="normal">d</mi>', '<mspace width="0.2em"></mspace>'
_CORRECTIONS = {
    "<mo>-</mo>": "<mo>−</mo>",
    "<mo><</mo>": "<mo>&lt;</mo>",
    "<mo>></mo>": "<mo>&gt;</mo>",
    "<mi>&ExponentialE;</mi>": '<mi mathvariant="normal">e</mi>',
}


class MathML(MathMLPresentationPrinter):
    """SymPy prints sums, functions and relations. It has no cases, sorts factors by name, and escapes no text."""

    def __init__(self, style: Style) -> None:
        super().__init__({"ln_notation": True})
        self.style = style

    def markup(self, expression: sp.Basic) -> str:
        text = str(self._print(expression).toxml())
        for given, wanted in _CORRECTIONS.items():
            text = text.replace(given, wanted)
        return text

    def inline(self, expression: sp.Basic) -> str:
        return f"<math>{self.markup(expression)}</math>"

    def membership(self, index: sp.Symbol) -> str:
        return f"{_name(self.style.index(index))}<mo>∈</mo><mtext>{escape(text_of(index))}</mtext>"

    def _row(self, *parts: str) -> Any:
        """SymPy's text nodes are written as they are, so one can hold markup."""
        row = self.dom.createElement("mrow")
        row.appendChild(self.dom.createTextNode("".join(parts)))
        return row

    def _as_ordered_terms(self, expr: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return self.style.terms(expr)

    def _bracketed(self, expression: sp.Expr, is_needed: bool = True, fences: str = "()") -> str:
        inner = self.markup(expression)
        return f"<mrow><mo>{fences[0]}</mo>{inner}<mo>{fences[1]}</mo></mrow>" if is_needed else inner

    def _factors(self, factors: list[sp.Expr], stand_alone: bool) -> str:
        if len(factors) <= 1 and stand_alone:
            return self.markup(factors[0] if factors else sp.S.One)
        signs = ["", *("<mo>⋅</mo>" if self.style.needs_dot(*pair) else _THIN for pair in pairwise(factors))]
        parts = (self._bracketed(each, needs_brackets(each, each is factors[-1])) for each in factors)
        return f"<mrow>{''.join(sign + part for sign, part in zip(signs, parts))}</mrow>"

    def _print_Mul(self, expr: sp.Expr) -> Any:
        is_negative, above, below, after = self.style.product(expr)
        if not below:
            return self._row("<mo>−</mo>" * is_negative, self._factors(above + after, False))
        fraction = f"<mfrac>{self._factors(above, True)}{self._factors(below, True)}</mfrac>"
        return self._row("<mo>−</mo>" * is_negative, fraction, self._factors(after, False))

    def _print_Pow(self, expr: sp.Expr) -> Any:
        if expr.exp == sp.S.Half or expr.exp.could_extract_minus_sign():
            return super()._print_Pow(expr) if expr.exp == sp.S.Half else self._print_Mul(expr)
        if isinstance(expr.base, sp.Symbol | element):
            return self._row(_name(self.style.name(expr.base), self.markup(expr.exp)))
        return self._row(f"<msup>{self._bracketed(expr.base, not is_simple(expr.base))}{self.markup(expr.exp)}</msup>")

    def _print_Rational(self, expr: sp.Expr) -> Any:
        return self._print_Float(expr) if is_decimal(expr) else super()._print_Rational(expr)

    def _print_Float(self, expr: sp.Expr) -> Any:
        digits, exponent = (part.replace("-", "−") for part in decimal(expr))
        return self._row(
            f"<mn>{digits}</mn>", f"<mo>×</mo><msup><mn>10</mn><mn>{exponent}</mn></msup>" * bool(exponent)
        )

    def _print_Symbol(self, expr: sp.Expr) -> Any:
        return self._row(_RESERVED.get(expr) or _name(self.style.name(expr)))

    _print_element = _print_Symbol

    def _print_over(self, expr: sp.Expr) -> Any:
        body, index = expr.args
        sign = f"<munder><mo>∑</mo><mrow>{self.membership(index)}</mrow></munder>"
        return self._row(sign, self._bracketed(body, needs_brackets(body)))

    def _print_same(self, expr: sp.Expr) -> Any:
        condition = "<mo>=</mo>".join(_name(self.style.index(each)) for each in expr.args)
        return self._row(f"<msub><mn>𝟏</mn><mrow>{condition}</mrow></msub>")

    def _print_Heaviside(self, expr: sp.Expr) -> Any:
        return self._row("<mn>𝟏</mn>", self._bracketed(sp.Gt(expr.args[0], 0, evaluate=False), fences="[]"))

    def _print_integral(self, expr: sp.Expr) -> Any:
        body = self._bracketed(expr.args[0], expr.args[0].is_Add or expr.args[0].could_extract_minus_sign())
        return self._row(
            f"<msubsup><mo>∫</mo><mn>0</mn>{self.markup(self.style.end)}</msubsup>", body, _THIN, _D, "<mi>t</mi>"
        )

    def _print_final(self, expr: sp.Expr) -> Any:
        return self._print(self.style.end) if expr.args[0] == T else self._value_at(expr.args[0], self.style.end)

    def _print_at(self, expr: sp.Expr) -> Any:
        return self._value_at(*expr.args)

    def _value_at(self, value: sp.Expr, time: sp.Expr) -> Any:
        if is_simple(value):
            return self._row(self.markup(value), self._bracketed(time))
        return self._row(
            f"<msub>{self._bracketed(value, fences='[]')}{self.markup(sp.Eq(T, time, evaluate=False))}</msub>"
        )

    def _print_peak(self, expr: sp.Expr) -> Any:
        return self._row(
            "<munder><mo>max</mo><mi>t</mi></munder>", self._bracketed(expr.args[0], not is_simple(expr.args[0]))
        )

    def _print_mean(self, expr: sp.Expr) -> Any:
        return self._row(self._bracketed(expr.args[0], fences="⟨⟩"))

    def _print_change(self, expr: sp.Expr) -> Any:
        return self._row(f"<mfrac><mrow>{_D}{self.markup(expr.args[0])}</mrow><mrow>{_D}<mi>t</mi></mrow></mfrac>")

    def _print_slope_in(self, expr: sp.Expr) -> Any:
        above, below = (f"<mrow><mo>∂</mo>{self.markup(each)}</mrow>" for each in (HAMILTONIAN, expr.args[0]))
        return self._row(f"<mfrac>{above}{below}</mfrac>")

    def _print_optimal(self, expr: sp.Expr) -> Any:
        return self._row(_name(self.style.name(expr.args[0]), "<mo>∗</mo>"))

    def _print_Mod(self, expr: sp.Expr) -> Any:
        return self._row("<mo>mod</mo>".join(self._bracketed(each, not is_simple(each)) for each in expr.args))

    def _print_Piecewise(self, expr: sp.Expr) -> Any:
        tests = [
            "<mtext>otherwise</mtext>" if test == sp.true else f"<mtext>if&#160;</mtext>{self.markup(test)}"
            for _, test in expr.args
        ]
        rows = (
            f"<mtr><mtd>{self.markup(value)}</mtd><mtd>{test}</mtd></mtr>" for (value, _), test in zip(expr.args, tests)
        )
        return self._row("<mo>{</mo><mtable>", *rows, "</mtable>")


def displayed(*formulas: str) -> str:
    return "".join(f'<math displaystyle="true">{formula}</math>' for formula in formulas)


def _name(name: Name, superscript: str = "") -> str:
    tag = "mtext" if name.is_verbatim else "mn" if name.stem.isdigit() else "mi"
    stem = f"<{tag}>{escape(name.stem if name.is_verbatim else greek_letter(name.stem))}</{tag}>"
    subscripts = "<mo>,</mo>".join(map(_name, name.subscripts))
    if not subscripts:
        return f"<msup>{stem}{superscript}</msup>" if superscript else stem
    tag = "msubsup" if superscript else "msub"
    return f"<{tag}>{stem}<mrow>{subscripts}</mrow>{superscript}</{tag}>"

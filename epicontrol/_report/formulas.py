"""A problem's entries as MathML, with the indices that its author gave them."""

from collections.abc import Mapping
from html import escape
from typing import Any

import sympy as sp
from markupsafe import Markup

from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import parse_key
from epicontrol._problem.parser import Node, parse, parse_condition, parse_relation
from epicontrol._symbolic.indexed import index, named
from epicontrol._symbolic.printing.mathml import MathML, displayed
from epicontrol._symbolic.printing.style import Style
from epicontrol._symbolic.translation import Translator

_MOST_ITEMS = 12  # of a list; the problem file at the foot of the page has them all


class _AsWritten(Translator):
    def index(self, group: str, written: str, depth: int) -> sp.Symbol:
        return index(group, written)


class Formulas:
    def __init__(self, equations: Equations) -> None:
        self._groups, self._translator, self._printer = (
            equations.groups,
            _AsWritten(equations),
            MathML(Style(equations)),
        )

    def value(self, source: Any) -> Markup:
        """An expression, or a grouped entry's list or table of them."""
        return Markup(displayed(self._value(source)))

    def relation(self, source: str) -> Markup:
        node = parse_relation(source)
        if node.op != "and":
            return Markup(displayed(self._tree(node)))
        first, second = node.args
        sign = "≤" if first.op == "<=" else "≥"
        return Markup(displayed(f"{self._tree(first)}<mo>{sign}</mo>{self._tree(second.args[1])}"))

    def condition(self, source: str) -> Markup:
        return Markup(displayed(self._tree(parse_condition(source))))

    def key(self, text: str) -> Markup:
        """The left side of an entry, such as `S[age]`."""
        key = parse_key(text, self._groups)
        return Markup(self._printer.inline(named(key.name, self._translator.scope(key)[0])))

    def _value(self, source: Any) -> str:
        if isinstance(source, Mapping):
            items = [f"<mtext>{escape(label)}:&#160;</mtext>{self._value(item)}" for label, item in source.items()]
        elif isinstance(source, list | tuple):
            items = list(map(self._value, source))
        else:
            return self._tree(parse(source))
        return "<mo>,</mo>".join(items[:_MOST_ITEMS] + ["<mo>…</mo>"] * (len(items) > _MOST_ITEMS))

    def _tree(self, node: Node) -> str:
        return self._printer.markup(self._translator.expression(node, {}, 0))

"""From expressions with indices to plain ones, in the states, controls and parameters alone."""

import itertools
from collections.abc import Iterator, Mapping

import sympy as sp

from epicontrol._problem.groups import Groups, element_name
from epicontrol._symbolic.calculus import Definition, Indices
from epicontrol._symbolic.indexed import (
    TOTALS,
    indices_of,
    is_leaf,
    label,
    mean,
    name_of,
    over,
    rebuilt,
    same,
    text_of,
)

Labels = Mapping[sp.Symbol, sp.Symbol]


class Elements:
    def __init__(self, groups: Groups, definitions: Mapping[str, Definition]) -> None:
        self._groups, self._definitions = groups, definitions
        self._defined: dict[str, sp.Expr] = {}

    def labellings(self, indices: Indices) -> Iterator[Labels]:
        """Each way to give these indices labels."""
        for texts in itertools.product(*(self._groups[text_of(own)] for own in indices)):
            yield dict(zip(indices, map(label, texts)))

    def by_name(self, entries: Mapping[sp.Expr, sp.Expr]) -> dict[str, sp.Expr]:
        """An expression for each element of each key."""
        return {
            self.plain(head, labels).name: self.plain(expression, labels)
            for head, expression in entries.items()
            for labels in self.labellings(indices_of(head))
        }

    def plain(self, expression: sp.Basic, labels: Labels) -> sp.Expr:
        if isinstance(expression, over):
            body, own = expression.args
            return sp.Add(*(self.plain(body, {**labels, **more}) for more in self.labellings((own,))))
        if isinstance(expression, same):
            return same(*(labels.get(own, own) for own in expression.args))
        if is_leaf(expression) and not isinstance(expression, (*TOTALS, mean)):
            return self._name(expression, [labels.get(own, own) for own in indices_of(expression)])
        return rebuilt(expression, [self.plain(argument, labels) for argument in expression.args])

    def _name(self, leaf: sp.Expr, labels: list[sp.Symbol]) -> sp.Expr:
        name = element_name(name_of(leaf), tuple(map(text_of, labels)))
        if name_of(leaf) not in self._definitions:
            return sp.Symbol(name)
        if name not in self._defined:
            head, body = self._definitions[name_of(leaf)]
            self._defined[name] = self.plain(body, dict(zip(indices_of(head), labels)))
        return self._defined[name]

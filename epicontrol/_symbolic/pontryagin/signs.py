"""The sign of an expression along any run, where the parameters' values and the states' signs settle it."""

import itertools

import sympy as sp

from epicontrol._model.model import Model
from epicontrol._symbolic.elements import Elements
from epicontrol._symbolic.indexed import T, element, indices_of, is_label
from epicontrol._symbolic.translation import exact


class Signs:
    def __init__(self, model: Model, elements: Elements) -> None:
        self._elements, self._values = elements, model.equations.values
        is_positive = dict(zip(model.states, model.positive | model.compartments))
        is_positive |= dict(zip(model.controls, model.lower >= 0))
        is_positive |= {name: min(series.values) > 0 for name, series in model.equations.series.items()}
        self._positive = {T.name, *itertools.compress(is_positive, is_positive.values())}

    def is_positive(self, expression: sp.Expr) -> bool:
        """For every label of its indices, and apart from where a state or a control is zero."""
        indices = {own for leaf in expression.atoms(element) for own in indices_of(leaf) if not is_label(own)}
        return all(
            self._with_signs(self._elements.plain(expression, labels)).is_positive
            for labels in self._elements.labellings(tuple(indices))
        )

    def _with_signs(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace({symbol: self._signed(symbol.name) for symbol in expression.free_symbols})

    def _signed(self, name: str) -> sp.Expr:
        if name in self._values:
            return exact(self._values[name])
        return sp.Symbol(name, positive=True) if name in self._positive else sp.Symbol(name, real=True)

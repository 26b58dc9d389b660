"""From a parsed expression to SymPy. No text of the user's ever reaches SymPy's own parser."""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import partial

import sympy as sp

from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import Key, base_name
from epicontrol._problem.parser import COMPARISONS, Node
from epicontrol._symbolic.indexed import (
    T,
    at,
    change,
    final,
    index,
    integral,
    label,
    named,
    over,
    peak,
    summed,
    text_of,
)

Bindings = Mapping[str, sp.Symbol]

_CONSTANTS = {"pi": sp.pi, "π": sp.pi, "e": sp.E}
_LARGEST_DENOMINATOR = 10**6  # of a fraction that is recognised in a float, such as 1/365
_MOST_DIGITS = 30  # of an exact power; SymPy would work out (2 * x)^1e9 to the last digit


def exact(value: float) -> sp.Expr:
    """The number that was meant: 0.1 is a tenth."""
    if value in (math.pi, math.e):
        return sp.pi if value == math.pi else sp.E
    fraction = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    fraction = fraction if float(fraction) == value else Fraction(repr(value))
    return sp.Rational(fraction.numerator, fraction.denominator)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    factor = base.as_coeff_Mul()[0]
    digits = math.log10(max(abs(factor.p), factor.q)) if factor.is_Rational else 0
    return base ** (sp.Float(exponent) if exponent.is_Number and digits * abs(exponent) > _MOST_DIGITS else exponent)


def cases(condition: sp.Basic, value: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    # SymPy trips over a condition such as 2 > 1 that is left unevaluated.
    condition = condition.xreplace({each: each.doit() for each in condition.atoms(sp.Rel) if not each.free_symbols})
    others = otherwise.args if isinstance(otherwise, sp.Piecewise) else [(otherwise, True)]
    return sp.Piecewise((value, condition), *others, evaluate=condition in (sp.true, sp.false))


def relation(op: str, left: sp.Expr, right: sp.Expr) -> sp.Basic:
    return sp.Rel(left, right, op, evaluate=False)


_OPERATIONS: Mapping[str, Callable[..., sp.Basic]] = {
    **{name: getattr(sp, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor")},
    **{op: partial(relation, op) for op in COMPARISONS},
    "neg": lambda value: -value,
    "^": power,
    "abs": sp.Abs,
    "ceil": sp.ceiling,
    "%": partial(sp.Mod, evaluate=False),
    "min": partial(sp.Min, evaluate=False),
    "max": partial(sp.Max, evaluate=False),
    "and": sp.And,
    "or": sp.Or,
    "if": cases,
    "integral": integral,
    "peak": peak,
    "change": change,
    "final": lambda value, time=None: final(value) if time is None else at(value, time),
    "call": lambda value, time: value if time == T else at(value, time),
}


class Translator:
    """Takes trees as they were written, with indices, and as they were written out, with names such as `S[0-19]`."""

    def __init__(self, equations: Equations) -> None:
        self.shapes = equations.shapes
        self.flows = {base_name(part.flow) for part in equations.transfers}
        self.mixes_groups = False  # whether an index of one group has stood for another that shares its labels

    def index(self, group: str, written: str, depth: int) -> sp.Symbol:
        return index(group, depth)

    def scope(self, key: Key) -> tuple[tuple[sp.Symbol, ...], Bindings]:
        """The indices or labels of an entry's key, and the words that stand for them."""
        words = [word for word, _ in key.axes]
        indices = tuple(
            self.index(axis, word, depth) if word else label(axis) for depth, (word, axis) in enumerate(key.axes)
        )
        return indices, {word: own for word, own in zip(words, indices) if word and words.count(word) == 1}

    def entry(self, key: Key, node: Node) -> sp.Expr:
        return self.expression(node, self.scope(key)[1], len(key.axes))

    def expression(self, node: Node, bindings: Bindings, depth: int) -> sp.Expr:
        if node.op == "number":
            return exact(node.value)
        if node.op == "name":
            return self._name(node.value[0], node.value[1:], bindings, depth)
        if node.op == "sum":
            indices = [self.index(group, word, depth + place) for place, (word, group) in enumerate(node.value)]
            inner = {**bindings, **{word: own for (word, _), own in zip(node.value, indices)}}
            body = self.expression(node.args[0], inner, depth + len(indices))
            for own in reversed(indices):
                body = over(body, own)
            return body
        arguments = [self.expression(argument, bindings, depth) for argument in node.args]
        return _chain(arguments, node.value) if node.op == "chain" else _OPERATIONS[node.op](*arguments)

    def _name(self, name: str, words: Sequence[str], bindings: Bindings, depth: int) -> sp.Expr:
        if name not in self.shapes:
            return _CONSTANTS.get(name, sp.Symbol(name))
        shape = self.shapes[name]
        if shape and not words and name in self.flows:
            indices = [self.index(group, group, depth + place) for place, group in enumerate(shape)]
            return summed(named(name, indices), indices)
        self.mixes_groups |= any(word in bindings and text_of(bindings[word]) != own for word, own in zip(words, shape))
        return named(name, [bindings.get(word, label(word.strip('"'))) for word in words])


def _chain(arguments: list[sp.Expr], signs: Sequence[str]) -> sp.Expr:
    first, pairs = arguments[0], list(zip(signs, arguments[1:]))
    if not signs or signs[0] in "+-":
        return sp.Add(first, *(each if sign == "+" else -each for sign, each in pairs))
    return sp.Mul(first, *(each if sign == "*" else 1 / each for sign, each in pairs))

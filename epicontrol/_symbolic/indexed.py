"""Expressions that keep the indices of groups.

SymPy's own `Indexed` and `Sum` count in integers and leave Kronecker deltas to a slow simplifier. These functions are
inert, and their indices run over labels. An index is numbered by how many are in scope where it is introduced, so that
equal formulas are equal expressions.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import sympy as sp

T = sp.Symbol("t")


class element(sp.Function):
    """A grouped name: its symbol, then an index or a label for each group."""


class over(sp.Function):
    """The sum of its first argument over the index that is its second."""


class same(sp.Function):
    """Kronecker's delta of two indices or labels."""

    @classmethod
    def eval(cls, one: sp.Symbol, other: sp.Symbol) -> sp.Expr | None:
        return sp.S.One if one == other else sp.S.Zero if is_label(one) and is_label(other) else None


class integral(sp.Function):
    """Over the whole run."""


class final(sp.Function):
    """At the end of the run."""


class at(sp.Function):
    """The value of its first argument at the time that is its second."""


class peak(sp.Function):
    """The largest value over the run."""


class mean(sp.Function):
    """Over one period of a held control."""


class change(sp.Function):
    """The derivative in time."""


TOTALS = (integral, final, at, peak)
_LEAVES = (sp.Symbol, element, over, *TOTALS)
# Evaluating these compares their arguments, which is slow and tells nothing about plain symbols.
_UNEVALUATED = (sp.Max, sp.Min, sp.Piecewise, sp.Rel)


def index(group: str, place: int | str) -> sp.Symbol:
    """`place` is its number, or the name that it is shown by."""
    return sp.Symbol(f"{place}#{group}")


def label(text: str) -> sp.Symbol:
    return sp.Symbol(f"#{text}")


def is_label(symbol: sp.Symbol) -> bool:
    return bool(symbol.name.startswith("#"))


def text_of(symbol: sp.Symbol) -> str:
    """The group of an index, or the text of a label."""
    return str(symbol.name.partition("#")[2])


def named(name: str, indices: Sequence[sp.Symbol] = ()) -> sp.Expr:
    return element(sp.Symbol(name), *indices) if indices else sp.Symbol(name)


def name_of(leaf: sp.Expr) -> str:
    """Empty for a sum or a total."""
    return str(leaf.args[0].name if isinstance(leaf, element) else getattr(leaf, "name", ""))


def indices_of(leaf: sp.Expr) -> tuple[sp.Symbol, ...]:
    return tuple(leaf.args[1:]) if isinstance(leaf, element) else ()


def is_leaf(expression: sp.Basic) -> bool:
    return isinstance(expression, _LEAVES)


def leaves(expression: sp.Basic) -> Iterator[sp.Expr]:
    """Its names, sums and totals, without looking inside these."""
    if is_leaf(expression):
        yield expression
    else:
        for argument in expression.args:
            yield from leaves(argument)


def rebuilt(expression: sp.Basic, arguments: Sequence[sp.Basic]) -> sp.Basic:
    if tuple(arguments) == expression.args:
        return expression
    if isinstance(expression, _UNEVALUATED) and not all(argument.is_number for argument in arguments):
        return expression.func(*arguments, evaluate=False)
    return expression.func(*arguments)


def mapped(expression: sp.Basic, replace: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """With `replace` applied to each of its leaves."""
    if is_leaf(expression):
        return replace(expression)
    return rebuilt(expression, [mapped(argument, replace) for argument in expression.args])


def replaced(expression: sp.Expr, values: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    """With these values for some leaves, outside sums and totals."""
    return mapped(expression, lambda leaf: values.get(leaf, leaf))


def reindexed(expression: sp.Expr, indices: Mapping[sp.Symbol, sp.Symbol], depth: int) -> sp.Expr:
    """With other free indices, and with its sums numbered from `depth`."""

    def replace(leaf: sp.Expr) -> sp.Expr:
        if isinstance(leaf, over):
            own = index(text_of(leaf.args[1]), depth)
            return over(reindexed(leaf.args[0], {**indices, leaf.args[1]: own}, depth + 1), own)
        return rebuilt(leaf, [mapped(part, replace) for part in leaf.args]) if leaf.args else indices.get(leaf, leaf)

    return mapped(expression, replace)


def summed(body: sp.Expr, indices: Sequence[sp.Symbol]) -> sp.Expr:
    """The sum over these indices, with the factors that lack one in front of it."""
    for own in reversed(indices):
        factors = sp.Mul.make_args(body)
        inside = sp.Mul(*(factor for factor in factors if factor.has(own)))
        body = sp.Mul(*(factor for factor in factors if not factor.has(own)), over(inside, own))
    return body

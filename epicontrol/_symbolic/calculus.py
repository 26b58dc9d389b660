"""Derivatives through sums and definitions, by the chain rule from the outside in."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from epicontrol._symbolic.indexed import (
    index,
    indices_of,
    is_leaf,
    leaves,
    name_of,
    over,
    reindexed,
    same,
    summed,
    text_of,
)

Indices = tuple[sp.Symbol, ...]


class Definition(NamedTuple):
    head: sp.Expr
    body: sp.Expr

    def of(self, leaf: sp.Expr, depth: int) -> sp.Expr:
        """The body with the indices of one use, where `depth` indices are in scope."""
        return reindexed(self.body, dict(zip(indices_of(self.head), indices_of(leaf))), depth)


class Dependence(NamedTuple):
    """A sum over `loops` changes by `slope` for each unit of `leaf`."""

    leaf: sp.Expr
    slope: sp.Expr
    loops: Indices

    def on(self, target: sp.Expr) -> sp.Expr:
        """Its part of the derivative with respect to `target`, which is the same name with free indices."""
        wanted, renamed, deltas = indices_of(target), dict[sp.Symbol, sp.Symbol](), []
        for own, free in zip(indices_of(self.leaf), wanted):
            if own in self.loops and own not in renamed:
                renamed[own] = free
            else:
                deltas.append(same(renamed.get(own, own), free))
        left = [own for own in self.loops if own not in renamed]
        renamed |= {own: index(text_of(own), len(wanted) + place) for place, own in enumerate(left)}
        body = sp.Mul(reindexed(self.slope, renamed, len(wanted) + len(left)), *deltas)
        return reindexed(summed(body, [renamed[own] for own in left]), {}, len(wanted))


def dependences(
    expression: sp.Expr, loops: Indices, definitions: Mapping[str, Definition], weight: sp.Expr = sp.S.One
) -> Iterator[Dependence]:
    """Each way in which the sum of `expression` over `loops` depends on a name or a total."""
    for leaf in dict.fromkeys(leaves(expression)):
        if (slope := partial(expression, leaf, [weight])) == 0:
            continue
        if isinstance(leaf, over):
            own = index(text_of(leaf.args[1]), len(loops))
            body = reindexed(leaf.args[0], {leaf.args[1]: own}, len(loops) + 1)
            yield from dependences(body, (*loops, own), definitions, slope)
        elif name_of(leaf) in definitions:
            yield from dependences(definitions[name_of(leaf)].of(leaf, len(loops)), loops, definitions, slope)
        else:
            yield Dependence(leaf, slope, loops)


def partial(expression: sp.Expr, leaf: sp.Expr, factors: Sequence[sp.Expr] = ()) -> sp.Expr:
    """The derivative with all other leaves held. SymPy's `diff` would look into sums, and take symbols as complex.

    It is multiplied by `factors`, all at once, since SymPy would turn a 2 (S + I) on the way into 2 S + 2 I.
    """
    if is_leaf(expression) or not expression.has(leaf):
        return sp.Mul(*factors) if expression == leaf else sp.S.Zero
    if isinstance(expression, sp.Piecewise):
        branches = [(partial(value, leaf), condition) for value, condition in expression.args]
        is_one_slope = len({slope for slope, _ in branches}) == 1
        return sp.Mul(*factors, branches[0][0] if is_one_slope else sp.Piecewise(*branches, evaluate=False))
    inner = [(place, argument) for place, argument in enumerate(expression.args) if argument.has(leaf)]
    return sp.Add(*(partial(argument, leaf, [*factors, *_outer(expression, place)]) for place, argument in inner))


def with_sign_absorbed(term: sp.Expr, names: Collection[sp.Symbol]) -> sp.Expr:
    """(a - b) x in place of -(b - a) x, for a difference of these names."""
    for factor in term.args if term.is_Mul and term.could_extract_minus_sign() else ():
        if factor.is_Add and factor.has(*names) and any(part.could_extract_minus_sign() for part in factor.args):
            return sp.Mul(-1, *(-factor if each is factor else each for each in term.args))
    return term


def _outer(expression: sp.Expr, place: int) -> list[sp.Expr]:
    """The factors of the derivative with respect to one argument."""
    arguments = expression.args
    if expression.is_Add:
        return []
    if expression.is_Mul:
        return [*arguments[:place], *arguments[place + 1 :]]
    if expression.is_Pow:
        base, exponent = arguments
        return [expression, sp.log(base)] if place else [exponent, base ** (exponent - 1)]
    if isinstance(expression, sp.Abs):
        return [sp.sign(arguments[0])]
    if isinstance(expression, sp.floor | sp.ceiling):
        return [sp.S.Zero]
    if isinstance(expression, sp.Mod):
        return [-sp.floor(arguments[0] / arguments[1])] if place else []
    return [expression.fdiff(place + 1)]

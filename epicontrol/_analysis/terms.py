"""Sorting the terms of a rate by sign, and by what multiplies the infected in them.

Products are multiplied out, but terms of one kind are added up at once. So each operation of the expression graph is
visited once, however often definitions share it, and bracketing and order make no difference.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol._analysis.classes import Classes
from epicontrol._analysis.probe import Probe
from epicontrol._model.pointwise import column, involves

# Operations that are zero when a remainder is: max(N - I, 0), (1 - I / N)^k.
_KEEPS_A_REMAINDER = {ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS, ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}


class Factor(IntEnum):
    """What a term is proportional to. A product has the highest of its factors."""

    NONE = 0
    PROMOTING = 1
    REMAINDER = 2  # a total less the infected, as N - I; but arrivals less recoveries look the same
    POOL = 3  # a remainder that the infected multiply, and so a pool of susceptible
    SUSCEPTIBLE = 4


class Kind(NamedTuple):
    factor: Factor
    sign: int


Terms = dict[Kind, ca.SX]


class _Affine(NamedTuple):
    """The signs in a sum that is linear in the infected: of the terms without them, and of the terms with them."""

    levels: frozenset[int]
    slopes: frozenset[int]


class _Sorted(NamedTuple):
    terms: Terms
    affine: _Affine | None = None


class _Node(NamedTuple):
    """An operation of the graph, and what its values at the probe show."""

    expression: ca.SX
    sign: int
    factor: Factor  # the class of states without which it is zero
    has_infected: bool
    has_factor: bool


def sort_terms(rates: list[ca.SX], probe: Probe, classes: Classes) -> list[Terms]:
    """For each rate, the sum of its terms of each kind."""
    operands, expressions = graph_of(rates)
    nodes = dict(zip(expressions, _described(list(expressions.values()), probe, classes)))
    done: dict[int, _Sorted] = {}
    for key, node in nodes.items():
        done[key] = _sort(node, [nodes[each] for each in operands[key]], [done[each] for each in operands[key]])
    return [_relabelled(done[rate.element_hash()].terms, Factor.NONE) for rate in rates]


def graph_of(outputs: list[ca.SX]) -> tuple[dict[int, list[int]], dict[int, ca.SX]]:
    """Each operation's operands and expression, by its identity. Expressions come after their operands."""
    operands: dict[int, list[int]] = {}
    expressions: dict[int, ca.SX] = {}
    stack = [(output.element_hash(), output) for output in outputs]
    while stack:
        key, expression = stack[-1]
        if key in operands:
            expressions.setdefault(*stack.pop())
            continue
        own = [expression.dep(place) for place in range(expression.n_dep())]
        operands[key] = [each.element_hash() for each in own]
        stack += zip(operands[key], own)
    return operands, expressions


def _described(expressions: list[ca.SX], probe: Probe, classes: Classes) -> list[_Node]:
    model, stacked = probe.model, column(expressions)
    points = probe.x * np.array([np.ones(len(probe.x)), ~classes.susceptible, ~classes.promoting])
    values, without_susceptible, without_promoting = probe.values(stacked, points)
    vanishes = [values == 0, without_susceptible == 0, without_promoting == 0]
    factors = np.select(vanishes, [Factor.NONE, Factor.SUSCEPTIBLE, Factor.PROMOTING], Factor.NONE)
    has_infected, has_factor = (
        involves(stacked, model.x[np.flatnonzero(mask).tolist()])
        for mask in (model.infected, classes.susceptible | classes.promoting)
    )
    signs = np.where(values < 0, -1, 1).tolist()
    return [_Node(*each) for each in zip(expressions, signs, map(Factor, factors), has_infected, has_factor)]


def _sort(node: _Node, operands: list[_Node], parts: list[_Sorted]) -> _Sorted:
    whole = {Kind(node.factor, node.sign): node.expression}
    if not node.has_infected and not node.has_factor:
        return _Sorted(whole, _Affine(frozenset([node.sign]), frozenset()))
    if not operands:
        own, none = frozenset([1]), frozenset[int]()
        return _Sorted(whole, _Affine(none, own) if node.has_infected else _Affine(own, none))
    result = _operate(node, operands, parts)
    if node.factor > max(kind.factor for kind in result.terms):
        result = result._replace(terms=whole)  # such as 1 - exp(-beta S I), in which no single term has the factor
    if result.affine is None and not node.has_infected:
        result = result._replace(affine=_Affine(frozenset([node.sign]), frozenset()))
    return result


def _operate(node: _Node, operands: list[_Node], parts: list[_Sorted]) -> _Sorted:
    op, first, last = node.expression.op(), parts[0], parts[-1]
    if op in (ca.OP_ADD, ca.OP_SUB):
        return _sum(node, first, last if op == ca.OP_ADD else _scaled(last, -1, lambda term: -term))
    if op in (ca.OP_MUL, ca.OP_SQ):
        return _product(first, last, operands[0], operands[-1])
    if op == ca.OP_NEG:
        return _scaled(first, -1, lambda term: -term)
    if op == ca.OP_TWICE:
        return _scaled(first, 1, lambda term: 2 * term)
    if op == ca.OP_DIV:
        quotient = _scaled(first, operands[1].sign, lambda term: term / operands[1].expression)
        is_affine = not operands[1].has_infected and not _is_remainder(first)
        return quotient if is_affine else _Sorted(quotient.terms)
    if op == ca.OP_IF_ELSE_ZERO:
        return _Sorted(_scaled(last, 1, lambda term: ca.if_else(operands[0].expression, term, 0)).terms)
    is_remainder = op in _KEEPS_A_REMAINDER and any(map(_is_remainder, parts))
    return _Sorted({Kind(Factor.REMAINDER if is_remainder else Factor.NONE, node.sign): node.expression})


def _is_remainder(part: _Sorted) -> bool:
    return all(kind.factor == Factor.REMAINDER for kind in part.terms)


def _collected(terms: Iterable[tuple[Kind, ca.SX]]) -> Terms:
    sums: Terms = {}
    for kind, term in terms:
        sums[kind] = sums[kind] + term if kind in sums else term
    return sums


def _relabelled(terms: Terms, factor: Factor) -> Terms:
    """The terms with `factor` in place of a remainder."""
    return _collected(
        (kind._replace(factor=factor) if kind.factor == Factor.REMAINDER else kind, term)
        for kind, term in terms.items()
    )


def _scaled(part: _Sorted, sign: int, scale: Callable[[ca.SX], ca.SX]) -> _Sorted:
    terms = {Kind(kind.factor, sign * kind.sign): scale(term) for kind, term in part.terms.items()}
    return _Sorted(terms, part.affine and _Affine(*(_signs(signs, [sign]) for signs in part.affine)))


def _signs(some: Iterable[int], others: Iterable[int]) -> frozenset[int]:
    return frozenset(one * other for one in some for other in others)


def _sum(node: _Node, left: _Sorted, right: _Sorted) -> _Sorted:
    terms = _collected([*left.terms.items(), *right.terms.items()])
    if left.affine is None or right.affine is None:
        return _Sorted(terms)
    affine = _Affine(left.affine.levels | right.affine.levels, left.affine.slopes | right.affine.slopes)
    for sign in affine.levels:
        # N - I - R stays whole; beta S - gamma - c I is a net rate.
        if affine.slopes == {-sign} and Kind(Factor.SUSCEPTIBLE, sign) not in terms:
            return _Sorted({Kind(Factor.REMAINDER, sign): node.expression}, affine)
    return _Sorted(terms, affine)


def _product(left: _Sorted, right: _Sorted, left_node: _Node, right_node: _Node) -> _Sorted:
    lefts = _relabelled(left.terms, Factor.POOL) if right_node.has_infected else left.terms
    rights = _relabelled(right.terms, Factor.POOL) if left_node.has_infected else right.terms
    terms = _collected(
        (Kind(max(one.factor, other.factor), one.sign * other.sign), a * b)
        for one, a in lefts.items()
        for other, b in rights.items()
    )
    a, b = left.affine, right.affine
    # A remainder times a rate is a term, so that beta (N - I) - gamma is not taken for a smaller remainder.
    if a is None or b is None or a.slopes and b.slopes or _is_remainder(left) or _is_remainder(right):
        return _Sorted(terms)
    slopes = _signs(a.slopes, b.levels) | _signs(a.levels, b.slopes)
    if slopes and any(kind.factor == Factor.SUSCEPTIBLE for kind in terms):
        return _Sorted(terms)  # contacts, which are no part of a total
    return _Sorted(terms, _Affine(_signs(a.levels, b.levels), slopes))

"""Expressions as sums of products, which is all the algebra that matching their terms needs."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from epicontrol._problem.parser import Node, number, reference

Factor = tuple[str, Node]  # after "*" or "/"
Polynomial = dict[Hashable, Fraction]  # the coefficient of each monomial

_MOST_PRODUCTS = 64  # multiplying out brackets takes exponential time, so further ones stay closed


class Product(NamedTuple):
    sign: int
    factors: tuple[Factor, ...]


def is_sum(node: Node) -> bool:
    return node.op == "chain" and node.value[0] in "+-"


def without_present(node: Node) -> Node:
    """With `I` for `I(t)`."""
    if node.op == "call" and node.args[1] == reference("t"):
        return node.args[0]
    return node._replace(args=tuple(map(without_present, node.args)))


def summands(node: Node, sign: int = 1) -> list[tuple[int, Node]]:
    """The terms as written, each with its sign."""
    if node.op == "neg":
        return summands(node.args[0], -sign)
    if not is_sum(node):
        return [(sign, node)]
    signs = (-sign if op == "-" else sign for op in ("+", *node.value))
    return [term for own, arg in zip(signs, node.args) for term in summands(arg, own)]


def products(node: Node, opens: Callable[[Node], bool]) -> list[Product]:
    """The terms of `node`, after multiplying out the sums for which `opens` holds."""
    if node.op == "neg":
        return [Product(-term.sign, term.factors) for term in products(node.args[0], opens)]
    if is_sum(node) and opens(node):
        signed = [(sign, term) for sign, part in summands(node) for term in products(part, opens)]
        return [Product(sign * term.sign, term.factors) for sign, term in signed]
    if node.op != "chain" or is_sum(node):
        return [Product(1, (("*", node),))]
    found = [Product(1, ())]
    for op, arg in zip(("*", *node.value), node.args):
        terms = products(arg, opens) if op == "*" else []
        if not terms or len(found) * len(terms) > _MOST_PRODUCTS:
            terms = [Product(1, ((op, arg),))]
        found = [Product(left.sign * right.sign, left.factors + right.factors) for left in found for right in terms]
    return found


def tree_of(factors: Sequence[Factor]) -> Node:
    if not factors or factors[0][0] == "/":
        factors = [("*", number(1)), *factors]
    ops, args = zip(*factors)
    return Node("chain", args, ops[1:]) if ops[1:] else args[0]


def gathered(terms: Sequence[tuple[Factor, ...]]) -> Node:
    """The sum of products, with their common factors outside one bracket."""
    if len(terms) == 1:
        return tree_of(terms[0])
    rests, common, place = [list(term) for term in terms], list[Factor](), None
    for factor in terms[0]:
        if all(factor in rest for rest in rests):
            common.append(factor)
            for rest in rests:
                rest.remove(factor)
        elif place is None:
            place = len(common)
    common.insert(place or 0, ("*", Node("chain", tuple(map(tree_of, rests)), ("+",) * (len(rests) - 1))))
    return tree_of(common)


def polynomial(node: Node, sign: int = 1) -> Polynomial:
    """A form that does not depend on the order of terms and factors. Equal forms are equal expressions."""
    return total(_monomial(sign * term.sign, term.factors) for term in products(node, is_sum))


def total(parts: Iterable[Polynomial]) -> Polynomial:
    found: Polynomial = {}
    for part in parts:
        for monomial, coefficient in part.items():
            found[monomial] = found.get(monomial, 0) + coefficient
    return {monomial: coefficient for monomial, coefficient in found.items() if coefficient}


def _monomial(sign: int, factors: Iterable[Factor]) -> Polynomial:
    coefficient, powers = Fraction(sign), Counter[Hashable]()
    for op, node in factors:
        power = 1 if op == "*" else -1
        if node.op == "number" and math.isfinite(node.value) and (node.value or power > 0):
            coefficient *= Fraction(repr(node.value)) ** power  # as written, so that 0.98 + 0.02 is 1
        else:
            powers[frozenset(polynomial(node).items()) if power < 0 and node.op == "chain" else node] += power
    return {frozenset(item for item in powers.items() if item[1]): coefficient}

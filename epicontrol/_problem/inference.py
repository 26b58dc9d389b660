"""The flows behind [derivatives]: what leaves one state and enters another is a transfer.

Terms are paired only when they cancel exactly, so the flows always add up to the equations.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterator, Sequence
from typing import NamedTuple

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError
from epicontrol._problem.parser import Node, names_in
from epicontrol._problem.products import Factor, Polynomial, gathered, polynomial, products, summands, total, tree_of

_MOST_TERMS = 600  # they are compared in pairs


class Derivative(NamedTuple):
    state: str
    scope: Hashable  # the elements that it is for; the same term under another scope is another quantity
    tree: Node


class Inferred(NamedTuple):
    """Its ends are places in the list of derivatives."""

    source: int | None
    target: int | None
    flux: Node


class _Term(NamedTuple):
    equation: int
    written: int  # which summand of the equation it is a part of
    sign: int
    factors: tuple[Factor, ...]
    value: Polynomial


def inferred_flows(
    derivatives: Sequence[Derivative], states: Container[str], infected: Container[str]
) -> list[Inferred]:
    every = (term for place, each in enumerate(derivatives) for term in _terms(place, each, states))
    terms = limits.listed(every, _MOST_TERMS, "terms in [derivatives] to match")
    partners: dict[int, int | None] = {}
    for loss, gain in _opposites(terms, derivatives, infected):
        if loss not in partners and gain not in partners:
            partners[loss], partners[gain] = terms[gain].equation, None
    for cluster in _clusters({place: term for place, term in enumerate(terms) if place not in partners}):
        partners |= _split(cluster)
    parts = defaultdict(list)
    for place, term in enumerate(terms):
        if place in partners and partners[place] is None:
            continue
        ends = (term.equation, partners.get(place))[:: -term.sign]
        parts[ends, term.equation, term.written].append(term.factors)
    return [Inferred(ends[0], ends[1], gathered(factors)) for (ends, _, _), factors in parts.items()]


def inferred_or_whole(
    derivatives: Sequence[Derivative], states: Container[str], infected: Container[str]
) -> list[Inferred]:
    """With too many terms to match, each derivative is one inflow."""
    try:
        return inferred_flows(derivatives, states, infected)
    except ProblemError:
        return [Inferred(None, place, each.tree) for place, each in enumerate(derivatives)]


def _terms(equation: int, derivative: Derivative, states: Container[str]) -> Iterator[_Term]:
    def opens(bracket: Node) -> bool:
        """`(mu + gamma) * I` and `(beta * S - mu) * I` are two flows each; `(1 - u) * I` and `c * (N - I)` are one."""
        signs, parts = zip(*summands(bracket))
        gains = [part for sign, part in zip(signs, parts) if sign > 0] if len(set(signs)) > 1 else []
        return all(map(names_in, parts)) and all(any(name in states for name in names_in(part)) for part in gains)

    for written, (sign, summand) in enumerate(summands(derivative.tree)):
        for own, factors in products(summand, opens):
            value: Polynomial = {
                (derivative.scope, key): c for key, c in polynomial(tree_of(factors), sign * own).items()
            }
            if value:
                yield _Term(equation, written, sign * own, factors, value)


def _opposites(
    terms: list[_Term], derivatives: Sequence[Derivative], infected: Container[str]
) -> list[tuple[int, int]]:
    """Each loss with each gain that cancels it, the likeliest transfers first."""
    gains = defaultdict(list)
    for place, term in enumerate(terms):
        if term.sign > 0:
            gains[frozenset((key, -c) for key, c in term.value.items())].append(place)
    losing = {term.equation for term in terms if term.sign < 0}

    def doubts(pair: tuple[int, int]) -> tuple[bool, ...]:
        """Heads leave the state that a term is proportional to, and a state that never falls may only count them."""
        loss, gain = terms[pair[0]], terms[pair[1]]
        source, target = derivatives[loss.equation].state, derivatives[gain.equation].state
        is_per_head = any(op == "*" and node.op == "name" and node.value[0] == source for op, node in loss.factors)
        return not is_per_head, source in infected, target not in infected, gain.equation not in losing

    pairs = [
        (loss, gain)
        for loss, term in enumerate(terms)
        for gain in gains.get(frozenset(term.value.items()), ())
        if term.sign < 0 and term.equation != terms[gain].equation
    ]
    return sorted(pairs, key=doubts)


def _clusters(terms: dict[int, _Term]) -> list[dict[int, _Term]]:
    """The sets of terms that shared monomials link."""
    found: list[tuple[set[Hashable], dict[int, _Term]]] = []
    for place, term in terms.items():
        monomials, members, apart = set(term.value), {place: term}, []
        for own, others in found:
            if own.isdisjoint(term.value):
                apart.append((own, others))
            else:
                monomials, members = monomials | own, members | others
        found = [*apart, (monomials, members)]
    return [members for _, members in found]


def _split(cluster: dict[int, _Term]) -> dict[int, int | None]:
    """Where one state's loss is shared out, as in `p * k * E` and `(1 - p) * k * E`, or one state's gain collected.

    Each share gets the equation at its other end, and the terms that the shares account for get None.
    """
    if total(term.value for term in cluster.values()):
        return {}
    for sign in (-1, 1):
        hubs = {term.equation for term in cluster.values() if term.sign == sign}
        others = {term.equation for term in cluster.values() if term.sign != sign}
        if len(hubs) == 1 and others and hubs.isdisjoint(others):
            return {place: None if term.sign == sign else min(hubs) for place, term in cluster.items()}
    return {}

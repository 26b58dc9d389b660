"""Which part of each infected state's rate is new infection."""

from collections import Counter
from collections.abc import Iterator

import casadi as ca

from epicontrol._model.model import Model
from epicontrol._model.pointwise import column, used_by
from epicontrol._problem.parser import Node


def new_infections(model: Model) -> ca.SX:
    """One entry per infected state.

    A flow is a new infection if it enters an infected state from outside them. A derivative has no flows to
    tell by; there it is each added term that is nonlinear in the states and leaves no other infected state.
    """
    equations = model.equations
    rates = dict.fromkeys(equations.infected, ca.SX(0))
    for part, flux in zip(equations.transfers, ca.vertsplit(model.fluxes)):
        if part.target in rates and part.source not in rates:
            rates[part.target] = rates[part.target] + flux
    terms = {name: list(_terms(model, node, 1)) for name, node in equations.derivatives.items() if name in rates}
    leaving = Counter(term for own in terms.values() for sign, term in own if sign < 0)
    for name, own in terms.items():
        for sign, term in own:
            value = model.expression(term)
            if sign > 0 and not leaving[term] and used_by(value, model.x, order=2).any():
                rates[name] = rates[name] + value
    return column(list(rates.values()))


def _terms(model: Model, node: Node, sign: int) -> Iterator[tuple[int, Node]]:
    """The signed terms of a sum, with products such as (beta * S - gamma) * I multiplied out."""
    if node.op == "name" and node.value[0] in model.equations.definitions:
        yield from _terms(model, model.equations.definitions[node.value[0]], sign)
    elif node.op == "neg":
        yield from _terms(model, node.args[0], -sign)
    elif node.op == "chain" and set(node.value) <= {"+", "-"}:
        for op, part in zip(("+", *node.value), node.args):
            yield from _terms(model, part, sign if op == "+" else -sign)
    elif node.op == "chain":
        yield from _multiplied_out(model, node, sign)
    else:
        yield sign, node


def _multiplied_out(model: Model, product: Node, sign: int) -> Iterator[tuple[int, Node]]:
    for place, (op, factor) in enumerate(zip(("*", *product.value), product.args)):
        parts = list(_terms(model, factor, 1)) if op == "*" else []
        varies = [bool(ca.depends_on(model.expression(part), model.x)) for _, part in parts]
        # A susceptible pool, N - I, stays whole; a net rate, beta * S - gamma, does not.
        is_net_rate = any(varies) and any(own < 0 and not v for (own, _), v in zip(parts, varies))
        if is_net_rate or len(parts) == 1 and parts[0][0] < 0:
            for own, part in parts:
                yield from _terms(
                    model, product._replace(args=(*product.args[:place], part, *product.args[place + 1 :])), sign * own
                )
            return
    yield sign, product

"""Corners in place of conditions across which the value is continuous.

With m = max(x, c), `a(x) if x > c else b(x)` equals a(m) + b(x + c - m) - (b(c) if x > c else a(c)). That holds for any
a and b. Where a(c) = b(c), the condition that is left chooses between equal values, and the optimiser sees a `max`,
which it can smooth or give a slack.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from epicontrol._errors import ProblemError
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import TOTALS, Node, names_in, walk

_TRIALS = 3  # random points at which the branches must meet; the check of the run has the last word
_SAME_VALUE = 1e-10  # relative: branches this close differ by rounding
_MOST_NODES = 300  # of a condition. The rewriting doubles it, which would compound in a deep nest


def with_corners(equations: Equations) -> Equations:
    varying = varying_names(equations)

    @cache
    def tree(node: Node) -> Node:
        node = node._replace(args=tuple(map(tree, node.args)))
        return _as_corner(node, varying, equations.values) if node.op == "if" else node

    def rewritten(node: Node) -> Node:
        return tree(node) if any(part.op == "if" for part in walk(node)) else node

    return replace(
        equations,
        definitions={name: rewritten(node) for name, node in equations.definitions.items()},
        derivatives={name: rewritten(node) for name, node in equations.derivatives.items()},
        transfers=[part._replace(flux=rewritten(part.flux)) for part in equations.transfers],
        terms={name: rewritten(node) for name, node in equations.terms.items()},
    )


def varying_names(equations: Equations) -> set[str]:
    """The states, the controls, and the definitions that depend on them."""
    found = {*equations.states, *equations.controls}
    for name, node in equations.definitions.items():
        if found.intersection(names_in(node)):
            found.add(name)
    return found


def _as_corner(node: Node, varying: set[str], parameters: dict[str, float]) -> Node:
    """The condition as it is, unless putting one side of its test for the other makes its branches equal."""
    test, if_true, if_false = node.args
    parts = list(walk(node))
    if (
        test.op not in ("<", "<=", ">", ">=")
        or len(parts) > _MOST_NODES
        or any(part.op in (*TOTALS, "delay") for part in parts)
    ):
        return node
    for (x, c), is_above in ((test.args, ">" in test.op), (test.args[::-1], "<" in test.op)):
        on_border = _substituted(if_false, x, c), _substituted(if_true, x, c)
        if varying.intersection(names_in(x)) and _are_equal(*on_border, parameters):
            high = Node("max", (x, c))
            low = Node("chain", (x, c, high), ("+", "-"))
            sides = map(_substituted, (if_true, if_false), (x, x), (high, low) if is_above else (low, high))
            return Node("chain", (*sides, Node("if", (test, *on_border))), ("+", "-"))
    return node


def _substituted(node: Node, old: Node, new: Node) -> Node:
    return new if node == old else node._replace(args=tuple(_substituted(arg, old, new) for arg in node.args))


def _are_equal(one: Node, other: Node, parameters: dict[str, float]) -> bool:
    rng, names = np.random.default_rng(0), sorted({*names_in(one), *names_in(other)})
    trials = [{name: parameters.get(name, rng.random()) for name in names} for _ in range(_TRIALS)]
    try:
        return all(math.isclose(to_number(one, at), to_number(other, at), rel_tol=_SAME_VALUE) for at in trials)
    except ProblemError:
        return False

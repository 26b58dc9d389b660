"""The bounds that a problem itself sets on an estimated parameter, such as I0 <= N where S starts at N - I0."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from epicontrol._errors import ProblemError
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import Node, names_in, number
from epicontrol._problem.rewriting import dependents, with_values
from epicontrol._studies.fitting.controls import given_to, ordered

_INSIDE = 1e-13  # relative: a bound is drawn in by this much, so that rounding cannot cross it
_STRAIGHT = 1e-9  # relative: the most that a linear function bends by rounding


def narrowed(limits: pd.DataFrame, equations: Equations, controls: Any) -> pd.DataFrame:
    """With each rule that is linear in one of the parameters and free of the others. A descent slides along those."""
    limits, moved = limits.copy(), {name: dependents([name], equations.parameters) for name in limits.index}
    for low, high in _rules(equations, controls):
        used = {*names_in(low), *names_in(high)}
        movers = [name for name in moved if used & moved[name]]
        if len(movers) == 1 and used <= equations.values.keys():
            lower, upper = _range(equations, Node("chain", (high, low), ("-",)), movers[0])
            lower, upper = max(lower, limits.loc[movers[0], "lower"]), min(upper, limits.loc[movers[0], "upper"])
            if lower < upper:
                limits.loc[movers[0]] = lower, upper
    return limits


def _rules(equations: Equations, controls: Any) -> Iterator[tuple[Node, Node]]:
    """Pairs of which the first may not exceed the second."""
    joined = {name for part in equations.transfers for name in (part.source, part.target)}
    yield from ((number(0), node) for name, node in equations.states.items() if name in joined)
    for name, given in given_to(equations, controls).items():
        yield from ordered(equations.controls[name], _branches(given) if isinstance(given, Node) else [])


def _branches(node: Node) -> list[Node]:
    return [leaf for part in node.args[1:] for leaf in _branches(part)] if node.op == "if" else [node]


def _range(equations: Equations, margin: Node, name: str) -> tuple[float, float]:
    """Where the margin is not negative, if it is linear in the parameter."""
    value = equations.values[name]
    step = abs(value) or 1.0
    try:
        here, near, far = (
            to_number(margin, with_values(equations, {name: value + share * step}).values) for share in (0, 0.5, 1)
        )
    except ProblemError:
        return -np.inf, np.inf
    if far == here or here < 0 or abs(here + far - 2 * near) > _STRAIGHT * abs(far - here):
        return -np.inf, np.inf
    root = value - step * here / (far - here)
    root = 0.0 if abs(root) < _STRAIGHT * step else root
    if far > here:
        return min(root + _INSIDE * abs(root), value), np.inf
    return -np.inf, max(root - _INSIDE * abs(root), value)

"""Inputs that the present state does not give: delayed values, and the rates of change of controls.

Each is a symbol among the model's constants. A run fills them in from its own past.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi as ca

from epicontrol._errors import ProblemError
from epicontrol._problem.equations import Control, Equations
from epicontrol._problem.evaluate import evaluate, to_number
from epicontrol._problem.parser import Node, names_in, number, reference


class Lag(NamedTuple):
    symbol: ca.SX
    source: str  # a state, a control or a series
    delay: ca.SX | None  # None for the rate of change of a control that is not held


class Lags:
    """`values` and `arithmetic` are those of the present. `on_new` is told of each symbol."""

    def __init__(
        self,
        equations: Equations,
        values: Mapping[str, ca.SX],
        arithmetic: Mapping[str, Any],
        on_new: Callable[[Lag], None],
    ) -> None:
        self._equations, self._values, self._arithmetic, self._on_new = equations, values, arithmetic, on_new
        self._earlier: dict[tuple[Node, ...], dict[str, ca.SX]] = {}
        self._slopes: dict[str, ca.SX] = {}

    def __call__(self, node: Node, delays: tuple[Node, ...] = ()) -> ca.SX:
        """A "delay" or a "change", within these other delays."""
        if node.op == "delay":
            is_nil = to_number(node.args[1], self._equations.values) == 0
            return self._evaluated(node.args[0], delays if is_nil else (*delays, node.args[1]))
        name = node.args[0].value[0]
        if (control := self._equations.controls[name]).hold:
            return self._evaluated(_step_over_hold(name, control), delays)
        if delays:
            raise ProblemError(f"change({name}) cannot be delayed, unless the control has a `hold`")
        if name not in self._slopes:
            self._slopes[name] = self._symbol(name, None)
        return self._slopes[name]

    def _evaluated(self, node: Node, delays: tuple[Node, ...]) -> ca.SX:
        arithmetic = {**self._arithmetic, "lagged": lambda inner: self(inner, delays)}
        if not delays:
            return evaluate(node, self._values, arithmetic)
        known = self._earlier.setdefault(delays, {})
        delay, values = sum(self._evaluated(each, ()) for each in delays), ChainMap(known, dict(self._values))
        for name in self._needed(node, known):
            if definition := self._equations.definitions.get(name):
                known[name] = evaluate(definition, values, arithmetic)
            elif self._equations.history.get(name) == reference(name):  # a decision, which has no other value
                known[name] = self._values[name]
            else:
                known[name] = self._values["t"] - delay if name == "t" else self._symbol(name, delay)
        return evaluate(node, values, arithmetic)

    def _needed(self, node: Node, known: Mapping[str, ca.SX]) -> list[str]:
        """The varying names behind a tree, each after those that it uses."""
        definitions, needed = self._equations.definitions, dict.fromkeys(names_in(node, skip=("delay",)))
        for name in reversed(definitions):
            if name in needed and name not in known:
                needed |= dict.fromkeys(names_in(definitions[name], skip=("delay",)))
        ordered = [
            *(name for name in needed if name not in definitions),
            *(name for name in definitions if name in needed),
        ]
        return [name for name in ordered if name not in known and name not in self._equations.values]

    def _symbol(self, name: str, delay: ca.SX | None) -> ca.SX:
        lag = Lag(ca.SX.sym("lagged"), name, delay)
        self._on_new(lag)
        return lag.symbol


def _step_over_hold(name: str, control: Control) -> Node:
    """The first step is from `initial`, or else nil, and there is none outside the control's window."""
    assert control.hold
    time, value, start = reference("t"), reference(name), Node("max", (control.start or number(0), number(0)))
    is_first = Node("<", (time, Node("chain", (start, control.hold), ("+",))))
    before = Node("if", (is_first, control.initial or value, Node("delay", (value, control.hold))))
    rate = Node("chain", (Node("chain", (value, before), ("-",)), control.hold), ("/",))
    limits = [Node(op, (time, edge)) for op, edge in ((">=", control.start), ("<", control.stop)) if edge]
    return Node("if", (Node("and", tuple(limits)), rate, number(0))) if limits else rate

"""Slack controls in place of kinks: a cost of max(a, b) becomes b + s, with s >= 0 and s >= a - b.

That is exact wherever the cost presses the max down. An optimum often rests on such a corner for a while, as prevalence
does on a hospital's capacity, and no smoothing of the corner would follow it there.
"""

from collections.abc import Container
from dataclasses import replace
from functools import cache

import numpy as np

from epicontrol._control.preparation.conditions import varying_names
from epicontrol._errors import ProblemError
from epicontrol._problem.equations import Constraint, Control, Equations, Role
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import TOTALS, Node, names_in, number, reference, walk
from epicontrol._problem.rewriting import expressions_of, parts_of

_MOST_OPENED = 4  # definitions within one another; kinks that lie deeper are smoothed


def with_slacks(equations: Equations, in_dynamics: bool) -> Equations:
    """Each slack has a constraint of the same name. `in_dynamics` is exact only where the optimum leaves them tight."""
    return _Rewriting(equations).equations(in_dynamics)


def unused_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "'"
    return name


class _Rewriting:
    def __init__(self, equations: Equations) -> None:
        self.original = equations
        self.controls: dict[str, Control] = {}
        self.constraints: dict[str, Constraint] = {}
        self._depth = 0
        self.varying = varying_names(equations)

    def equations(self, relaxed: bool) -> Equations:
        old = self.original = self._relaxed_dynamics() if relaxed else self.original
        terms = {name: self._lifted(node, -1 if old.maximize else 1, False) for name, node in old.terms.items()}
        return replace(
            old, terms=terms, controls=old.controls | self.controls, constraints=self.constraints | old.constraints
        )

    def _relaxed_dynamics(self) -> Equations:
        @cache
        def tree(node: Node) -> Node:
            is_kink = node.op in ("max", "min", "abs") and self._can_take_slack(node)
            node = node._replace(args=tuple(map(tree, node.args)))
            return self._slack(node) if is_kink else node

        old = self.original
        # A simulation tightens the slacks in the rates, but not in what an event sets, nor in the past.
        exact = {name for event in old.events.values() for node in event.set.values() for name in names_in(node)}
        exact.update(name for part in parts_of(expressions_of(old), "delay") for name in names_in(part))
        for name, node in reversed(old.definitions.items()):
            exact.update(names_in(node) if name in exact else ())
        return replace(
            old,
            definitions={name: node if name in exact else tree(node) for name, node in old.definitions.items()},
            derivatives={name: tree(node) for name, node in old.derivatives.items()},
            transfers=[part._replace(flux=tree(part.flux)) for part in old.transfers],
        )

    def _can_take_slack(self, node: Node) -> bool:
        return len(node.args) <= 2 and bool(self.varying.intersection(names_in(node)))

    def _lifted(self, node: Node, sign: float, inside: bool) -> Node:
        """`sign` is that of the node's effect on what is minimised; `inside` whether it is in an integral."""
        if inside and node.op == "name" and node.value[0] in self.original.definitions:
            count, lifted = len(self.controls), self._through(node.value[0], sign)
            return lifted if len(self.controls) > count else node
        if node.op in ("integral", "neg"):
            return node._replace(
                args=(self._lifted(node.args[0], -sign if node.op == "neg" else sign, inside or node.op == "integral"),)
            )
        if node.op == "chain":
            return node._replace(
                args=tuple(
                    self._lifted(arg, sign * own, inside) if own else arg
                    for arg, own in zip(node.args, self._signs(node))
                )
            )
        is_pressed = sign > 0 if node.op in ("max", "abs") else sign < 0 and node.op == "min"
        return self._slack(node) if inside and is_pressed and self._can_take_slack(node) else node

    def _through(self, name: str, sign: float) -> Node:
        definition = self.original.definitions[name]
        # Only a few definitions that themselves hold a kink are opened, which keeps long chains of them cheap.
        if self._depth == _MOST_OPENED or not any(part.op in ("max", "min", "abs") for part in walk(definition)):
            return definition
        self._depth += 1
        lifted = self._lifted(definition, sign, True)
        self._depth -= 1
        return lifted

    def _signs(self, chain: Node) -> list[float]:
        """The sign of each operand's effect on a sum or product; 0 where it is not known."""
        ops = ("+" if set(chain.value) <= {"+", "-"} else "*", *chain.value)
        if ops[0] == "+":
            return [1 if op == "+" else -1 for op in ops]
        own = [self._sign(arg) for arg in chain.args]
        return [float(np.prod(own[:at] + own[at + 1 :])) * (op == "*") for at, op in enumerate(ops)]

    def _sign(self, factor: Node) -> float:
        if factor.op == "exp":
            return 1.0
        is_constant = all(part.op not in TOTALS for part in walk(factor)) and all(
            name in self.original.values for name in names_in(factor)
        )
        return float(np.sign(to_number(factor, self.original.values))) if is_constant else 0.0

    def _initially(self, node: Node) -> float:
        """The value at t = 0 with the controls off, or NaN."""
        old = self.original
        values = old.values | {"t": 0.0} | {name: series.values[0] for name, series in old.series.items()}
        nodes = old.states | {name: control.off for name, control in (old.controls | self.controls).items()}
        try:
            for name, own in (nodes | old.definitions).items():
                values[name] = to_number(own, values)
            return to_number(node, values)
        except ProblemError:
            return np.nan

    def _slack(self, node: Node) -> Node:
        a, b = node.args if node.op != "abs" else (node.args[0], Node("neg", node.args))
        # A slack follows its branch less exactly than it stays at zero, so b is the branch in force at the start.
        if (self._initially(a) > self._initially(b)) != (node.op == "min"):
            a, b = b, a
        name = unused_name(f"slack {len(self.controls)}", self.original.constraints)
        excess = Node("chain", (b, a) if node.op == "min" else (a, b), ("-",))
        quantity = Node("chain", (excess, reference(name)), ("-",))
        self.controls[name] = Control(number(0), None, number(0), None, None, None, "")
        self.constraints[name] = Constraint(quantity, "<=", number(0), True, "", Role.SLACK)
        return Node("chain", (b, reference(name)), ("-" if node.op == "min" else "+",))

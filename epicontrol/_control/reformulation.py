"""What the optimiser adds to a problem: constraints that are implied, and slacks in place of kinks."""

import copy
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np

from epicontrol._errors import ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Constraint, Control, Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import TOTALS, Node, names_in, number, reference, walk
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.policy import Policy

IMPLIED = "\0"  # starts the name of a constraint or a control that the user did not write
_MOST_OPENED = 4  # definitions within one another; kinks that lie deeper are rounded


def optimiser_model(equations: Equations, relaxed: bool = False) -> Model:
    """The model with slacks, and with `state >= 0` for each compartment that a flow could drain.

    If `relaxed`, kinks in the dynamics get slacks too. That is exact only where the optimum leaves them tight.
    """
    model = Model(_Slacks(equations).equations(relaxed))
    leaky = [name for name, leaks in zip(model.states, model.compartments & ~model.positive) if leaks]
    implied = {IMPLIED + name: Constraint(reference(name), ">=", number(0), True, f"{name} >= 0") for name in leaky}
    return Model(replace(model.equations, constraints=implied | model.equations.constraints)) if leaky else model


def slacks(model: Model) -> Array:
    """Which controls are slacks. Each has a path constraint of the same name."""
    return np.array([name.startswith(IMPLIED) for name in model.controls])


def slack_row(model: Model, place: int) -> int:
    """The path constraint that belongs to the slack control at `place`."""
    return model.path.names.index(model.controls[place])


def has_unbounded_control(model: Model) -> bool:
    return not np.isfinite(model.upper - model.lower)[~slacks(model)].all()


def true_integrator(model: Model) -> Integrator:
    """An integrator that puts each slack at its tight value, and so simulates the problem as it was written."""
    true = copy.copy(model)
    true.rate, true.integrands = with_tight_slacks(model, [model.rate, model.integrands], model.path.excess)
    return Integrator(true)


def with_tight_slacks(model: Model, expressions: list[ca.SX], excess: ca.SX) -> list[ca.SX]:
    """`excess` is that of the path constraints, in the same symbols as the expressions."""
    for place in reversed(np.flatnonzero(slacks(model)).tolist()):
        slack = model.u[place]
        tight = ca.fmax(ca.substitute(excess[slack_row(model, place)], slack, 0), 0)
        expressions = ca.substitute(expressions, [slack], [tight])
    return expressions


def without_slacks(model: Model, policy: Policy) -> Policy:
    own = ~slacks(model)
    return Policy(policy.edges, policy.coefficients[:, :, own], policy.lower[own], policy.upper[own])


class _Slacks:
    """Writes a cost of max(a, b) as b + s, with a new control s >= 0 and s >= a - b.

    That is exact wherever the cost presses the max down. An optimum often rests on such a corner for a
    while, as prevalence does on a hospital's capacity, and no rounding of the corner would follow it there.
    """

    def __init__(self, equations: Equations) -> None:
        self.original = equations
        self.controls: dict[str, Control] = {}
        self.constraints: dict[str, Constraint] = {}
        self._depth = 0
        self.varying = {*equations.states, *equations.controls}
        for name, node in equations.definitions.items():
            if self.varying.intersection(names_in(node)):
                self.varying.add(name)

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
        return replace(
            old,
            definitions={name: tree(node) for name, node in old.definitions.items()},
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
        name = f"{IMPLIED}slack {len(self.controls)}"
        excess = Node("chain", (b, a) if node.op == "min" else (a, b), ("-",))
        self.controls[name] = Control(number(0), None, number(0), None, None, None, "")
        self.constraints[name] = Constraint(Node("chain", (excess, reference(name)), ("-",)), "<=", number(0), True, "")
        return Node("chain", (b, reference(name)), ("-" if node.op == "min" else "+",))

"""From CasADi to SymPy, so that the formula splits off new infections exactly as `r0` does."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import casadi as ca
import sympy as sp

from epicontrol._analysis.terms import graph_of
from epicontrol._model.pointwise import column, involves
from epicontrol._problem.parser import FUNCTIONS, reference
from epicontrol._symbolic.r0.algebra import require_short
from epicontrol._symbolic.r0.settings import Outcome, Settings
from epicontrol._symbolic.translation import cases, exact, power, relation

Operations = Mapping[int, Callable[..., sp.Basic]]


class _Value(NamedTuple):
    expression: sp.Expr
    number: float


def _test(sign: str, left: sp.Expr, right: sp.Expr) -> sp.Expr:
    return cases(relation(sign, left, right), sp.S.One, sp.S.Zero)


_RATIONAL: Operations = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_INV: lambda a: 1 / a,
    # A test is 1 or 0.
    ca.OP_NOT: lambda test: 1 - test,
    ca.OP_AND: operator.mul,
    ca.OP_OR: lambda a, b: a + b - a * b,
    ca.OP_IF_ELSE_ZERO: operator.mul,
}
_SMOOTH: Operations = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(sp, name) for name in FUNCTIONS if name != "abs"},
    ca.OP_POW: power,
    ca.OP_CONSTPOW: power,
}
_BRANCHING: Operations = {
    **{op: partial(_test, sign) for op, sign in ((ca.OP_LT, "<"), (ca.OP_LE, "<="), (ca.OP_EQ, "=="))},
    ca.OP_FMAX: partial(sp.Max, evaluate=False),
    ca.OP_FMIN: partial(sp.Min, evaluate=False),
    ca.OP_FABS: sp.Abs,
    ca.OP_FLOOR: sp.floor,
}


class Converter:
    """Converts at the disease-free state of the setting that is in force, with a symbol for each occupied class.

    A branch in the states or in time is the one taken there. A function of parameters alone becomes a symbol, so that
    the algebra is rational; `restored` puts it back. The `zeros` are parameters and controls to leave out.
    """

    def __init__(self, settings: Settings, outcome: Outcome, zeros: set[str]) -> None:
        self._field, self._model, model = settings.field, settings.model, settings.model
        self._state = outcome.state
        self.states = [sp.Dummy(name) if value else sp.S.Zero for name, value in zip(model.states, outcome.state)]
        self.values = {sp.Symbol(name): value for name, value in outcome.values.items()}
        self.values |= {symbol: value for symbol, value in zip(self.states, outcome.state) if value}
        self._functions: dict[sp.Expr, sp.Dummy] = {}
        self._done: dict[int, sp.Expr] = {}
        self._nodes: list[ca.SX] = []  # kept alive, since a node is known by its address
        for node, symbol in zip(ca.vertsplit(model.x), self.states):
            self._remember(node, symbol)
        for name in settings.names:
            self._remember(model.expression(reference(name)), sp.S.Zero if name in zeros else sp.Symbol(name))
        # CasADi may have cancelled a parameter's value, and left its shift.
        for name, shift in zip(settings.parameters, ca.vertsplit(model.shift)):
            if shift.element_hash() not in self._done:
                (unshifted,) = self(model.expression(model.equations.parameters[name]))
                self._remember(shift, sp.Symbol(name) - unshifted)

    def _remember(self, node: ca.SX, expression: sp.Expr) -> None:
        self._done[node.element_hash()] = expression
        self._nodes.append(node)

    def __call__(self, expressions: ca.SX) -> list[sp.Expr]:
        outputs, model = ca.vertsplit(ca.densify(expressions)), self._model
        operands, nodes = graph_of(outputs)
        stacked = column(list(nodes.values()))
        numbers = dict(zip(nodes, self._field.evaluate(model.compile(stacked), self._state)[0][0].tolist()))
        # The first of the constants is the time at which conditions are read.
        moves = involves(stacked, column([model.x, model.t, model.constants[0]]))
        for (key, node), own in zip(nodes.items(), moves):
            if key not in self._done:
                parts = [_Value(self._done[each], numbers[each]) for each in operands[key]]
                self._remember(node, require_short(self._converted(node.op(), parts, numbers[key], own)))
        return [self._done[output.element_hash()] for output in outputs]

    def _converted(self, op: int, parts: list[_Value], number: float, moves: bool) -> sp.Expr:
        arguments = [part.expression for part in parts]
        if op == ca.OP_IF_ELSE_ZERO and arguments[0] == 0:
            return sp.S.Zero  # whatever the other branch is, even 0 / 0
        if op in _RATIONAL:
            return _RATIONAL[op](*arguments)
        if op in _SMOOTH and moves:
            return _SMOOTH[op](*arguments)
        if op in _SMOOTH or (op in _BRANCHING and not moves and not all(each.is_number for each in arguments)):
            return self._as_symbol({**_SMOOTH, **_BRANCHING}[op](*map(self.restored, arguments)), number)
        return _branch(op, parts, number)

    def _as_symbol(self, function: sp.Expr, number: float) -> sp.Expr:
        if function.is_Rational:
            return function
        self.values[self._functions.setdefault(function, sp.Dummy())] = number
        return self._functions[function]

    def restored(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace({symbol: function for function, symbol in self._functions.items()})


def _branch(op: int, parts: list[_Value], number: float) -> sp.Expr:
    """The branch that is taken; or the value of a test or a constant."""
    if op in (ca.OP_FMAX, ca.OP_FMIN):
        return next((part.expression for part in parts if part.number == number), sp.nan)
    if op == ca.OP_FABS:
        return parts[0].expression if parts[0].number >= 0 else -parts[0].expression
    return exact(number) if math.isfinite(number) else sp.nan

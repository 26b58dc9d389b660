"""Translating expression trees into CasADi symbols, noting where they jump or have a kink."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol._deadline import checkpoint
from epicontrol._errors import ProblemError
from epicontrol._model.lags import Lag, Lags
from epicontrol._model.pointwise import Compiled, column, involves
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import OPERATORS, WHOLE, evaluate, without_zero_terms
from epicontrol._problem.parser import COMPARISONS, FUNCTIONS, TOTALS, Node

# Times of jumps are found to 13 digits. Within this share of one, `t == 1/3` holds.
_SAME_TIME = 1e-12
_CAN_PULSE = ("exp", "tanh")  # flat over a long range, so that an integrator sees no sign of what comes


class TimeEvent(NamedTuple):
    """An expression that is zero where the equations jump or bend in time. Its functions take t and the constants."""

    curve: Compiled  # its value and slope
    speeds: Compiled  # of its root, with respect to the free parameters
    is_line: bool


class Symbols:
    """The horizon is cut into pieces at every jump in time, and `phase` is a time inside the current piece.

    Conditions on time are evaluated at `phase`, so that both ends of a piece see that piece's equations.
    """

    def __init__(self, equations: Equations, free: Sequence[str]) -> None:
        self.equations = equations
        self.t, self.phase = ca.SX.sym("t"), ca.SX.sym("phase")
        self.x, self.u = ca.SX.sym("x", len(equations.states)), ca.SX.sym("u", len(equations.controls))
        self.shift = ca.SX.sym("shift", len(free))
        self.offsets, self.slopes = (ca.SX.sym(name, len(equations.series)) for name in ("offset", "slope"))
        self.time_events: list[ca.SX] = []  # zero where the equations jump or bend in time
        self.time_conditions: list[ca.SX] = []
        self.state_conditions: list[ca.SX] = []
        self.thresholds: list[ca.SX] = []  # zero where one of those changes
        self.kinks: list[ca.SX] = []  # zero where a min, max or abs of states or controls changes branch
        self.widths: list[ca.SX] = []
        self.pulse_arguments: list[ca.SX] = []
        self.lags: list[Lag] = []
        self._curves: list[ca.SX] = []
        self._unknowns = ca.vertcat(self.x, self.u)
        self._totals: dict[Node, tuple[ca.SX, ca.SX]] = {}
        self._arithmetic = self._make_arithmetic()
        self.values: dict[str, ca.SX] = {"t": self.t}
        self._arithmetic["lagged"] = Lags(equations, self.values, self._arithmetic, self._add_lag)
        self.values |= zip(equations.states, ca.vertsplit(self.x))
        self.values |= zip(equations.controls, ca.vertsplit(self.u))
        self.values |= zip(equations.series, ca.vertsplit(self.offsets + self.slopes * self.t))
        self._zeros = {name for name, value in equations.values.items() if value == 0 and not free}
        shifts = dict(zip(free, ca.vertsplit(self.shift)))
        for name, node in equations.parameters.items():
            self.values[name] = self(node) + shifts.get(name, 0) if free else ca.SX(equations.values[name])
        for name, node in equations.definitions.items():
            self.values[name] = self(node)

    def __call__(self, node: Node) -> ca.SX:
        checkpoint()
        return evaluate(without_zero_terms(node, self._zeros) if self._zeros else node, self.values, self._arithmetic)

    def column(self, nodes: Iterable[Node]) -> ca.SX:
        return column([self(node) for node in nodes])

    def control_setting(self, field: str) -> ca.SX:
        nodes = [getattr(control, field) for control in self.equations.controls.values()]
        return column([self(node) if node else -math.inf if field == "min" else math.inf for node in nodes])

    def constants(self) -> ca.SX:
        """The inputs that stay fixed over a piece, and last the lagged ones, which a run supplies."""
        return column([self.phase, self.offsets, self.slopes, self.shift, *self.widths, self.lagged()])

    @cached_property
    def compiled_time_events(self) -> list[TimeEvent]:
        """Once, for all values of the free parameters."""
        found, inputs = [], [self.t, self.constants()]
        for difference in self.time_events:
            slope = ca.jacobian(difference, self.t)
            is_curved = ca.depends_on(slope, self.t) or ca.depends_on(difference, column([self.phase, self.offsets]))
            speeds = Compiled(inputs, [-ca.gradient(difference, self.shift) / slope])
            found.append(TimeEvent(Compiled(inputs, [difference, slope]), speeds, not is_curved))
        return found

    def lagged(self) -> ca.SX:
        return column([lag.symbol for lag in self.lags])

    def final_times(self) -> list[Node | None]:
        """For each final, its own time if it has one."""
        return [node.args[1] if len(node.args) > 1 else None for node in self._totals if node.op == "final"]

    def _add_lag(self, lag: Lag) -> None:
        self.lags.append(lag)
        self._unknowns = ca.vertcat(self._unknowns, lag.symbol)

    def totals(self) -> list[ca.SX]:
        """The arguments of integral(), final() and peak(), and one symbol for the value of each."""
        kinds = [[pair for node, pair in self._totals.items() if node.op == op] for op in TOTALS]
        arguments = [column([argument for _, argument in kind]) for kind in kinds]
        return [*arguments, column([symbol for kind in kinds for symbol, _ in kind])]

    def _make_arithmetic(self) -> dict[str, Any]:
        return {
            **OPERATORS,
            **{name: partial(self._function, name) for name in FUNCTIONS if name != "abs"},
            **{op: partial(self._compare, op) for op in COMPARISONS},
            "number": ca.SX,
            "^": partial(self._curved, ca.power),
            "/": lambda a, b: a / b if b.is_constant() else self._curved(OPERATORS["/"], a, b),
            "abs": lambda a: ca.fabs(a) + 2 * self._rounding(a),
            "max": lambda a, b: ca.fmax(a, b) + self._rounding(a - b),
            "min": lambda a, b: ca.fmin(a, b) - self._rounding(a - b),
            "floor": self._floor,
            "and": ca.logic_and,
            "or": ca.logic_or,
            "if": lambda test, a, b: (a if float(test) else b) if test.is_constant() else ca.if_else(test, a, b),
            "total": self._total,
        }

    def curves_in_time(self) -> ca.SX:
        """The results of functions, powers and divisions that depend on time, and on no state or control."""
        curves = column(self._curves)
        chosen = involves(curves, self.t) & ~involves(curves, column([self._unknowns, self.totals()[-1]]))
        return curves[np.flatnonzero(chosen).tolist(), 0]

    def _function(self, name: str, argument: ca.SX) -> ca.SX:
        if name in _CAN_PULSE and not argument.is_constant():
            self.pulse_arguments.append(argument)
        return self._curved(getattr(ca, name), argument)

    def _curved(self, function: Callable[..., ca.SX], *arguments: ca.SX) -> ca.SX:
        value = function(*arguments)
        if not value.is_constant():
            self._curves.append(value)
        return value

    def _floor(self, argument: ca.SX) -> ca.SX:
        """Constant over each piece, like a condition on time."""
        if ca.depends_on(argument, self._unknowns):
            raise ProblemError("floor, ceil and % apply to time and parameters, not to a delayed series")
        if ca.depends_on(argument, self.t):
            self.time_events.append(ca.sin(math.pi * argument))
            argument = ca.substitute(argument, self.t, self.phase)
        return ca.floor(argument + WHOLE * ca.fabs(argument))

    def _total(self, node: Node) -> ca.SX:
        if node not in self._totals:
            self._totals[node] = ca.SX.sym(node.op), self(node.args[0])
        return self._totals[node][0]

    def _compare(self, op: str, left: ca.SX, right: ca.SX) -> ca.SX:
        condition = OPERATORS[op](left, right)
        if ca.depends_on(left - right, self._unknowns):
            self.state_conditions.append(condition)
            self.thresholds.append(left - right)
            return condition
        if not ca.depends_on(left - right, self.t):
            return condition
        self.time_events.append(left - right)
        gap = ca.substitute(left - right, self.t, self.phase)
        is_on_jump = ca.fabs(gap) < _SAME_TIME * ca.fabs(self.phase * ca.gradient(gap, self.phase))
        self.time_conditions.append(OPERATORS[op](ca.if_else(is_on_jump, 0, gap), 0))
        return self.time_conditions[-1]

    def _rounding(self, difference: ca.SX) -> ca.SX:
        """What to add to max(a, b) to round its corner. The width is nil except inside the optimiser."""
        if not ca.depends_on(difference, self._unknowns):
            self.time_events += [difference] * bool(ca.depends_on(difference, self.t))
            return ca.SX(0)
        width = ca.SX.sym("width")
        self.kinks.append(difference)
        self.widths.append(width)
        return ca.if_else(width > 0, (ca.sqrt(difference**2 + width**2) - ca.fabs(difference)) / 2, 0)

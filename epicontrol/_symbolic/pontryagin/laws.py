"""Solving for the control that makes the Hamiltonian least, or for a problem that maximises, greatest."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

import sympy as sp

from epicontrol._problem.groups import base_name
from epicontrol._symbolic.calculus import partial
from epicontrol._symbolic.indexed import T, leaves, mean, name_of, replaced
from epicontrol._symbolic.pontryagin.conditions import Conditions
from epicontrol._symbolic.pontryagin.signs import Signs
from epicontrol._symbolic.translation import cases, relation

_CORNERS = (sp.Max, sp.Min, sp.Abs)


class Shape(Enum):
    """Of the Hamiltonian, as a function of one control."""

    LINEAR = auto()
    CONVEX = auto()  # with its least value in closed form
    IMPLICIT = auto()  # convex but for terms that leave the control on both sides of its law
    CONCAVE = auto()  # and quadratic
    QUADRATIC = auto()  # convex or concave, as the run has it
    SMOOTH = auto()
    CORNERED = auto()


class Law(NamedTuple):
    """`stationary` is where `slope` is zero. For a held control, both are of means over a period."""

    control: sp.Expr
    settings: Mapping[str, sp.Expr]
    sense: int
    shape: Shape
    slope: sp.Expr
    stationary: sp.Expr | None = None
    curvature: sp.Expr | None = None

    def clipped(self, value: sp.Expr) -> sp.Expr:
        for field, limit in (("min", sp.Max), ("max", sp.Min)):
            value = limit(self.settings[field], value, evaluate=False) if field in self.settings else value
        return value

    def bounds_by_sign(self, slope: sp.Expr) -> list[tuple[sp.Expr, sp.Basic]]:
        ops = {"min": ">", "max": "<"} if self.sense > 0 else {"min": "<", "max": ">"}
        return [(self.settings[end], relation(op, slope, sp.S.Zero)) for end, op in ops.items() if end in self.settings]

    def value(self) -> sp.Expr | None:
        """None if it has no closed form. It is NaN where the switching function is zero."""
        if (value := self._inside_window()) is None:
            return None
        ends = [
            relation(op, T, self.settings[end]) for end, op in (("start", ">="), ("stop", "<")) if end in self.settings
        ]
        return cases(sp.And(*ends), value, self.settings["off"]) if ends else value

    def _inside_window(self) -> sp.Expr | None:
        if self.shape is Shape.LINEAR:
            value = sp.nan
            for bound, condition in reversed(self.bounds_by_sign(self.slope)):
                value = cases(condition, bound, value)
            return value if {"min", "max"} & self.settings.keys() else None
        if self.shape in (Shape.CONCAVE, Shape.QUADRATIC):
            low, high = self.settings["min"], self.settings["max"]
            rises = relation(">", self.sense * replaced(self.slope, {self.control: (low + high) / 2}), sp.S.Zero)
            if self.shape is Shape.CONCAVE:
                return cases(rises, low, high)
            is_convex = relation(">", sp.Mul(self.sense, self.curvature), sp.S.Zero)
            return cases(is_convex, self.clipped(self.stationary), cases(rises, low, high))
        return None if self.stationary is None else self.clipped(self.stationary)


def law_of(control: sp.Expr, conditions: Conditions, signs: Signs) -> Law:
    solver = _Solver(control, conditions, signs)
    law = Law(control, solver.settings, solver.sense, Shape.SMOOTH, solver.averaged(solver.slope))
    if _has_corner(conditions.hamiltonian, solver.symbol):
        return law._replace(shape=Shape.CORNERED)
    if not solver.slope.has(solver.symbol):
        return law._replace(shape=Shape.LINEAR)
    return solver.by_inversion(law) or solver.by_linear_part(law) or law


def _has_corner(hamiltonian: sp.Expr, control: sp.Symbol) -> bool:
    conditions = [condition for each in hamiltonian.atoms(sp.Piecewise) for _, condition in each.args]
    return any(part.has(control) for part in (*hamiltonian.atoms(*_CORNERS), *conditions))


class _Solver:
    def __init__(self, control: sp.Expr, conditions: Conditions, signs: Signs) -> None:
        self.control, self.symbol, self.signs = control, sp.Symbol(name_of(control)), signs
        self.slope, self.sense = conditions.slopes[control], conditions.statement.sense
        self.tidied = conditions.tidied
        self.settings = conditions.statement.controls[control]
        equations = conditions.statement.equations
        self.constants = {self.symbol.name, *equations.values, *map(base_name, equations.values)}
        self.is_constrained = any(
            each.at_every_instant and each.relation.has(self.symbol) for each in conditions.multipliers
        )

    def averaged(self, expression: sp.Expr) -> sp.Expr:
        """Its mean over a period, if the control is held."""
        terms = sp.Add.make_args(expression)
        moving = [term for term in terms if any(name_of(leaf) not in self.constants for leaf in leaves(term))]
        if "hold" not in self.settings or not moving:
            return expression
        return sp.Add(*(term for term in terms if term not in moving), mean(sp.Add(*moving)))

    def by_linear_part(self, law: Law) -> Law | None:
        """With the slope as a u + b + r(u) and a > 0, the conditions at an optimum say u = clip(-(b + r(u)) / a)."""
        parts = [self._linear_part(term) for term in sp.Add.make_args(self.slope)]
        if not any(rest.has(self.symbol) for _, rest in parts):
            factor, rest = (sp.Add(*each) for each in zip(*parts))
            if self.signs.is_positive(self.sense * factor):
                return law._replace(shape=Shape.CONVEX, stationary=self._quotient(-rest, factor))
            # Choosing between two bounds compares distant controls, which a hold or a constraint may not allow.
            if {"min", "max"} <= self.settings.keys() and not ("hold" in self.settings or self.is_constrained):
                if self.signs.is_positive(-self.sense * factor):
                    return law._replace(shape=Shape.CONCAVE)
                return law._replace(shape=Shape.QUADRATIC, stationary=self._quotient(-rest, factor), curvature=factor)
        convex = [factor != 0 and self.signs.is_positive(self.sense * factor) for factor, _ in parts]
        if not any(convex):
            return None
        factor = sp.Add(*(own for (own, _), is_kept in zip(parts, convex) if is_kept))
        rest = sp.Add(*(rest if is_kept else rest + own * self.control for (own, rest), is_kept in zip(parts, convex)))
        return law._replace(shape=Shape.IMPLICIT, stationary=self._quotient(-rest, factor))

    def _linear_part(self, term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """a and b if the term is a u + b, or else zero and the term."""
        factor = partial(term, self.control)
        if factor == 0 or factor.has(self.symbol):
            return sp.S.Zero, term
        return factor, replaced(term, {self.control: sp.S.Zero})

    def by_inversion(self, law: Law) -> Law | None:
        """For a slope a log(u) + b or a u^p + b, as under an entropy or a power as the cost of effort."""
        terms = [part for term in sp.Add.make_args(self.slope) for part in self._multiplied_out(term)]
        own = [term for term in terms if term.has(self.symbol)]
        factor, curve = own[0].as_independent(self.symbol, as_Add=False)
        if own[1:] or not self.signs.is_positive(self.sense * factor):
            return None
        level = self._quotient(own[0] - sp.Add(*terms), factor)
        if curve == sp.log(self.control):
            return law._replace(shape=Shape.CONVEX, stationary=sp.exp(level))
        is_power = curve.is_Pow and curve.base == self.control and not curve.exp.has(self.symbol)
        if is_power and self.signs.is_positive(curve.exp) and self.signs.is_positive(self.control):
            if self.averaged(curve.exp) != curve.exp:
                return None
            return law._replace(shape=Shape.CONVEX, stationary=sp.Max(0, level, evaluate=False) ** (1 / curve.exp))
        return None

    def _multiplied_out(self, term: sp.Expr) -> list[sp.Expr]:
        """The terms of w (log(u) + 1)."""
        weight, rest = term.as_independent(self.symbol, as_Add=False)
        return [weight * each for each in sp.Add.make_args(rest)]

    def _quotient(self, numerator: sp.Expr, denominator: sp.Expr) -> sp.Expr:
        """With the terms apart that cancel to a number, as the 1 in 1 - x / (2 w)."""
        numerator = self.averaged(sp.Add(*map(self.tidied, sp.Add.make_args(numerator))))
        denominator = self.averaged(denominator)
        terms = sp.Add.make_args(numerator)
        whole = [term for term in terms if (term / denominator).is_Number]
        rest = sp.Add(*(term for term in terms if term not in whole))
        return sp.Add(*(term / denominator for term in whole), sp.Mul(rest, *sp.Mul.make_args(1 / denominator)))

"""What the minimum principle in its usual form does not cover."""

from collections.abc import Iterator

import sympy as sp

from epicontrol._errors import ProblemError
from epicontrol._problem.equations import Equations
from epicontrol._problem.parser import TOTALS, Node, names_in, walk
from epicontrol._problem.rewriting import dependents, expressions_of, parts_of
from epicontrol._symbolic.calculus import partial
from epicontrol._symbolic.indexed import leaves, replaced
from epicontrol._symbolic.pontryagin.signs import Signs
from epicontrol._symbolic.translation import Translator

_CORNERS = ("min", "max", "abs", "if")
_LONGEST_CASES = 200  # operations; multiplying out more to see whether two cases meet could take minutes


def require_derivable(equations: Equations) -> None:
    for feature, name in _features(equations):
        raise ProblemError(f"an optimality system cannot be derived with {feature} '{name}'; solve takes it")
    if not equations.controls or not equations.terms:
        raise ProblemError("an optimality system needs [controls], and [minimize] or [maximize]")


def _features(equations: Equations) -> Iterator[tuple[str, str]]:
    yield from (("[decisions], such as", name) for name in equations.decisions)
    yield from (("[events], such as", name) for name in equations.events)
    for name, control in equations.controls.items():
        yield from (
            (f"`{field}`, as on the control", name) for field in ("levels", "rise", "fall") if getattr(control, field)
        )
    trees = list(expressions_of(equations))
    yield from (("delays, such as that of", names_in(part)[0]) for part in parts_of(trees, "delay"))
    yield from (("change() of", names_in(part)[0]) for part in parts_of(trees, "change"))
    controlled = dependents(equations.controls, equations.definitions)
    for part in parts_of(trees, "final"):
        yield from (
            ("the value at one time of a control or of its effect,", name)
            for name in names_in(part)
            if name in controlled
        )
    overall = equations.terms | {name: Node("", (c.quantity, c.bound)) for name, c in equations.constraints.items()}
    for name, tree in overall.items():
        for part in walk(tree, skip=TOTALS):
            if part.op in _CORNERS and any(inner.op in TOTALS for inner in walk(part)):
                yield f"{part.op} around integral(), final() or peak(), as in", name


def require_continuous(equations: Equations, signs: Signs) -> None:
    """Where a rate or a cost jumps at a threshold in the states, so do the costates."""
    varying, translator = dependents(equations.states, equations.definitions), Translator(equations)
    for part in parts_of(expressions_of(equations), "if"):
        if names := [name for name in names_in(part.args[0]) if name in varying]:
            condition, value, otherwise = (translator.expression(each, {}, 0) for each in part.args)
            if not _is_continuous(condition, value - otherwise, signs):
                raise ProblemError(
                    f"an optimality system cannot be derived with a condition on '{names[0]}' whose cases may not "
                    "meet; write it with min, max or tanh"
                )


def _is_continuous(condition: sp.Basic, difference: sp.Expr, signs: Signs) -> bool:
    gaps = [each.lhs - each.rhs for each in condition.atoms(sp.Rel)]
    return all(signs.is_positive(gap) or signs.is_positive(-gap) or _vanishes_with(difference, gap) for gap in gaps)


def _vanishes_with(difference: sp.Expr, gap: sp.Expr) -> bool:
    for leaf in leaves(gap) if sp.count_ops(difference) <= _LONGEST_CASES else ():
        slope = partial(gap, leaf)
        if slope != 0 and not slope.has(leaf):
            root = -replaced(gap, {leaf: sp.S.Zero}) / slope
            return bool(sp.cancel(difference.xreplace({leaf: root})) == 0)
    return False

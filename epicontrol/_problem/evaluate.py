"""The value of an expression tree, in numbers or in any other arithmetic."""

import math
import operator
from collections.abc import Callable, Container, Mapping
from functools import reduce
from typing import Any

from epicontrol._errors import ProblemError
from epicontrol._problem.parser import TOTALS, Node, walk

Arithmetic = Mapping[str, Callable[..., Any]]

# A number this little below a whole one is that whole number, so that floor(0.3 / 0.1) is 3.
WHOLE = 1e-12

OPERATORS: Arithmetic = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
}
_NUMBERS: Arithmetic = {
    **OPERATORS,
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh")},
    "number": float,
    "^": math.pow,
    "abs": abs,
    "floor": lambda a: float(math.floor(a + WHOLE * abs(a))),
    "min": min,
    "max": max,
    "and": operator.and_,
    "or": operator.or_,
}


def evaluate(node: Node, values: Mapping[str, Any], arithmetic: Arithmetic) -> Any:
    if node.op == "number":
        return arithmetic["number"](node.value)
    if node.op == "name":
        return values[node.value[0]]
    if node.op in TOTALS:
        return arithmetic["total"](node)
    if node.op in ("delay", "change"):
        if "lagged" not in arithmetic:
            raise ProblemError("a delayed value or change() has no value without a run")
        return arithmetic["lagged"](node)
    if node.op == "if" and "if" not in arithmetic:
        # Plain numbers take one branch only, so that `1/N if N > 0 else 0` is safe.
        branch = node.args[1] if evaluate(node.args[0], values, arithmetic) else node.args[2]
        return evaluate(branch, values, arithmetic)
    args = [evaluate(arg, values, arithmetic) for arg in node.args]
    if node.op == "chain":
        result = args[0]
        for sign, arg in zip(node.value, args[1:]):
            result = arithmetic[sign](result, arg)
        return result
    if node.op in ("min", "max", "and", "or"):
        return reduce(arithmetic[node.op], args)
    if node.op == "ceil":
        return -arithmetic["floor"](-args[0])
    if node.op == "%":
        return args[0] - args[1] * arithmetic["floor"](args[0] / args[1])
    return arithmetic[node.op](*args)


def without_zero_terms(node: Node, zeros: Container[str]) -> Node:
    """Leave out of each sum the products that have one of `zeros` as a factor, as most have under a sparse matrix."""
    args, signs = node.args, node.value
    if node.op == "chain" and set(signs) == {"+"}:
        args = tuple(arg for arg in args if not _vanishes(arg, zeros)) or args[:1]
        signs = signs[: len(args) - 1]
    return Node(node.op, tuple(without_zero_terms(arg, zeros) for arg in args), signs) if args else node


def _vanishes(term: Node, zeros: Container[str]) -> bool:
    if term.op != "chain" or not set(term.value) <= {"*", "/"}:
        return False
    is_zero = [arg.op == "name" and arg.value[0] in zeros for arg in term.args]
    if {sign for sign, found in zip(("*", *term.value), is_zero) if found} != {"*"}:
        return False  # 0 / 0 stays too, to be reported
    # A total or a jump in time must be there under any value of the parameters.
    return all(part.op in ("name", "number", "chain") for part in walk(term))


def to_number(node: Node, values: Mapping[str, float]) -> float:
    """The finite value of an expression of parameters."""
    try:
        result = evaluate(node, values, _NUMBERS)
    except ZeroDivisionError:
        raise ProblemError("division by zero") from None
    except OverflowError:
        result = math.inf
    except ValueError:
        raise ProblemError("undefined: a root, power or logarithm of a number outside its domain") from None
    if not math.isfinite(result):
        raise ProblemError("the value is too large to be a finite number")
    return float(result)

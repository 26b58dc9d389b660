"""The value of an expression tree, in numbers or in any other arithmetic."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

from epicontrol._errors import ProblemError
from epicontrol._problem.parser import TOTALS, Node

Arithmetic = Mapping[str, Callable[..., Any]]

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
    return arithmetic[node.op](*args)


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

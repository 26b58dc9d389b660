"""Numbers, times and lists as a sentence has them."""

from collections.abc import Sequence

from epicontrol._problem.equations import Equations
from epicontrol._problem.labels import label_of
from epicontrol._problem.problem import Problem

_UNITS = ("hour", "day", "week", "month", "year")


def amount(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"


def instant(time: float, problem: Problem) -> str:
    """As in "day 14", or without a known unit, "t = 14"."""
    return f"{problem.time_unit if problem.time_unit in _UNITS else 't ='} {amount(time, 3)}"


def moment(time: float, problem: Problem) -> str:
    return f"{'on' if problem.time_unit == 'day' else 'at'} {instant(time, problem)}"


def called(equations: Equations, name: str) -> str:
    label = label_of(equations, name)
    return f"{name} ({label})" if label else name


def listed(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if items[1:] else "".join(items)

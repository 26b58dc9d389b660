"""Arguments as callers give them: NumPy's integers count as whole numbers, and any sequence as a list."""

import numbers
from collections.abc import Iterable
from typing import Any

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least or (most is not None and int(value) > most):
        span = f"from {least} up" if most is None else f"from {least} to {most}"
        raise ProblemError(f"{name} must be a whole number {span}, not {value!r:.60}")
    return int(value)


def is_sequence(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def name_list(given: Any, argument: str) -> list[str]:
    """The distinct names in None, one name, or any sequence of names."""
    if given is None:
        return []
    with located(argument):
        names = limits.listed(given, limits.ENTRIES, "names") if is_sequence(given) else [given]
    return list(dict.fromkeys(map(str, names)))

"""Limits on input, far above real use. The problem-file reference lists them."""

import itertools
import math
import sys
from collections.abc import Iterable, Sized
from typing import TypeVar

from epicontrol._errors import ProblemError

T = TypeVar("T")

PROBLEM_BYTES = 2_000_000
TABLE_BYTES = 20_000_000
FILTERED_BYTES = 200_000_000  # of a file from which `where` picks rows
TABLE_CELLS = 2_000_000
EXPRESSION_LENGTH = 20_000
EXPRESSION_DEPTH = 50
STATES = 2_000
ENTRIES = 100_000
OPERATIONS = 1_000_000
DERIVED_OPERATIONS = 20_000  # with definitions written out, and each grouped entry counted once
FORMULA_STATES, FORMULA_PARAMETERS = 100, 500  # for R0 in closed form
JUMPS = 20_000
LEVELS = 100
VALUES = 2_000_000  # numbers and texts in one problem, with those from its data files
DATA_DEPTH = 12
SWEEP_CELLS = 1_000_000
PARETO_POINTS = 1_000
# A time may miss the horizon by this share: a sum of steps such as 0.1 seldom lands on it exactly.
TIME_ROUNDING = 1e-12


def require_at_most(count: float, limit: int, what: str) -> None:
    if count > limit:
        shown = f"{count:,.0f}" if count < sys.maxsize else f"over {sys.maxsize:.0e}"
        raise ProblemError(f"too many {what}: {shown}, and the limit is {limit:,}")


def listed(values: Iterable[T], limit: int, what: str) -> list[T]:
    """`values` as a list. A huge range or an endless generator is refused before it fills the memory."""
    if isinstance(values, Sized):
        require_at_most(_length(values), limit, what)
    items = list(itertools.islice(values, limit + 1))
    if len(items) > limit:
        raise ProblemError(f"too many {what}: the limit is {limit:,}")
    return items


def _length(values: Sized) -> float:
    try:
        return len(values)
    except OverflowError:  # a range may be longer than `len` can say
        return math.inf

"""Limits on input, far above real use. The problem-file reference lists them."""

from epicontrol._errors import ProblemError

PROBLEM_BYTES = 2_000_000
TABLE_BYTES = 20_000_000
TABLE_CELLS = 2_000_000
EXPRESSION_LENGTH = 20_000
EXPRESSION_DEPTH = 50
STATES = 2_000
ENTRIES = 100_000
OPERATIONS = 1_000_000
JUMPS = 20_000


def require_at_most(count: float, limit: int, what: str) -> None:
    if count > limit:
        raise ProblemError(f"too many {what}: {count:,.0f}, and the limit is {limit:,}")

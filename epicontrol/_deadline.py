"""A time limit for the current thread, which long loops anywhere in the package can look at."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from epicontrol._errors import SolveError

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTime(SolveError):
    """The caller's time limit has passed, which ends all attempts."""

    def __init__(self, message: str = "no verified optimum within the time limit") -> None:
        super().__init__(message)


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """`deadline` is on the clock of `time.monotonic`."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def checkpoint() -> None:
    if time.monotonic() > _deadline.get():
        raise OutOfTime

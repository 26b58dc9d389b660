"""The caller's options for one solve, checked."""

import math
import numbers
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epicontrol._control.interrupts import raise_if_interrupted
from epicontrol._deadline import OutOfTime
from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array

_TOLERANCES = 1e-10, 0.1  # the simulation that verifies is accurate to a tenth of the first
_DEGREES = range(1, 10)  # a piece of a policy has at most ten coefficients
_HEARTBEAT = 2.0  # seconds
_MOST_INTERVALS = 100_000  # of a given mesh; far more than can be solved


@dataclass(frozen=True)
class Settings:
    tolerance: float
    degree: int
    mesh: Array | int | None
    ipopt: Mapping[str, Any]
    deadline: float
    report: Callable[[str], None]

    def remaining(self) -> float:
        """The seconds that are left. This is also where an interrupt takes effect."""
        raise_if_interrupted()
        if (seconds := self.deadline - time.monotonic()) <= 0:
            raise OutOfTime
        return seconds

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() > self.deadline


class Heartbeat:
    """Passes on a message now and then, so that a long run of IPOPT is seen to be alive."""

    def __init__(self, settings: Settings) -> None:
        self._report, self._last = settings.report, time.monotonic()

    def __call__(self, message: str) -> None:
        if (now := time.monotonic()) - self._last > _HEARTBEAT:
            self._last = now
            self._report(message)


def make_settings(
    tolerance: float,
    time_limit: float | None,
    *,
    mesh: Any = None,
    degree: int = 5,
    ipopt: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Settings:
    least, most = _TOLERANCES
    if not (isinstance(tolerance, numbers.Real) and least <= float(tolerance) <= most):
        raise ProblemError(f"tolerance must lie between {least:g} and {most:g}, not {tolerance!r}")
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and float(time_limit) > 0):
        raise ProblemError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    if degree not in _DEGREES:
        raise ProblemError(f"degree must be a whole number from {_DEGREES[0]} to {_DEGREES[-1]}, not {degree!r}")
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    return Settings(tolerance, int(degree), _checked_mesh(mesh), ipopt or {}, deadline, progress or (lambda _: None))


def _checked_mesh(mesh: Any) -> Any:
    if mesh is None or isinstance(mesh, numbers.Integral) and 0 < int(mesh) <= _MOST_INTERVALS:
        return mesh and int(mesh)
    if np.ndim(mesh) == 1 and np.asarray(mesh).dtype.kind in "iuf" and (np.diff(mesh) > 0).all():
        return np.asarray(mesh, float)
    raise ProblemError(f"mesh must be a number of intervals from 1 to {_MOST_INTERVALS:,}, or their increasing edges")

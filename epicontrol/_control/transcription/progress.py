"""Recognising early that IPOPT will not converge, from the course of its objective and its violation of the rows."""

import math
from enum import Enum

# Rows are scaled, so a violation above this is a defect as large as the state itself. Such an iterate is no trajectory.
_ASTRAY = 1.0
_MOST_ASTRAY = 30  # iterations in a row with no sign of coming back
_NEARLY_FEASIBLE = 1e-3  # below this violation, slow steps are the end game
_MOST_IDLE = 50  # iterations without progress; a crossing of non-convex ground gains something in fewer
_LOWER_OBJECTIVE = 1e-2  # progress is a fall by this much of an objective that is scaled to about 100,
_LOWER_VIOLATION = 0.5  # or a fall of the violation to this share


class Verdict(Enum):
    DIVERGING = "the iterates left the dynamics"
    STALLED = "neither the cost nor the constraints improved"


class Progress:
    """It counts iterations and never reads the clock, so that results do not vary by machine."""

    def __init__(self) -> None:
        self._objective = self._violation = self._first_violation = self._least_astray = math.inf
        self._last_progress = self._last_near = 0

    def verdict(self, iteration: int, objective: float, violation: float) -> Verdict | None:
        if not iteration:
            self._first_violation = violation
        if violation <= max(_ASTRAY, self._first_violation):
            self._last_near, self._least_astray = iteration, math.inf
        elif violation < _LOWER_VIOLATION * self._least_astray:
            self._last_near, self._least_astray = iteration, violation
        is_lower = objective < self._objective - _LOWER_OBJECTIVE
        if is_lower or violation < max(_LOWER_VIOLATION * self._violation, _NEARLY_FEASIBLE):
            self._objective, self._violation, self._last_progress = objective, violation, iteration
        if iteration - self._last_near >= _MOST_ASTRAY:
            return Verdict.DIVERGING
        return Verdict.STALLED if iteration - self._last_progress >= _MOST_IDLE else None

"""From equations with delays to their verified optima."""

from typing import Any

from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._errors import ProblemError
from epicontrol._problem.equations import Equations


def optima_with_delays(equations: Equations, settings: Settings, starts: int, guess: Any) -> list[Optimum]:
    raise ProblemError("solve cannot take delays")

"""The best sequence of levels."""

from collections.abc import Callable

from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._errors import ProblemError
from epicontrol._problem.equations import Equations


def optima_with_levels(
    equations: Equations, settings: Settings, solve_smooth: Callable[[Equations], list[Optimum]]
) -> list[Optimum]:
    """`solve_smooth` solves a variant of the problem, and takes no notice of levels."""
    raise ProblemError("solve cannot take `levels`")

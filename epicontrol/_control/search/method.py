"""The ways of finding a candidate policy, and what the search needs of each."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from epicontrol._control.delays.method import DelayCollocation
from epicontrol._control.preparation.guesses import Guess
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.refinement.method import Collocation
from epicontrol._control.settings import Settings
from epicontrol._control.shooting.method import Shooting, suits_shooting
from epicontrol._control.verification.check import Optimum
from epicontrol._simulation.policy import Policy

_SAFE_DEGREE = 3  # low enough not to oscillate around a corner


class CoarseOptimum(Protocol):
    """A local optimum that is accurate enough to be ranked against others."""

    objective: float
    cost_size: float

    def policy(self) -> Policy: ...

    def error(self) -> float:
        """An estimate of how far the objective may still move, relative to `cost_size`."""

    def verified(self) -> Optimum:
        """Improve it until a `Verifier` accepts it as a `Candidate`, or raise AttemptFailed."""


class Method(Protocol):
    def coarse_optimum(self, guess: Guess) -> CoarseOptimum:
        """The optimum near an initial guess, or raise AttemptFailed."""


def methods(scan: Scan, settings: Settings) -> Iterator[Method]:
    """The usual way first, then a finer mesh, plain states in place of logarithms, and a low degree."""
    kind = DelayCollocation if scan.model.lags else Collocation
    if not scan.model.lags and suits_shooting(scan.model, settings):
        yield Shooting(scan, settings)
    yield kind(scan, settings)
    yield kind(scan, settings, density=3)
    yield kind(scan, settings, density=2, use_logarithms=False)
    low = replace(settings, degree=min(_SAFE_DEGREE, settings.degree))
    yield kind(scan, low, density=6, use_bernstein=False)

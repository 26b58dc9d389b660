"""The method, from a problem's equations to its verified optima."""

from typing import Any

from epicontrol._control.failures import AttemptFailed
from epicontrol._control.interrupts import interruptible
from epicontrol._control.preparation.guesses import initial_guesses
from epicontrol._control.preparation.reformulation import reformulated
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.search import fallbacks
from epicontrol._control.search.feasibility import require_feasible_start
from epicontrol._control.search.method import methods
from epicontrol._control.search.starts import coarse_optima, confirmed, verified_optima
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._problem.equations import Equations


@interruptible()
def find_optima(equations: Equations, settings: Settings, starts: int = 1, guess: Any = None) -> list[Optimum]:
    """The verified local optima, best first."""
    # Reformulate, scale and guess: preparation/
    scan = Scan(reformulated(equations), settings)
    require_feasible_start(scan)
    guesses = initial_guesses(scan, starts, guess)
    if guess is None and starts == 1 and (optima := fallbacks.by_relaxation(equations, scan.model, settings)):
        return optima

    failures: list[AttemptFailed] = []
    for method in methods(scan, settings):
        try:
            # Transcribe and solve on a first mesh: transcription/
            coarse = coarse_optima(method, scan, guesses)
            # Estimate the error, refine, and check by simulation: refinement/, verification/
            optima = verified_optima(coarse, exhaustive=starts > 1)
            # Hold the best against the minimum principle and the constant policies: search/
            return confirmed(method, scan, settings, optima)
        except AttemptFailed as failure:
            settings.report(f"{failure}; trying another way")
            failures.append(failure)
        if len(failures) == 1:
            guesses = fallbacks.further_guesses(scan, settings, guesses)
    raise fallbacks.explanation(scan, failures)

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
from epicontrol._control.search.out_of_time import unfinished
from epicontrol._control.search.starts import coarse_optima, confirmed, verified_optima, with_further_starts
from epicontrol._control.search.stepwise import Stepwise
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._deadline import OutOfTime, until
from epicontrol._problem.equations import Equations


@interruptible()
def find_optima(equations: Equations, settings: Settings, starts: int = 1, guess: Any = None) -> list[Optimum]:
    """The verified local optima, best first."""
    with until(settings.deadline):
        # Reformulate and scale: preparation/
        scan = Scan(reformulated(equations), settings)
        try:
            return _search(equations, scan, settings, starts, guess)
        except OutOfTime:
            raise unfinished(scan, settings.tolerance) from None


def _search(equations: Equations, scan: Scan, settings: Settings, starts: int, guess: Any) -> list[Optimum]:
    require_feasible_start(scan)
    if optima := fallbacks.by_relaxation(equations, scan.model, settings, starts, guess):
        return optima
    # Guess: preparation/
    guesses, failures = initial_guesses(scan, 1, guess), list[AttemptFailed]()
    stepwise = Stepwise(equations, scan, settings)
    for method in methods(scan, settings):
        try:
            # Transcribe and solve on a first mesh: transcription/, or shooting/ for a large model
            coarse = coarse_optima(method, scan, guesses)
            # Estimate the error, refine, and check by simulation: refinement/, verification/
            optima = verified_optima(scan, coarse, exhaustive=starts > 1)
            # Look further, then hold the best against the minimum principle and the constant policies: search/
            return confirmed(method, scan, settings, with_further_starts(method, scan, settings, optima, starts - 1))
        except AttemptFailed as failure:
            settings.report(f"{failure}; trying another way")
            failures.append(failure)
        if len(failures) == 1:
            guesses = fallbacks.further_guesses(scan, settings, guesses)
            if stepwise.is_best_hope(failures[0], guesses[0]):
                break
    if optimum := stepwise.optimum(guesses[0]):
        return [optimum]
    raise fallbacks.explanation(scan, failures)

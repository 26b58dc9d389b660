"""Detours: a relaxed problem, further guesses for when a method fails, and the error for when all do."""

from typing import Any

from epicontrol._control.failures import AttemptFailed, NotANumber
from epicontrol._control.preparation.guesses import initial_guesses, scattered
from epicontrol._control.preparation.pressure import pays_to_loosen
from epicontrol._control.preparation.reformulation import has_unbounded_control, reformulated, slacks
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.search.feasibility import feasible_run
from epicontrol._control.search.method import methods
from epicontrol._control.search.starts import optima_from
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._deadline import OutOfTime
from epicontrol._errors import ModelError, SolveError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import involves, used_by
from epicontrol._problem.equations import Equations
from epicontrol._simulation.run import Run

_FURTHER_GUESSES = 2  # no control, and strong control


def by_relaxation(equations: Equations, plain: Model, settings: Settings, starts: int, guess: Any) -> list[Optimum]:
    """For a min, max or abs in the dynamics, as in deaths that rise, or a treatment that saturates, at a capacity.

    The optimum tends to rest on such a corner, where smoothing it fails. With a slack in its place the problem is
    smooth and allows more, so a policy that passes the check on the true model is optimal there too.
    """
    if not plain.kinks.numel():
        return []
    model = reformulated(equations, relaxed=True)
    if not (used_by(model.rate, model.u) & slacks(model)).any() and not involves(plain.kinks, plain.u).any():
        return []
    if len(model.controls) == len(plain.controls):
        return []
    try:
        scan = Scan(model, settings)
        if pays_to_loosen(scan):
            return []
        return optima_from(next(methods(scan, settings)), scan, settings, initial_guesses(scan, 1, guess), starts)
    except OutOfTime:
        raise
    except (AttemptFailed, SolveError):
        return []


def further_guesses(scan: Scan, settings: Settings, guesses: list[Run]) -> list[Run]:
    """After a first failure: make sure that the constraints can be met, and start from more places."""
    feasible = None if any(trial.is_feasible for trial in scan.trials) else feasible_run(scan, settings)
    return list(dict.fromkeys([feasible or scan.best, *guesses, *scattered(scan, _FURTHER_GUESSES)]))


def explanation(scan: Scan, failures: list[AttemptFailed]) -> SolveError:
    met_nan = any(isinstance(failure, NotANumber) for failure in failures)
    if scan.breakdowns and met_nan:
        return ModelError(f"under some controls, {scan.breakdowns[0]}")
    advice = "loosen tolerance, or give a guess"
    if has_unbounded_control(scan.model):
        advice = "give every control a min and a max, since the optimum may be unbounded"
    elif met_nan:
        advice = "keep the arguments of sqrt, log and powers away from zero, where they have no derivative"
    reasons = "; ".join(dict.fromkeys(map(str, failures)))
    return SolveError(f"no verified optimum after {len(failures)} attempts ({reasons}); {advice}")

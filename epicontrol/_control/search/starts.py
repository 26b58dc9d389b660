"""From several initial guesses to the best verified optimum that one method reaches."""

import numpy as np

from epicontrol._control.failures import AttemptFailed, OnlyLocal, OutOfTime
from epicontrol._control.preparation.guesses import Guess
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.search.disputes import after_disputes
from epicontrol._control.search.method import CoarseOptimum, Method
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum, require_valid_run
from epicontrol._simulation.run import Run

_CLOSE = 0.03  # coarse optima this close in cost cannot be ranked until they are refined
_MOST_GAIN = 0.3  # of the cost: refinement is not expected to gain more, whatever the estimate says
_SAME_POLICY = 0.2  # of a policy's effort: two that differ by less are the same optimum on different meshes
_COMPARED_TIMES = 400
_NO_EFFORT = 1e-12  # two policies that both do nothing are alike too
_RIVAL_MARGIN, _RIVAL_TOLERANCES = 1e-4, 10  # a constant policy must win by the larger of these to count


def optima_from(method: Method, scan: Scan, settings: Settings, guesses: list[Run]) -> list[Optimum]:
    """The three steps below in one, for an auxiliary problem."""
    return confirmed(method, scan, settings, verified_optima(coarse_optima(method, scan, guesses), exhaustive=False))


def coarse_optima(method: Method, scan: Scan, guesses: list[Run]) -> list[CoarseOptimum]:
    """Those that are reached from these guesses, best first."""
    found, failure = [], AttemptFailed("no start")
    for run in guesses:
        # Among several, a guess that is given up too soon may have led to the best optimum.
        guess = Guess(run, is_promising=len(guesses) > 1 and scan.trial(run).is_feasible)
        try:
            found.append(method.coarse_optimum(guess))
        except AttemptFailed as error:
            failure = error
    if not found:
        raise failure
    return sorted(found, key=lambda coarse: coarse.objective)


def verified_optima(candidates: list[CoarseOptimum], exhaustive: bool) -> list[Optimum]:
    """Best first. Unless `exhaustive`, those that cannot win are not refined."""
    found, refined, failure = list[Optimum](), list[CoarseOptimum](), AttemptFailed("no start")
    for coarse in candidates:
        if any(_is_alike(coarse, other) for other in refined):
            continue
        if found and not exhaustive and _at_best(coarse) > min(each.run.objective for each in found):
            continue
        try:
            found.append(coarse.verified())
            refined.append(coarse)
        except AttemptFailed as error:
            failure = error
        except OutOfTime:
            if exhaustive or not found:
                raise
    if not found:
        raise failure
    return sorted(found, key=lambda each: each.run.objective)


def confirmed(method: Method, scan: Scan, settings: Settings, optima: list[Optimum]) -> list[Optimum]:
    """Improve the best where the minimum principle disputes it, and refuse it if a constant policy beats it."""
    best = after_disputes(method, scan, settings, optima[0])
    margin = max(_RIVAL_MARGIN, _RIVAL_TOLERANCES * settings.tolerance) * best.candidate.cost_size
    to_beat = best.run.objective - margin
    rivals = [trial.run for trial in scan.trials if trial.is_feasible and trial.run.objective < to_beat]
    # A rough run can miss a narrow peak, so each rival is confirmed at full accuracy.
    for rival in (scan.trial(Run(scan.integrator, run.policy)) for run in rivals):
        if rival.is_feasible and rival.run.objective < to_beat:
            raise OnlyLocal("the optimum found is only local, since a constant policy costs less")
    require_valid_run(best.run)
    return [best, *optima[1:]]


def _is_alike(one: CoarseOptimum, other: CoarseOptimum) -> bool:
    if abs(one.objective - other.objective) > _CLOSE * one.cost_size:
        return False
    times = np.linspace(0, min(one.end, other.end), _COMPARED_TIMES)
    first, second = one.effort_at(times), other.effort_at(times)
    return bool(np.abs(first - second).sum() <= _SAME_POLICY * np.abs(first).sum() + _NO_EFFORT)


def _at_best(coarse: CoarseOptimum) -> float:
    return coarse.objective - min(_CLOSE + coarse.error(), _MOST_GAIN) * coarse.cost_size

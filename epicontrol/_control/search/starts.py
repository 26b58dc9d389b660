"""From several initial guesses to the best verified optimum that one method reaches."""

import math
from contextlib import suppress

import numpy as np

from epicontrol._control.failures import AttemptFailed, OnlyLocal
from epicontrol._control.preparation.guesses import Guess, scattered
from epicontrol._control.preparation.reformulation import slacks
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.search.disputes import after_disputes
from epicontrol._control.search.method import CoarseOptimum, Method
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum, require_valid_run
from epicontrol._deadline import OutOfTime, until
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run

_CLOSE = 0.03  # coarse optima this close in cost cannot be ranked until they are refined
_MOST_GAIN = 0.3  # of the cost: refinement is not expected to gain more, whatever the estimate says
_SAME_POLICY = 0.2  # of a policy's effort: two that differ by less are the same optimum on different meshes
_COMPARED_TIMES = 400
_NO_EFFORT = 1e-12  # two policies that both do nothing are alike too
_GRACE = 1.0  # seconds past the time limit, for the last look at a verified optimum
_RIVAL_MARGIN, _RIVAL_TOLERANCES = 1e-4, 10  # a constant policy must win by the larger of these to count


def optima_from(method: Method, scan: Scan, settings: Settings, guesses: list[Run], starts: int = 1) -> list[Optimum]:
    """The steps below in one, for an auxiliary problem."""
    optima = verified_optima(scan, coarse_optima(method, scan, guesses), exhaustive=starts > 1)
    return confirmed(method, scan, settings, with_further_starts(method, scan, settings, optima, starts - 1))


def coarse_optima(method: Method, scan: Scan, guesses: list[Run]) -> list[CoarseOptimum]:
    """Those that are reached from these guesses, best first."""
    found, failure = [], AttemptFailed("no start")
    for run in guesses:
        # Among several, a guess that is given up too soon may have led to the best optimum.
        guess = Guess(run, is_promising=len(guesses) > 1 and scan.trial(run).is_feasible)
        try:
            found.append(method.coarse_optimum(guess))
            scan.offers.append((found[-1].objective, found[-1].policy()))
        except AttemptFailed as error:
            failure = error
    if not found:
        raise failure
    return sorted(found, key=lambda coarse: coarse.objective)


def verified_optima(scan: Scan, candidates: list[CoarseOptimum], exhaustive: bool) -> list[Optimum]:
    """Best first. Unless `exhaustive`, those that cannot win are not refined."""
    found, refined, failure = list[Optimum](), list[CoarseOptimum](), AttemptFailed("no start")
    for coarse in candidates:
        if any(_is_alike(coarse, other.objective, other.policy(), scan) for other in refined):
            continue
        if found and not exhaustive and _at_best(coarse) > min(each.run.objective for each in found):
            continue
        try:
            found.append(coarse.verified())
            refined.append(coarse)
        except AttemptFailed as error:
            failure = error
        except OutOfTime:
            if not found:
                raise
            break
    if not found:
        raise failure
    return sorted(found, key=lambda each: each.run.objective)


def confirmed(method: Method, scan: Scan, settings: Settings, optima: list[Optimum]) -> list[Optimum]:
    """Improve the best where the minimum principle disputes it, and refuse it if a constant policy beats it."""
    with until(settings.deadline + _GRACE):
        try:
            return [_confirmed(method, scan, settings, optima[0]), *optima[1:]]
        except OutOfTime:  # the check of a large model outlasts the grace; what was verified stands
            with until(math.inf):
                require_valid_run(optima[0].run)
            return optima


def with_further_starts(
    method: Method, scan: Scan, settings: Settings, optima: list[Optimum], count: int
) -> list[Optimum]:
    """The optima so far and those from `count` varied guesses, best first. The time limit only ends this early."""
    found = list(optima)
    with suppress(OutOfTime):
        for run in scattered(scan, count):
            with suppress(AttemptFailed):
                coarse = coarse_optima(method, scan, [run])[0]
                if not any(_is_alike(coarse, other.candidate.objective, other.run.policy, scan) for other in found):
                    found.append(coarse.verified())
    return sorted(found, key=lambda each: each.run.objective)


def _confirmed(method: Method, scan: Scan, settings: Settings, optimum: Optimum) -> Optimum:
    best = after_disputes(method, scan, settings, optimum)
    margin = max(_RIVAL_MARGIN, _RIVAL_TOLERANCES * settings.tolerance) * best.candidate.cost_size
    to_beat = best.run.objective - margin
    rivals = [trial.run for trial in scan.trials if trial.is_feasible and trial.run.objective < to_beat]
    # A rough run can miss a narrow peak, so each rival is confirmed at full accuracy.
    for rival in (scan.trial(Run(scan.integrator, run.policy)) for run in rivals):
        if rival.is_feasible and rival.run.objective < to_beat:
            raise OnlyLocal("the optimum found is only local, since a constant policy costs less")
    require_valid_run(best.run)
    return best


def _is_alike(coarse: CoarseOptimum, objective: float, policy: Policy, scan: Scan) -> bool:
    if not _at_best(coarse) <= objective <= coarse.objective + _CLOSE * coarse.cost_size:
        return False
    own = coarse.policy()
    times = np.linspace(0, min(own.end, policy.end), _COMPARED_TIMES)
    first, second = ((each.at(times) - scan.model.off)[:, ~slacks(scan.model)] for each in (own, policy))
    return bool(np.abs(first - second).sum() <= _SAME_POLICY * np.abs(first).sum() + _NO_EFFORT)


def _at_best(coarse: CoarseOptimum) -> float:
    return coarse.objective - min(_CLOSE + coarse.error(), _MOST_GAIN) * coarse.cost_size

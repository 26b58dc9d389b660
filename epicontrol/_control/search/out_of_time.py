"""What a search has to show when its time runs out."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epicontrol._control.preparation.reformulation import slacks
from epicontrol._control.preparation.scan import Scan
from epicontrol._deadline import OutOfTime, until
from epicontrol._errors import ModelError
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run

_GRACE = 1.0  # seconds past the limit, for simulating the optimiser's policies
_MOST_TRIED = 2  # of those, besides the latest
# An unfinished policy breaks its constraints a little. It is moved by these shares toward one that keeps them.
_TOWARD_FEASIBLE = (0.0, 0.003, 0.03, 0.2, 0.6)


class Unfinished(OutOfTime):
    """With the best feasible run so far, of the problem as it was solved, and what else than more time would help."""

    def __init__(self, best_run: Run | None, advice: Sequence[str] = ()) -> None:
        super().__init__()
        self.best_run, self.advice = best_run, advice


def unfinished(scan: Scan, tolerance: float) -> Unfinished:
    windows = [window for window, is_slack in zip(scan.model.schedule.windows, slacks(scan.model)) if not is_slack]
    advice = ["give the controls a `hold`, which leaves far fewer decisions"] * (not all(w.hold for w in windows))
    advice += ["loosen tolerance"] * bool(scan.offers)  # only then was the time spent on the last digits
    return Unfinished(_best_feasible(scan, tolerance), advice)


def _best_feasible(scan: Scan, tolerance: float) -> Run | None:
    """The constant policy of the scan is left at its rough accuracy if there is no time to do better."""
    constant = scan.best if scan.trial(scan.best).is_feasible else None
    found = [constant] if constant else []
    with until(time.monotonic() + _GRACE), suppress(OutOfTime):
        # The latest is the most accurate, and so the most nearly feasible.
        for objective, policy in scan.offers[-1:] + sorted(scan.offers[:-1], key=lambda offer: offer[0])[:_MOST_TRIED]:
            if all(objective < run.objective for run in found):
                found += _made_feasible(scan, policy, constant, tolerance)
        if constant and len(found) == 1:
            found = _made_feasible(scan, constant.policy, None, tolerance)
    return min(found, key=lambda run: run.objective, default=None)


def _made_feasible(scan: Scan, policy: Policy, safe: Run | None, tolerance: float) -> list[Run]:
    """One run, or none."""
    for share in _TOWARD_FEASIBLE if safe else _TOWARD_FEASIBLE[:1]:
        try:
            trial = scan.trial(Run(scan.integrator, _blended(policy, safe.policy, share) if safe else policy))
            trial.run.require_nonnegative()
        except ModelError:
            continue
        if trial.violation <= tolerance:
            return [trial.run]
    return []


def _blended(policy: Policy, constant: Policy, share: float) -> Policy:
    coefficients = (1 - share) * policy.coefficients
    coefficients[:, 0] += share * constant.at(np.minimum(midpoints(policy.edges), constant.end))
    return replace(policy, coefficients=coefficients)

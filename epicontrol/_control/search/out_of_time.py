"""What a solve has to show when its time runs out."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from epicontrol._control.preparation.reformulation import slack_rows, without_slacks
from epicontrol._control.preparation.scan import Scan
from epicontrol._deadline import OutOfTime, until
from epicontrol._errors import ModelError
from epicontrol._problem.problem import Problem
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import Trajectory

CUT_SHORT = "the time limit ended the search early: this optimum is verified, but a better one may have gone untried"

_MOST_TRIED = 2  # of the optimiser's own policies; each is a simulation after the limit


class Unfinished(OutOfTime):
    """The time ran out after the scan, so there may be a feasible policy to show."""

    def __init__(self, scan: Scan, tolerance: float) -> None:
        super().__init__()
        self._scan, self._tolerance = scan, tolerance

    def explained(self, problem: Problem | None) -> OutOfTime:
        """The error for the user. Its `best` is a run of `problem`, if that is the one that was solved."""
        with until(math.inf):
            run = self._best_feasible()
        if run is None:
            return OutOfTime(f"{self}, and no policy that meets the constraints; {self._advice(False)}")
        found = (
            f"{self}. The best feasible policy so far costs {run.model.sense * run.objective:.6g}, and is not optimal"
        )
        error = OutOfTime(f"{found}; {self._advice(problem is not None)}")
        if problem is not None:
            error.best = Trajectory(
                problem, without_slacks(run.model, run.policy), None if slack_rows(run.model) else run
            )
        return error

    def _best_feasible(self) -> Run | None:
        scan = self._scan
        known = [(trial.run.objective, trial.run.policy) for trial in scan.trials if trial.is_feasible]
        offers = sorted(scan.offers, key=lambda offer: offer[0])[:_MOST_TRIED]
        for _, policy in sorted(offers + known, key=lambda offer: offer[0])[: _MOST_TRIED + 1]:
            try:
                trial = scan.trial(Run(scan.integrator, policy))
                trial.run.require_nonnegative()
            except ModelError:
                continue
            if trial.violation <= self._tolerance:
                return trial.run
        return None

    def _advice(self, has_best: bool) -> str:
        model = self._scan.model
        windows = [window for place, window in enumerate(model.schedule.windows) if place not in slack_rows(model)]
        options = [
            "raise time_limit" + " (in Python, the error's `best` is that policy, and serves as `guess`)" * has_best
        ]
        if not all(window.hold for window in windows):
            options.append("give the controls a `hold`, which leaves far fewer decisions")
        if self._scan.offers:  # only then was the time spent on the last digits
            options.append("loosen tolerance")
        return ", or ".join(options)


@contextmanager
def explaining_time_out(problem: Problem | None) -> Iterator[None]:
    """`problem` is the one being solved, or None if its equations were changed for it."""
    try:
        yield
    except Unfinished as error:
        raise error.explained(problem) from None
    except OutOfTime as error:
        raise OutOfTime(f"{error}, which ended while the model was still being prepared; raise time_limit") from None

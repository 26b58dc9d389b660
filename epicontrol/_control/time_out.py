"""The error for a solve whose time has run out, with the best policy so far in the problem's own terms."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from epicontrol._control.policies.curves import as_written
from epicontrol._control.search.out_of_time import Unfinished
from epicontrol._deadline import OutOfTime, until
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._simulation.trajectory import Trajectory

CUT_SHORT = "the time limit ended the search early: this optimum is verified, but a better one may have gone untried"


@contextmanager
def explaining_time_out(problem: Problem) -> Iterator[None]:
    try:
        yield
    except Unfinished as error:
        with until(math.inf):
            raise _explained(error, problem) from None
    except OutOfTime as error:
        raise OutOfTime(f"{error}, and no policy to show; raise time_limit") from None


def _explained(error: Unfinished, problem: Problem) -> OutOfTime:
    if (run := error.best_run) is None:
        advice = ", or ".join(["raise time_limit", *error.advice])
        return OutOfTime(f"{error}, and no policy that meets the constraints; {advice}")
    more_time = "raise time_limit (in Python, the error's `best` is that policy, and serves as `guess`)"
    explained = OutOfTime(
        f"{error}. The best feasible policy so far costs {run.model.sense * run.objective:.6g}, and is not optimal; "
        + ", or ".join([more_time, *error.advice])
    )
    equations = equations_of(problem)
    explained.best = Trajectory(problem, as_written(equations, run), run if run.model.equations == equations else None)
    return explained

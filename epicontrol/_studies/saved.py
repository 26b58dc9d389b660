"""Reading saved results back."""

import math
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol._control.solution import restored_solution
from epicontrol._control.verification.check import check_from
from epicontrol._errors import ProblemError, located
from epicontrol._folder.saving import recover
from epicontrol._problem.digest import digest
from epicontrol._problem.files import read_file
from epicontrol._problem.problem import Problem
from epicontrol._simulation import record
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.trajectory import Trajectory
from epicontrol._studies.recheck import mismatch
from epicontrol._studies.replanning.result import restored_run
from epicontrol._studies.robust import RobustSolution

_SAME_COST = 1e-6  # relative; another machine's integration differs by far less
_NO_COST = 1e-12  # what is left of a cost that is zero


def load_result(folder: str | PathLike[str]) -> Trajectory:
    """Read back a run from the folder that its ``save``, or the command line's ``--out``, wrote.

    The policy is simulated again, and must give the recorded cost. Studies such as a `Fit` are not read back.

    Parameters
    ----------
    folder : str or path-like
        A folder with ``result.json`` and ``problem.toml``.

    Returns
    -------
    Trajectory
        A `Solution`, a `RobustSolution` or a `RecedingRun` if that is what was saved.

    Raises
    ------
    ProblemError
        If a file is missing, damaged or of a later format, or ``problem.toml`` no longer means the same.

    Examples
    --------
    >>> import tempfile
    >>> import epicontrol as ec
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ec.simulate(ec.load("sir")).save(folder)
    ...     round(ec.load_result(folder).cost)
    892
    """
    recover(Path(folder))
    path, source = Path(folder) / "result.json", Path(folder) / "problem.toml"
    with located(path):
        content = record.read(path)
    # With its data files written in, a saved problem may be larger than one that a person writes.
    problem = read_file(source, str(source), limit=record.MOST_BYTES)
    with located(path):
        if "problem_digest" in content and content["problem_digest"] != digest(problem):
            raise _changed("it was changed after the result was saved")
        try:
            result = _restored(problem, content)
            fault = _fault(result, content)
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise ProblemError(f"damaged, or not written for the problem.toml beside it ({error!r})") from None
        if fault:
            raise _changed(f"{fault}; it was changed, or the release that saved it got this wrong")
    return result


def _changed(cause: str) -> ProblemError:
    return ProblemError(f"the recorded cost and check no longer match problem.toml: {cause}")


def _fault(result: Trajectory, content: dict[str, Any]) -> str | None:
    if not math.isclose(result.cost, content["cost"], rel_tol=_SAME_COST, abs_tol=_NO_COST):
        return "the policy gives another cost"
    return None if "problem_digest" in content else mismatch(result, content)


def _restored(problem: Problem, content: dict[str, Any]) -> Trajectory:
    policy = Policy.from_record(content["policy"])
    if content["kind"] == "solution":
        return restored_solution(problem, policy, content)
    if content["kind"] == "robust":
        samples = pd.DataFrame(content["samples"]).rename_axis("sample")
        return RobustSolution(problem, policy, samples, content["objective"], check_from(content["check"]))
    if content["kind"] == "receding":
        return restored_run(problem, policy, content)
    return Trajectory(problem, policy)

"""Reading saved results back."""

import math
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol._control.check import Check
from epicontrol._control.solution import restored_solution
from epicontrol._errors import ProblemError, located
from epicontrol._problem.files import load
from epicontrol._problem.problem import Problem
from epicontrol._simulation import record
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.trajectory import Trajectory
from epicontrol._studies.robust import RobustSolution


def load_result(folder: str | PathLike[str]) -> Trajectory:
    """Read back a Trajectory, Solution or RobustSolution from the folder that `save` or `--out` wrote."""
    path = Path(folder) / "result.json"
    with located(path):
        content = record.read(path)
    problem = load(Path(folder) / "problem.toml")
    with located(path):
        try:
            result = _restored(problem, content)
            agrees = math.isclose(result.cost, content["cost"], rel_tol=1e-6, abs_tol=1e-12)
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise ProblemError(f"damaged, or not written for the problem.toml beside it ({error!r})") from None
        if not agrees:
            raise ProblemError("the policy does not give the recorded cost; was problem.toml changed?")
    return result


def _restored(problem: Problem, content: dict[str, Any]) -> Trajectory:
    policy = Policy.from_record(content["policy"])
    if content["kind"] == "solution":
        return restored_solution(problem, policy, content)
    if content["kind"] == "robust":
        samples = pd.DataFrame(content["samples"]).rename_axis("sample")
        return RobustSolution(problem, policy, samples, content["objective"], Check(**content["check"]))
    return Trajectory(problem, policy)

"""Running IPOPT on a Program, and believing it only when it has converged."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol._control.interrupts import deferred, is_interrupted, raise_if_interrupted
from epicontrol._control.program import Program
from epicontrol._errors import ProblemError, SolveError
from epicontrol._model.pointwise import Array

_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or a stray ipopt.opt in the working directory changes the result
    "max_iter": 300,
    "bound_relax_factor": 0.0,  # or controls come back just outside their bounds
    "acceptable_constr_viol_tol": 1e-8,  # the default of 0.01 accepts a trajectory that is none
    "acceptable_iter": 8,
    "mumps_pivot_order": 6,  # QAMD: the program is banded but for a budget's dense row
    "mumps_permuting_scaling": 0,  # it is scaled already
    "mumps_scaling": 0,
    "min_refinement_steps": 0,  # refine a step only when its residual calls for it
    "mumps_mem_percent": 100,
}
_COLD = {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3}
_NEAR = 5e-2
_PUSHES = ["bound_push", "bound_frac", "mult_bound_push", "slack_bound_push", "slack_bound_frac"]
_CASADI = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,  # or it warns on standard error when fixed variables leave more equations than unknowns
    "no_nlp_grad": True,
    "calc_lam_p": False,
}


class Setback(Exception):
    """One attempt has failed; another may succeed."""


class Unbounded(Setback):
    pass


class OutOfTime(SolveError):
    pass


@dataclass
class Settings:
    tolerance: float
    degree: int
    mesh: Array | int | None = None
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    deadline: float = math.inf
    report: Callable[[str], None] = lambda message: None

    def remaining(self) -> float:
        raise_if_interrupted()
        if (seconds := self.deadline - time.monotonic()) <= 0:
            raise OutOfTime("no verified optimum within the time limit; raise time_limit or loosen tolerance")
        return seconds


class Answer(NamedTuple):
    variables: Array
    multipliers: Array  # by row number; the objective's is 1
    objective: float
    iterations: int


class _StopOnInterrupt(ca.Callback):
    """Called after each iteration. It asks for none of the iterate, which would have to be copied."""

    def __init__(self) -> None:
        super().__init__()
        self.construct("stop", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, place: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(is_interrupted())]


def run_ipopt(program: Program, settings: Settings, accuracy: float, distance: float | None) -> Answer:
    """`distance` is how far a guess with multipliers is from the solution; None for a guess without.

    After a failure it starts over with the other rule for the barrier, unless the constraints seem impossible.
    """
    try:
        return _run(program, settings, accuracy, _COLD if distance is None else _warm(accuracy, distance))
    except Setback as setback:
        if "Infeasible" in str(setback) and distance is None:
            raise
        return _run(program, settings, accuracy, _COLD | {"mu_strategy": "monotone" if distance else "adaptive"})


def _warm(accuracy: float, distance: float) -> dict[str, Any]:
    """Very near the solution the barrier can start almost at its end; further off, IPOPT should adapt it."""
    barrier = float(np.clip(1e-3 * distance, accuracy / 10, 1e-7))
    return {
        "warm_start_init_point": "yes",
        "mu_strategy": "monotone" if distance < _NEAR else "adaptive",
        "mu_init": barrier,
        **{f"warm_start_{name}": barrier for name in _PUSHES},
    }


def _run(program: Program, settings: Settings, accuracy: float, start: dict[str, Any]) -> Answer:
    functions, arguments = program.functions(), program.arguments()
    options = _IPOPT | start | {"tol": accuracy, "acceptable_tol": 100 * accuracy}
    # IPOPT scales `tol` down where multipliers are large, but the barrier's bias of the cost must be small as it is.
    options |= {"compl_inf_tol": 10 * accuracy, "acceptable_compl_inf_tol": 1e3 * accuracy}
    options |= {"max_wall_time": min(settings.remaining(), 1e9), **settings.ipopt}
    if "warm_start_init_point" in start:
        arguments["lam_x0"] = _bound_multipliers(functions, arguments)
    nlp, stop = functions.pop("nlp"), _StopOnInterrupt()
    try:
        solver = ca.nlpsol(
            "solver", "ipopt", nlp, {**_CASADI, **functions, "iteration_callback": stop, "ipopt": options}
        )
    except RuntimeError as error:
        if not settings.ipopt:
            raise
        raise ProblemError(f"ipopt: {str(error).strip().splitlines()[-1].rpartition(': ')[2]}") from None
    with deferred():
        result = solver(**arguments)
    status = solver.stats()["return_status"]
    settings.remaining()
    settings.report(f"IPOPT: {status} after {solver.stats()['iter_count']} iterations")
    if status == "Diverging_Iterates" and float(result["f"]) < -1e12:
        raise Unbounded("the cost improves without limit")
    if status not in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small"):
        raise Setback(f"IPOPT stopped with {status}")
    return Answer(
        result["x"].full().ravel(),
        np.append(1.0, result["lam_g"].full()),
        float(result["f"]),
        solver.stats()["iter_count"],
    )


def _bound_multipliers(functions: dict[str, ca.Function], arguments: dict[str, Array]) -> Array:
    """What the bounds must carry for the guess to be stationary."""
    guess = ca.DM(arguments["x0"])
    slope = functions["grad_f"](guess, [])[1] + functions["jac_g"](guess, [])[1].T @ ca.DM(arguments["lam_g0"])
    force = -np.nan_to_num(slope.full().ravel())
    distance = np.where(force > 0, arguments["ubx"] - arguments["x0"], arguments["x0"] - arguments["lbx"])
    return np.where(distance < 1e-2, force, 0.0)

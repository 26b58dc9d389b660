"""Running IPOPT on a Program, and believing it only when it has converged."""

import itertools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol._control.failures import NlpFailed, NlpHopeless, NlpInfeasible, NotANumber, Unbounded
from epicontrol._control.interrupts import deferred, is_interrupted, kept
from epicontrol._control.ipopt_options import CASADI_OPTIONS, IPOPT_OPTIONS, callers_options, warm_start
from epicontrol._control.settings import Heartbeat, Settings
from epicontrol._control.transcription.program import Program
from epicontrol._control.transcription.progress import Progress, Verdict
from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array

_IPOPT = {
    "max_iter": 300,  # a scaled program that converges at all needs a tenth of this
    "acceptable_constr_viol_tol": 1e-8,  # the default of 0.01 accepts a trajectory that is none
    "acceptable_iter": 8,  # of 15 by default; rounding seldom lets it get further
    "mumps_pivot_order": 6,  # QAMD: the program is banded but for a budget's dense row
    "mumps_mem_percent": 100,  # the default reserves ten times the estimate
}
_COLD = {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3}  # the defaults would throw a simulated guess away
_NEAR = 5e-2  # in relative cost: from closer than this, the barrier need only fall
_BARRIER_SHARE, _MOST_BARRIER = 1e-3, 1e-7  # a warm start's barrier: this share of its distance, up to that
_ACCEPTABLE = 100  # times the accuracy, when rounding keeps IPOPT from reaching it
# Times the accuracy. IPOPT scales `tol` where multipliers are large, but the barrier's bias is not.
_COMPLEMENTARITY = 10
_WITHOUT_LIMIT = -1e12  # an objective below this, from about 100, has no minimum
_AT_BOUND = 1e-2  # a scaled variable this close to a bound may be held by it
_WATCH_EVERY = 5  # iterations; reading the rows at each would slow a small program
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
_FAILURES = {"Infeasible_Problem_Detected": NlpInfeasible, "Invalid_Number_Detected": NotANumber}


class Answer(NamedTuple):
    variables: Array
    multipliers: Array  # by row number; the objective's is 1
    objective: float
    iterations: int


class _Watch(ca.Callback):
    """Called after each iteration. It stops IPOPT on an interrupt, or when there is a `verdict`."""

    def __init__(self, is_equality: Array, heartbeat: Heartbeat) -> None:
        super().__init__()
        self._heartbeat = heartbeat
        self.verdict: Verdict | None = None
        self._is_equality, self._progress, self._iterations = is_equality, Progress(), itertools.count()
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, place: int) -> ca.Sparsity:
        """It asks for the objective and the rows alone, since each part has to be copied."""
        length = {"f": 1, "g": len(self._is_equality)}.get(ca.nlpsol_out(place))
        return ca.Sparsity.dense(length) if length else ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        if (iteration := next(self._iterations)) % _WATCH_EVERY == 0:
            parts = dict(zip(ca.nlpsol_out(), arguments))
            rows = np.array(parts["g"].nonzeros())
            violation = np.where(self._is_equality, np.abs(rows), rows).max(initial=0)
            self.verdict = self._progress.verdict(iteration, float(parts["f"]), violation)
            with kept():
                self._heartbeat(f"IPOPT: iteration {iteration}, violation {violation:.1e}")
        return [int(is_interrupted() or self.verdict is not None)]


def run_ipopt(
    program: Program, settings: Settings, accuracy: float, distance: float | None, has_slacks: bool = False
) -> Answer:
    """`distance` is how far a guess with multipliers is from the solution; None for a guess without.

    After a failure it starts over with the other rule for the barrier, unless the constraints seem impossible.
    """
    # The adaptive rule raises the barrier while steps are short, which rounds the corner that a slack stands for.
    rules = ["adaptive", "monotone"] if has_slacks or distance else ["monotone", "adaptive"]
    first, second = (_COLD | {"mu_strategy": rule} for rule in rules)
    try:
        return _run(program, settings, accuracy, first if distance is None else _warm(accuracy, distance))
    except NlpFailed as failure:
        if isinstance(failure, NlpInfeasible) and distance is None:
            raise
        return _run(program, settings, accuracy, second)


def _warm(accuracy: float, distance: float) -> dict[str, Any]:
    """Very near the solution the barrier can start almost at its end; further off, IPOPT should adapt it."""
    barrier = float(np.clip(_BARRIER_SHARE * distance, accuracy / 10, _MOST_BARRIER))
    return warm_start(barrier) | {"mu_strategy": "monotone" if distance < _NEAR else "adaptive"}


def _run(program: Program, settings: Settings, accuracy: float, start: dict[str, Any]) -> Answer:
    functions, arguments = program.functions(), program.arguments()
    options = IPOPT_OPTIONS | _IPOPT | start
    for prefix, factor in (("", 1), ("acceptable_", _ACCEPTABLE)):
        options |= {f"{prefix}tol": factor * accuracy, f"{prefix}compl_inf_tol": factor * _COMPLEMENTARITY * accuracy}
    options |= callers_options(settings)
    if "warm_start_init_point" in start:
        arguments["lam_x0"] = _bound_multipliers(functions, arguments)
    nlp, watch = functions.pop("nlp"), _Watch(arguments["lbg"] == 0, Heartbeat(settings))
    try:
        solver = ca.nlpsol(
            "solver", "ipopt", nlp, {**CASADI_OPTIONS, **functions, "iteration_callback": watch, "ipopt": options}
        )
    except RuntimeError as error:
        if not settings.ipopt:
            raise
        raise ProblemError(f"ipopt: {str(error).strip().splitlines()[-1].rpartition(': ')[2]}") from None
    with deferred():
        result = solver(**arguments)
    status = watch.verdict.name.capitalize() if watch.verdict else solver.stats()["return_status"]
    settings.remaining()
    settings.report(f"IPOPT: {status} after {solver.stats()['iter_count']} iterations")
    if watch.verdict:
        raise NlpHopeless(f"IPOPT was stopped, since {watch.verdict.value}")
    if status == "Diverging_Iterates" and float(result["f"]) < _WITHOUT_LIMIT:
        raise Unbounded("the cost improves without limit")
    if status not in _CONVERGED:
        raise _FAILURES.get(status, NlpFailed)(f"IPOPT stopped with {status}")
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
    return np.where(distance < _AT_BOUND, force, 0.0)

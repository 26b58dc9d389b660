"""The options for IPOPT that every method shares."""

from typing import Any

from epicontrol._control.settings import Settings

IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or a stray ipopt.opt in the working directory changes the result
    "bound_relax_factor": 0.0,  # or controls come back just outside their bounds
    "mumps_permuting_scaling": 0,  # the program is scaled already
    "mumps_scaling": 0,
    "min_refinement_steps": 0,  # refine a step only when its residual calls for it
}
CASADI_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,  # or it warns on standard error when fixed variables leave more equations than unknowns
    "no_nlp_grad": True,
    "calc_lam_p": False,
}

_PUSHES = ["bound_push", "bound_frac", "mult_bound_push", "slack_bound_push", "slack_bound_frac"]
_LONGEST = 1e9  # seconds; IPOPT takes no infinite limit


def warm_start(barrier: float) -> dict[str, Any]:
    """Start from the given multipliers, with this barrier parameter and no further from the bounds than that."""
    return {"warm_start_init_point": "yes", "mu_init": barrier, **{f"warm_start_{name}": barrier for name in _PUSHES}}


def callers_options(settings: Settings) -> dict[str, Any]:
    return {"max_wall_time": min(settings.remaining(), _LONGEST), **settings.ipopt}

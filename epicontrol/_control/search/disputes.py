"""Following the minimum principle when it disputes a verified optimum.

No small change of such a policy lowers the cost, but a jump to another value for a while does. That policy is the next
initial guess, with a switching time to optimise at each jump.
"""

from dataclasses import replace

import numpy as np

from epicontrol._control.failures import AttemptFailed
from epicontrol._control.preparation.guesses import Guess
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.search.method import Method
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._control.verification.hamiltonian_scan import Minima, hamiltonian_minima
from epicontrol._deadline import OutOfTime
from epicontrol._errors import ModelError
from epicontrol._model.schedule import merged, midpoints
from epicontrol._simulation.policy import Policy

_ROUNDS = 4  # each settles one set of jumps
_CHATTERING = 0.1  # a round that leaves this share of the residual shows an optimum that would gain from every round
_SHARES = (1.0, 0.3, 0.05)  # of the disputed points to change, the worst first; all at once may overshoot
_JUMP = 0.2  # of the range in use: such a step between neighbouring points is a switch
# Many jumps for a slight gain are chatter. Their times hardly matter, and Newton's method wanders among them.
_FEW_JUMPS, _SLIGHT = 2, 1e-3
_ON_EDGE = 1e-9  # of the horizon: a point this close to an edge is on it


def after_disputes(method: Method, scan: Scan, settings: Settings, optimum: Optimum) -> Optimum:
    """The best optimum reached from this one, with the residual over the controls' whole range in its check."""
    minima = hamiltonian_minima(optimum.candidate)
    for _ in range(_ROUNDS):
        disputed = minima.gaps.sum()
        if disputed <= settings.tolerance or (better := _improved(method, scan, settings, optimum, minima)) is None:
            break
        optimum, minima = better, hamiltonian_minima(better.candidate)
        if minima.gaps.sum() > _CHATTERING * disputed:
            break
    check = replace(optimum.check, optimality=optimum.check.optimality + minima.residual)
    return optimum._replace(check=check, disputed=minima.residual)


def _improved(method: Method, scan: Scan, settings: Settings, optimum: Optimum, minima: Minima) -> Optimum | None:
    margin = settings.tolerance * optimum.candidate.cost_size
    for share in _SHARES:
        settings.report("the minimum principle disputes this policy; following it")
        try:
            result = method.coarse_optimum(_proposal(scan, optimum, minima, share)).verified()
        except (AttemptFailed, ModelError):
            continue
        except OutOfTime:
            break
        if result.run.objective < optimum.run.objective - margin:
            return result
    return None


def _proposal(scan: Scan, optimum: Optimum, minima: Minima, share: float) -> Guess:
    """The policy in steps, with the minimising values at the worst points."""
    model, extremal, old = scan.model, optimum.candidate.extremal, optimum.candidate.policy
    assert extremal
    is_changed = minima.gaps >= np.quantile(minima.gaps[minima.gaps > 0], 1 - share)
    values = np.where(is_changed[:, None], minima.controls, extremal.controls)
    # Between two pieces of the policy the border is their edge, which may be a switch already.
    following = old.edges[np.searchsorted(old.edges[:-1], extremal.times[:-1] - _ON_EDGE * old.end)]
    borders = np.where(following < extremal.times[1:], following, midpoints(extremal.times))
    is_held = np.array([window.hold > 0 for window in model.schedule.windows])
    is_jump = (np.abs(np.diff(values, axis=0)) > _JUMP * np.ptp(values, axis=0))[:, ~is_held].any(axis=1)
    is_jump &= is_changed[:-1] | is_changed[1:] | np.isin(borders, optimum.candidate.switches)
    edges = merged(borders, old.end)
    steps = values[np.searchsorted(borders, midpoints(edges))]
    run = scan.rough_run(Policy(edges, steps[:, None], model.lower, model.upper))
    is_chatter = is_jump.sum() > _FEW_JUMPS and minima.gaps.sum() < _SLIGHT
    return Guess(run, borders[is_jump], moves_switches=not is_chatter)

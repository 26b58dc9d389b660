"""Whether the optimiser would keep the slacks in the dynamics tight, which is what makes them exact."""

import copy
from itertools import takewhile

import casadi as ca

from epicontrol._control.preparation.reformulation import slack_rows, with_tight_slacks
from epicontrol._control.preparation.scan import Scan
from epicontrol._errors import ModelError
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.run import ROUGH, Run

_LOOSENESS = 1e-2  # of a slack's size: small, but with an effect far above a rough run's error
_NOISE = 1e-5  # of the cost, or of a constraint's size: that error


def pays_to_loosen(scan: Scan) -> bool:
    """Whether some slack gains from being loose, and loses under none of weak, best and strong control."""
    runs = list(dict.fromkeys([scan.best, scan.runs[0], scan.runs[-1]]))
    for place, row in slack_rows(scan.model).items():
        loose = _loosened(scan, place, _LOOSENESS * scan.scales.constraints.path[row])
        changes = list(takewhile(lambda change: change <= 0, (_change(scan, run, loose) for run in runs)))
        if len(changes) == len(runs) and any(changes):
            return True
    return False


def _loosened(scan: Scan, place: int, amount: float) -> Integrator:
    model = copy.copy(scan.model)
    raised = ca.substitute([model.rate, model.integrands], [model.u[place]], [model.u[place] + amount])
    model.rate, model.integrands = with_tight_slacks(model, raised, model.path.excess)
    return Integrator(model)


def _change(scan: Scan, run: Run, loose: Integrator) -> int:
    """1 if the cost or the violation of the constraints rises, -1 if the cost alone falls, and otherwise 0."""
    try:
        other = scan.trial(Run(loose, run.policy, ROUGH))
    except ModelError:
        return 1
    rise, noise = other.run.objective - run.objective, _NOISE * abs(run.objective)
    return 1 if rise > noise or other.violation > scan.trial(run).violation + _NOISE else -int(rise < -noise)

"""Whether the optimiser would keep the slacks in the dynamics tight, which is what makes them exact."""

import copy
from itertools import takewhile

import casadi as ca

from epicontrol._control.preparation.reformulation import slack_rows, with_tight_slacks, without_steps
from epicontrol._control.preparation.scan import Scan
from epicontrol._errors import ModelError
from epicontrol._problem.equations import Role
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.run import ROUGH, Run
from epicontrol._simulation.violations import violations

_LOOSENESS = 1.05  # times a slack's tight value: near it, but with an effect far above a rough run's error
_NOISE = 1e-5  # of the cost, or of a constraint's size: that error


def pays_to_loosen(scan: Scan) -> bool:
    """Whether some slack gains from being loose, and loses under none of weak, best and strong control."""
    runs = list(dict.fromkeys([scan.best, scan.runs[0], scan.runs[-1]]))
    for place in slack_rows(scan.model):
        loose = _loosened(scan, place)
        changes = list(takewhile(lambda change: change <= 0, (_change(scan, run, loose) for run in runs)))
        if len(changes) == len(runs) and any(changes):
            return True
    return False


def _loosened(scan: Scan, place: int) -> Integrator:
    model = copy.copy(scan.model)
    raised = ca.substitute([model.rate, model.integrands], [model.u[place]], [_LOOSENESS * model.u[place]])
    model.rate, model.integrands = with_tight_slacks(model, raised, model.path.excess)
    return Integrator(model)


def _change(scan: Scan, run: Run, loose: Integrator) -> int:
    """1 if the cost or the violation of the constraints rises, -1 if the cost alone falls, and otherwise 0."""
    try:
        other = Run(loose, without_steps(scan.model, run.policy), ROUGH)
    except ModelError:
        return 1
    rise, noise = other.objective - run.objective, _NOISE * abs(run.objective)
    return 1 if rise > noise or _violation(scan, other) > _violation(scan, run) + _NOISE else -int(rise < -noise)


def _violation(scan: Scan, run: Run) -> float:
    constraints, found = scan.model.equations.constraints, violations(run, scan.scales.constraints)
    return max([0.0, *(each.excess for each in found if constraints[each.name].role is Role.STATED)])

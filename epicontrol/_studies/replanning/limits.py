"""Which constraints apply to a plan whose lookahead stops short of the horizon."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from epicontrol._control.preparation.efforts import at_effort
from epicontrol._errors import ModelError
from epicontrol._model.model import Model
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import walk
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import ROUGH, Run

_EFFORTS = (0.0, 0.3, 1.0)  # of the constant policies that show how a problem behaves
_NOISE = 1e-5  # of a quantity's range: a rough run may turn back by this much through its own error


def constant_runs(model: Model) -> list[Run]:
    integrator, runs = Integrator(model), []
    for effort in _EFFORTS:
        with suppress(ModelError):
            runs.append(
                Run(integrator, Policy.constant(model, at_effort(model, effort), model.schedule.horizon), ROUGH)
            )
    return runs


def lasting_sides(model: Model) -> dict[str, str]:
    """The relation that must hold all along, for each overall constraint that time cannot mend, as with a budget."""
    if not model.overall.names:
        return {}
    grows, shrinks = np.ones((2, len(model.overall.names)), bool)
    for run in constant_runs(model):
        parts = run.values[:, len(model.states) :], run.sampled.finals, np.maximum.accumulate(run.sampled.peaks)
        constants = run.samples.constants[-1]
        course = (
            np.array([model.outcome(totals, constants).excess for totals in np.hstack(parts)[1:]]) * model.overall.sign
        )
        noise = _NOISE * np.ptp(course, axis=0)
        grows &= (np.maximum.accumulate(course) - course <= noise).all(axis=0)
        shrinks &= (course - np.minimum.accumulate(course) <= noise).all(axis=0)
    return {
        name: side
        for name, *trends in zip(model.overall.names, grows, shrinks)
        for side, is_lasting in zip((">=", "<="), trends[::-1])
        if is_lasting and model.equations.constraints[name].relation in (side, "==")
    }


def in_sight(whole: Equations, end: float, lasting: dict[str, str]) -> Equations:
    """With the constraints that apply to a plan which ends at this time."""
    horizon, kept = to_number(whole.horizon[1], whole.values), {}
    for name, c in whole.constraints.items():
        times = [
            to_number(part.args[1], whole.values) if part.op == "final" and len(part.args) > 1 else horizon
            for side in (c.quantity, c.bound)
            for part in walk(side)
            if part.op in ("integral", "final", "peak")
        ]
        if max(times, default=0) <= end:
            kept[name] = c
        elif name in lasting:
            kept[name] = c._replace(relation=lasting[name])
    return replace(whole, constraints=kept)

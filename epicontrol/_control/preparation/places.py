"""A guess for controls that act in different places: one region may do best to suppress, and another to mitigate."""

from contextlib import suppress

import casadi as ca
import numpy as np

from epicontrol._control.preparation.efforts import at_effort
from epicontrol._control.preparation.reformulation import slacks
from epicontrol._control.preparation.scan import Scan
from epicontrol._errors import ModelError
from epicontrol._model.model import Model
from epicontrol._problem.groups import base_name
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run

_EFFORTS = (0.0, 0.35, 0.6, 0.8, 1.0)
_MOST_WORK = 600  # controls times states. Each control takes a simulation for each effort
_WORTH_A_START = 0.02  # of the cost: a smaller gain over equal efforts stays in their valley


def by_place(scan: Scan) -> list[Run]:
    """The best constant policy with each control in turn at its own effort, if that is clearly better."""
    model = scan.model
    places = np.flatnonzero(~slacks(model) & (model.lower < model.upper))
    if len(places) < 2 or len(places) * len(model.states) > _MOST_WORK or not _act_apart(model, places.tolist()):
        return []
    best = scan.trial(scan.best)
    for place in places:
        for effort in _EFFORTS:
            levels = best.run.samples.u[np.abs(best.run.samples.u - model.off).argmax(axis=0), range(len(model.off))]
            levels[place] = at_effort(model, effort)[place]
            with suppress(ModelError):
                trial = scan.trial(scan.rough_run(Policy.constant(model, levels, scan.best.policy.end)))
                best = min(best, trial, key=lambda each: each.rank)
    gain = scan.best.objective - best.run.objective
    return [best.run] if gain > _WORTH_A_START * abs(scan.best.objective) else []


def _act_apart(model: Model, places: list[int]) -> bool:
    """Whether they are the elements of one grouped control, or no two of them move the same state."""
    moved = ca.jacobian_sparsity(model.rate, model.u[places]).row()
    return len({base_name(model.controls[place]) for place in places}) == 1 or len(set(moved)) == len(moved)

"""From a policy of rates of change to the controls as they were written, and back."""

import numpy as np

from epicontrol._control.policies.rates import rate_name
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._simulation.policy import Policy, piece_at
from epicontrol._simulation.run import Run


def controls_of(equations: Equations, run: Run) -> Policy:
    """The controls of `equations`, in their order, from a run of the problem as it was rewritten."""
    policy, model = run.policy, run.model
    is_state = [name not in model.controls for name in equations.controls]
    places = [model.controls.index(rate_name(name) if own else name) for name, own in zip(equations.controls, is_state)]
    coefficients, lower, upper = policy.coefficients[:, :, places], policy.lower[places], policy.upper[places]
    if any(is_state):
        coefficients = np.pad(coefficients, ((0, 0), (0, 1), (0, 0)))
    for place, (name, control) in enumerate(equations.controls.items()):
        if is_state[place]:
            coefficients[:, :, place] = _integrated(run, name)
            lower[place] = to_number(control.min, model.equations.values) if control.min else -np.inf
            upper[place] = to_number(control.max, model.equations.values) if control.max else np.inf
    return Policy(policy.edges, coefficients, lower, upper)


def _integrated(run: Run, name: str) -> Array:
    """[piece, power]: the exact integral of a rate, so that the control has no step but those of its window."""
    model, edges = run.model, run.policy.edges
    rate = model.controls.index(rate_name(name))
    found = np.polynomial.polynomial.polyint(run.policy.coefficients[:, :, rate], lbnd=-1, axis=1)
    found = np.pad(found, ((0, 0), (0, run.policy.coefficients.shape[1] + 1 - found.shape[1])))
    found *= np.diff(edges)[:, None] / 2
    is_open, gains = model.schedule.windows[rate].is_open(midpoints(edges)), found.sum(axis=1)
    pieces = np.searchsorted(midpoints(run.edges), edges[:-1])
    starts = run.samples.x[np.searchsorted(run.pieces, pieces), model.states.index(name)]
    found[:, 0] += np.where(is_open, starts[is_open.argmax()] + np.cumsum(gains) - gains, starts)
    return found

"""From a policy of rates of change to the controls as they were written, and back."""

from typing import Any

import numpy as np

from epicontrol._control.policies.rates import first_name, rate_name
from epicontrol._errors import located
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.replay import NamedPolicy
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import policy_as_given, with_decisions

_GUESS_STEPS = 60  # at least, in which a guess is followed; the optimiser's first mesh is coarser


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


def guess_of_rates(equations: Equations, rewritten: Equations, guess: Any) -> Any:
    """A guess of the controls of `equations`, as one of those of `rewritten`. It follows within the limits."""
    if guess is None or all(name in rewritten.controls for name in equations.controls):
        return guess
    with located("guess"):
        written = Model(with_decisions(equations, guess))
        given = policy_as_given(written, guess)
    model, even = Model(rewritten), np.linspace(0, given.end, _GUESS_STEPS + 1)
    edges = model.schedule.edges(given.end, even)
    targets = dict(zip(written.controls, given.at(midpoints(edges)).T)) | dict(given.decisions)
    steps = np.tile(model.off, (len(edges) - 1, 1))
    for name, target in targets.items():
        if name in model.controls:
            steps[:, model.controls.index(name)] = target
        elif name in written.controls:
            initial = equations.controls[name].initial
            level = to_number(initial, equations.values) if initial else np.nan
            _follow(model, name, level, edges, np.asarray(target), steps)
    return NamedPolicy(Policy(edges, steps[:, None], model.lower, model.upper), model.controls)


def _follow(model: Model, name: str, level: float, edges: Array, target: Array, steps: Array) -> None:
    """Fill in a control's first value and its rates among the `steps`. `level` is its `initial`."""
    rate = model.controls.index(rate_name(name))
    is_open = model.schedule.windows[rate].is_open(midpoints(edges))
    if first_name(name) in model.controls:
        first = model.controls.index(first_name(name))
        steps[:, first] = level = np.clip(target[is_open.argmax()], model.lower[first], model.upper[first])
    at_ends = midpoints(np.append(target[is_open], target[is_open][-1:]))
    for step, length, wanted in zip(np.flatnonzero(is_open), np.diff(edges)[is_open], at_ends):
        steps[step, rate] = np.clip((wanted - level) / length, model.lower[rate], model.upper[rate])
        level += steps[step, rate] * length

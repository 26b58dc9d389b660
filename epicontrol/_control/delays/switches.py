"""Bang-bang controls on a mesh that cannot move: a switch is a few short intervals between the bounds."""

from itertools import pairwise

import numpy as np

from epicontrol._control.refinement.optimality import ON_BOUND
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Shape
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import merged, midpoints
from epicontrol._simulation.policy import Policy, fitted

_BRIEF = 5e-3  # of the horizon: a longer passage from one bound to the other is an arc of its own


def with_sharp_switches(iterate: Iterate, is_linear: Array) -> Policy | None:
    """The policy with one jump, of the same area, for each brief passage between the bounds. None if it has none."""
    mesh, policy = iterate.mesh, iterate.policy()
    passages = [(control, *each) for control in np.flatnonzero(is_linear) for each in _passages(iterate, control)]
    if not passages:
        return None
    edges = merged(np.append(mesh.edges, [switch for *_, switch, _ in passages]), policy.end)
    middles, times = midpoints(edges), edges[:-1, None] + np.diff(edges)[:, None] * mesh.rule.nodes
    values = policy.at(times.ravel(), np.repeat(policy.piece_at(middles), mesh.degree)).reshape(*times.shape, -1)
    for control, left, right, switch, bounds in passages:
        inside = (left < middles) & (middles < right)
        values[inside, :, control] = np.where(middles[inside, None] < switch, *bounds)
    return Policy(edges, fitted(mesh.rule.nodes, values), policy.lower, policy.upper)


def _passages(iterate: Iterate, control: int) -> list[tuple[float, float, float, Array]]:
    """The start, the end and the switching time of each, and the values before and after it."""
    mesh, model, values = iterate.mesh, iterate.scales.model, iterate.controls[..., control]
    bounds, found = np.array([model.lower[control], model.upper[control]]), []
    is_on = (np.abs(values[..., None] - bounds) < ON_BOUND * iterate.control_sizes[control]).all(axis=1)
    for before, after in pairwise(np.flatnonzero(is_on.any(axis=1))):
        between, sides = slice(before + 1, after), bounds[is_on[[before, after]].argmax(axis=1)]
        left, right = mesh.edges[[before + 1, after]]
        is_free = (mesh.shapes[before : after + 1, control] > Shape.HELD).all()
        if is_free and sides[0] != sides[1] and 0 < right - left < _BRIEF * mesh.edges[-1]:
            area = mesh.lengths[between] @ (values[between] - sides[1]) @ mesh.rule.weights
            found.append((left, right, left + area / (sides[0] - sides[1]), sides))
    return found

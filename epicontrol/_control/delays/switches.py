"""Bang-bang controls on a mesh that cannot move, where a switch is a few short intervals between the bounds."""

from itertools import pairwise

import numpy as np

from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Shape
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import merged, midpoints
from epicontrol._simulation.policy import Policy, fitted

_BRIEF = 5e-3  # of the horizon: a passage that keeps clear of the bounds for longer is an arc of its own
_ON_BOUND = 1e-6  # of a control's size. Beside a switch the barrier leaves more, which joins the passage


def with_sharp_switches(iterate: Iterate, is_linear: Array) -> Policy | None:
    """The policy with one jump, of the same area, for each brief passage between the bounds. None if it has none."""
    mesh, policy = iterate.mesh, iterate.policy()
    passages = [
        (control, *each) for control in np.flatnonzero(is_linear).tolist() for each in _passages(iterate, control)
    ]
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
    is_on = (np.abs(values[..., None] - bounds) < _ON_BOUND * iterate.control_sizes[control]).all(axis=1)
    # A stay on a bound that is itself brief belongs to the passage around it.
    stays = np.append(0, np.cumsum(np.diff(is_on, axis=0).any(axis=1)))
    is_lasting = np.bincount(stays, mesh.lengths)[stays] >= _BRIEF * mesh.edges[-1]
    for before, after in pairwise(np.flatnonzero(is_on.any(axis=1) & is_lasting)):
        between, sides = slice(before + 1, after), bounds[is_on[[before, after]].argmax(axis=1)]
        left, right = mesh.edges[[before + 1, after]]
        is_free = (mesh.shapes[before : after + 1, control] > Shape.HELD).all()
        clearance = mesh.lengths[between] @ np.abs(values[between, :, None] - bounds).min(axis=-1) @ mesh.rule.weights
        if is_free and left < right and clearance < _BRIEF * mesh.edges[-1] * abs(sides[0] - sides[1]):
            area = mesh.lengths[between] @ (values[between] - sides[1]) @ mesh.rule.weights
            found.append((left, right, left + area / (sides[0] - sides[1]), sides))
    return found


def with_merged_pulses(iterate: Iterate, is_linear: Array) -> Policy | None:
    """The policy in steps, with the pulses of each linear control moved up to its first. None if none has several."""
    mesh, model = iterate.mesh, iterate.scales.model
    steps = mesh.rule.weights @ iterate.controls
    efforts = np.abs(steps - model.off)
    is_on = efforts > efforts.max(axis=0) / 2
    has_pulses = is_linear & (np.count_nonzero(np.diff(is_on, axis=0, prepend=False) & is_on, axis=0) > 1)
    for control in np.flatnonzero(has_pulses).tolist():
        span = np.arange(*(np.flatnonzero(is_on[:, control])[[0, -1]] + [0, 1]))
        order = span[np.argsort(~is_on[span, control], kind="stable")]
        places = np.searchsorted(mesh.edges[span[0]] + np.cumsum(mesh.lengths[order]), mesh.middles[span])
        steps[span, control] = steps[order[places], control]
    return Policy(mesh.edges, steps[:, None], model.lower, model.upper) if has_pulses.any() else None

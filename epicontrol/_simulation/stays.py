"""How long a policy stays at each level, and whether that keeps the rules of the controls with levels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._problem.evaluate import to_number
from epicontrol._simulation.policy import Policy

_SAME_LEVEL = 1e-6  # of the largest level: a table of a solution is closer than this
_SAME_TIME = 1e-8  # of the horizon: likewise, since a table's row before a jump is a tenth of this earlier
_SAMPLES = np.array([0.1, 0.5, 0.9])  # shares of each piece


class Stays(NamedTuple):
    edges: Array
    levels: Array  # between them


def stays_of(model: Model, policy: Policy, place: int) -> Stays:
    """Over the whole run, for a control that is constant on each piece."""
    edges = model.schedule.edges(policy.end, policy.edges)
    values = policy.at(midpoints(edges))[:, place]
    firsts = np.flatnonzero(np.append(True, np.abs(np.diff(values)) > _SAME_LEVEL * np.abs(values).max()))
    return Stays(edges[[*firsts, -1]], values[firsts])


def broken_levels(model: Model, policy: Policy) -> list[str]:
    """A warning for each. A control that stays off is no policy, and breaks nothing."""
    return [
        f"control '{name}' {fault}"
        for place, (name, control) in enumerate(model.equations.controls.items())
        if control.levels
        for fault in _faults(model, policy, place)
    ]


def _faults(model: Model, policy: Policy, place: int) -> Iterator[str]:
    control, window = model.equations.controls[model.controls[place]], model.schedule.windows[place]
    parameters, gap = model.equations.values, _SAME_TIME * model.schedule.horizon
    levels = np.array([to_number(level, parameters) for level in control.levels])
    times = (policy.edges[:-1, None] + np.diff(policy.edges)[:, None] * _SAMPLES).ravel()
    values, slack = policy.at(times)[:, place], _SAME_LEVEL * np.abs(levels).max()
    if (values == model.off[place]).all():
        return
    if (is_between := np.abs(values[:, None] - levels).min(axis=1) > slack).any():
        yield f"takes {values[is_between][0]:.6g}, which is none of its levels"
        return
    stays = stays_of(model, policy, place)
    changes = stays.edges[1:-1]
    is_on_period = np.abs((changes - window.start + gap) % window.hold - gap) <= gap
    if (early := changes[~is_on_period & (np.abs(changes - window.stop) > gap)]).size:
        yield f"changes at t = {early[0]:.6g}, within a period of hold = {window.hold:g}"
    if control.initial:  # it stands in for whatever came before the window
        first = stays.levels[np.searchsorted(changes, window.start + gap)]
        is_changed = abs(first - to_number(control.initial, parameters)) > slack
        changes = np.append([window.start] * bool(is_changed), changes[changes > window.start + gap])
    if control.max_changes and len(changes) > (most := to_number(control.max_changes, parameters)):
        yield f"changes level {len(changes)} times, and max_changes = {most:g}"
    # A level that was in force before the window has lasted long enough.
    starts = changes if control.initial or window.start > 0 else np.append(0, changes)
    if (
        control.dwell
        and (short := starts[:-1][np.diff(starts) < (dwell := to_number(control.dwell, parameters)) - gap]).size
    ):
        yield f"leaves its level of t = {short[0]:.6g} sooner than dwell = {dwell:g} allows"

"""The policy of one run in another problem, and whether that problem allows it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, unknown
from epicontrol._model.model import Model
from epicontrol._model.schedule import merged, midpoints
from epicontrol._simulation.policy import Policy, fitted, piece_at

_SAMPLES = 17  # of each piece
_ALLOWED = 1e-6  # of a control's size: the optimiser stops this short of a bound


class BoundViolation(NamedTuple):
    """A control outside its bounds, or not off outside its window."""

    control: str
    excess: float  # relative to the control's size
    text: str


class NamedPolicy(NamedTuple):
    """A guess from within the package, in place of a Trajectory. Controls that it does not name are off."""

    policy: Policy
    names: list[str]


def replayed(model: Model, policy: Policy, names: list[str], final_time: float | None) -> Policy:
    """The policy of another run, whose controls were `names`, as it was. It may break this model's bounds."""
    if missing := [name for name in names if name not in model.controls]:
        raise unknown("control", missing[0], model.controls)
    schedule = model.schedule
    needed = final_time or schedule.earliest_end
    if policy.end < needed * (1 - limits.TIME_ROUNDING):
        raise ProblemError(f"the policy ends at t = {policy.end:g}, before the horizon {needed:g}")
    end = min(policy.end, final_time or schedule.horizon)
    edges = merged(policy.edges, end)
    nodes = np.linspace(0, 1, policy.coefficients.shape[1])
    coefficients = policy.coefficients[piece_at(policy.edges, midpoints(edges))]
    if end < policy.end:
        last = len(edges) - 2
        free = dataclasses.replace(policy, lower=np.array(-np.inf), upper=np.array(np.inf))
        values = free.at(edges[-2] + (end - edges[-2]) * nodes, np.full(len(nodes), last))
        coefficients[last] = fitted(nodes, values[None])[0]
    places = [model.controls.index(name) for name in names]
    full = np.zeros((*coefficients.shape[:2], len(model.controls)))
    lower, upper = model.off.copy(), model.off.copy()
    full[:, :, places], lower[places], upper[places] = coefficients, policy.lower, policy.upper
    return Policy(edges, full, lower, upper)


def bound_violations(model: Model, policy: Policy) -> list[BoundViolation]:
    """The worst of each control that this model does not allow."""
    edges = model.schedule.edges(policy.end, policy.edges)
    times = np.linspace(edges[:-1], edges[1:], _SAMPLES, axis=1).ravel()
    phases = np.repeat(midpoints(edges), _SAMPLES)
    values, is_open = policy.at(times, policy.piece_at(phases)), model.schedule.is_open(phases)
    lower, upper = np.where(is_open, model.lower, model.off), np.where(is_open, model.upper, model.off)
    excess, found = np.maximum(lower - values, values - upper), []
    for place, name in enumerate(model.controls):
        row, window = excess[:, place].argmax(), model.schedule.windows[place]
        size = max(np.abs(values[:, place]).max(), abs(model.off[place]), excess[row, place])
        if excess[row, place] > _ALLOWED * size:
            rule = (
                f"its bounds, {model.lower[place]:g} to {model.upper[place]:g}"
                if is_open[row, place]
                else f"its window, from t = {window.start:g}" + f" to {window.stop:g}" * bool(np.isfinite(window.stop))
            )
            text = f"control '{name}': {values[row, place]:g} at t = {times[row]:g} lies outside {rule}"
            found.append(BoundViolation(name, float(excess[row, place] / size), text))
    return found

"""Sensitivities to the parameters that move a delay, a jump, a history or a control's bounds, by central differences.

By the envelope theorem no new optimum is needed: the Lagrangian is simulated under the optimal policy, stretched so
that its jumps stay with the times that cause them, and shifted where it rests on a bound that moves.
"""

from dataclasses import replace

import numpy as np

from epicontrol._control.delays.breakpoints import breakpoints, delay_rows
from epicontrol._control.delays.system import Times
from epicontrol._control.verification.candidate import Multipliers
from epicontrol._errors import ProblemError
from epicontrol._model.history import History
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, column, used_by
from epicontrol._model.schedule import Window, merged, midpoints
from epicontrol._problem.parser import names_in
from epicontrol._problem.rewriting import dependents, with_values
from epicontrol._simulation.integrator import ORDER, Integrator
from epicontrol._simulation.policy import Policy, fitted, piece_at
from epicontrol._simulation.run import Run

_STEP = 1e-5  # of a parameter, and of the horizon for a time; the runs are good to a hundred-thousandth of that
_APART = 1e-6  # of the horizon: jumps that are closer move as one
_ROOM = 0.25  # of the time between two jumps: how much of it a step may take
_ON_BOUND = 1e-4  # of a control's size: a piece that comes this close to a bound moves with it
_NODES = (1 - np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)) / 2


def needs_differences(model: Model) -> Array:
    """Which of the free parameters do. Any of them may move a trigger."""
    equations, schedule = model.equations, model.schedule
    in_history = {name for node in equations.history.values() for name in names_in(node)}
    moves_times = np.vstack([schedule.events, schedule.ends, delay_rows(model)])[:, 1:].any(axis=0)
    moves_history = [bool(in_history and in_history & dependents([name], equations.parameters)) for name in model.free]
    moves_bounds = used_by(column(model.control_settings), model.shift)
    return np.asarray(moves_times | np.array(moves_history, bool) | moves_bounds | model.impulses.is_triggered.any())


def by_differences(model: Model, run: Run, multipliers: Multipliers, places: Array) -> Array:
    """NaN for a parameter whose change alters which events fire, or their order."""
    knots = breakpoints(model, History(model), _APART * run.policy.end)
    knots, found = knots[knots[:, 0].argsort()], np.full(len(places), np.nan)
    for row, place in enumerate(places):
        times, speeds = knots[:, 0], knots[:, 1 + place]
        with np.errstate(divide="ignore"):
            step = min(
                _STEP * (abs(model.equations.values[model.free[place]]) or 1.0),
                _STEP * times[-1] / np.abs(speeds).max(),
                _ROOM * (np.diff(times) / np.abs(np.diff(speeds))).min(),
            )
        sides = [_lagrangian(model, run, multipliers, place, knots, sign * step) for sign in (1, -1)]
        found[row] = (sides[0] - sides[1]) / (2 * step)
    return found


def _lagrangian(model: Model, run: Run, multipliers: Multipliers, place: int, knots: Array, change: float) -> float:
    """Less the terms that the parameter cannot change."""
    name, old, new = model.free[place], knots[:, 0], knots[:, 0] + change * knots[:, 1 + place]
    try:
        moved = Model(with_values(model.equations, {name: model.equations.values[name] + change}))
        pairs = list(zip(model.schedule.windows, moved.schedule.windows))
        other = Run(Integrator(moved), _carried_over(run, moved, [_with_window(old, new, *pair) for pair in pairs]))
    except ProblemError:
        return np.nan
    before, after = ([firing.flags.tolist() for firing in each.events.fired] for each in (run, other))
    if before != after:
        return np.nan
    old, new = _with_pairs(
        old, new, *(np.array([firing.time for firing in each.events.fired]) for each in (run, other))
    )
    outcome, count = moved.outcome(run.totals, 0.0), model.integrands.numel() + model.finals.numel()
    value = multipliers.objectives @ outcome.objectives + multipliers.overall @ outcome.excess
    value += multipliers.totals[:count] @ other.totals[:count]
    if multipliers.masses.any():
        times, phases = (np.interp(part, old, new) for part in (multipliers.times, multipliers.phases))
        points = other.at(times, piece_at(other.edges, Times.toward(times, phases, new[-1]).phases))
        points.constants[:, 0] = phases
        value += (multipliers.masses * moved.compile(moved.path_and_peaks)(*points)[0]).sum()
    return float(value)


def _with_pairs(old: Array, new: Array, own_old: Array, own_new: Array) -> tuple[Array, Array]:
    """A map from old times to new ones, in which these pairs take the place of any at the same time."""
    is_kept = np.abs(old[:, None] - own_old).min(axis=1, initial=np.inf) > _APART * old[-1]
    old, first = np.unique(np.append(old[is_kept], own_old), return_index=True)
    return old, np.append(new[is_kept], own_new)[first]


def _with_window(old: Array, new: Array, window: Window, moved: Window) -> tuple[Array, Array]:
    """A control's own start, stop and periods go first, where they coincide with another jump."""
    periods = np.arange((min(window.stop, old[-1]) - window.start) / window.hold if window.hold else 1)
    own_old, own_new = (np.append(each.start + each.hold * periods, each.stop) for each in (window, moved))
    is_inside = (own_old > _APART * old[-1]) & (own_old < (1 - _APART) * old[-1])
    return _with_pairs(old, new, own_old[is_inside], own_new[is_inside])


def _carried_over(run: Run, moved: Model, maps: list[tuple[Array, Array]]) -> Policy:
    """The run's policy for the moved model, with a map of time for each control."""
    model, policy, end = run.model, run.policy, moved.schedule.horizon
    edges = merged(np.concatenate([[], *(np.interp(policy.edges, *own) for own in maps)]), end)
    values, sizes = np.empty((len(edges) - 1, ORDER, len(maps))), np.abs(run.samples.u).max(axis=0, initial=0)
    for control, (old, new) in enumerate(maps):
        times = np.interp(edges[:-1, None] + np.diff(edges)[:, None] * _NODES, new, old)
        values[..., control] = own = policy.at(times.ravel())[:, control].reshape(times.shape)
        for before, after in ((model.lower, moved.lower), (model.upper, moved.upper)):
            is_on = (np.abs(own - before[control]) <= _ON_BOUND * sizes[control]).any(axis=1)
            values[is_on, :, control] += after[control] - before[control] if is_on.any() else 0
    is_open = moved.schedule.is_open(midpoints(edges))[:, None]
    coefficients = fitted(_NODES, np.where(is_open, values, moved.off))
    return replace(policy, edges=edges, coefficients=coefficients, lower=moved.lower, upper=moved.upper)

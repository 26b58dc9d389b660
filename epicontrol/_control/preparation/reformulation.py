"""The model as the optimiser sees it: with slacks in place of kinks, and with the constraints that flows imply."""

import copy
import itertools
from dataclasses import replace

import casadi as ca
import numpy as np

from epicontrol import _limits as limits
from epicontrol._control.preparation.conditions import with_corners
from epicontrol._control.preparation.levers import followers
from epicontrol._control.preparation.slacks import unused_name, with_slacks
from epicontrol._errors import ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, column, used_by
from epicontrol._model.schedule import midpoints
from epicontrol._problem.equations import Constraint, Equations, Role
from epicontrol._problem.parser import number, reference
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.policy import Policy


def reformulated(equations: Equations, relaxed: bool = False) -> Model:
    """The model with slacks, and with `state >= 0` for each compartment that a flow could drain.

    If `relaxed`, kinks in the dynamics get slacks too.
    """
    model = Model(with_slacks(with_corners(equations), in_dynamics=relaxed))
    _require_sound_peaks(model)
    _require_sound_instants(model)
    positive = _positive_without_slacks(model)
    model = _kept_nonnegative(model, positive)
    model.positive = positive
    return model


def as_solved(equations: Equations, controls: int, limits: int) -> Model:
    """The reformulation with so many controls, and so many path constraints and peaks, as a saved solution has.

    One saved in format 1 may have kept its conditions, and have guarded the compartments that only a slack drains.
    """
    for source, relaxed in itertools.product((with_corners(equations), equations), (False, True)):
        model = Model(with_slacks(source, in_dynamics=relaxed))
        if len(model.controls) == controls:
            for positive in (_positive_without_slacks(model), model.positive):
                if (guarded := _kept_nonnegative(model, positive)).path_and_peaks.numel() == limits:
                    guarded.positive = positive
                    return guarded
    if len((plain := Model(equations)).controls) == controls and plain.path_and_peaks.numel() == limits:
        return plain  # a search over simulations needs neither slacks nor guards
    raise ProblemError("the saved multipliers do not fit the problem; solve it again")


def _positive_without_slacks(model: Model) -> Array:
    """A slack that is tight drains nothing. Guarding against it would leave an empty state no room for a barrier."""
    if not slack_rows(model):
        return model.positive
    idle = copy.copy(model)
    idle.upper = np.where(slacks(model), 0.0, model.upper)
    return idle.positive


def _kept_nonnegative(model: Model, positive: Array) -> Model:
    stated = model.equations.constraints
    implied = {
        unused_name(name, stated): Constraint(reference(name), ">=", number(0), True, f"{name} >= 0", Role.NONNEGATIVE)
        for name, can_drain in zip(model.states, model.compartments & ~positive)
        if can_drain
    }
    return Model(replace(model.equations, constraints=implied | stated)) if implied else model


def _require_sound_peaks(model: Model) -> None:
    # A peak is the least bound on its argument, which the optimiser finds only if nothing gains from a higher one.
    slopes = model.outer_gradient(1.0)[:, model.totals.numel() - model.peaks.numel() :]
    entries = ["the objective"] * model.objectives.numel() + [f"constraints.{name}" for name in model.overall.names]
    for entry, slope, equal in zip(entries, slopes, [False] * model.objectives.numel() + list(model.overall.equal)):
        if (slope < 0).any() or equal and slope.any():
            raise ProblemError(f"{entry}: a peak can be pushed down or capped, but not pushed up or fixed")


def _require_sound_instants(model: Model) -> None:
    """A control that is not held can take any value at one instant, at no cost."""
    schedule, is_timed = model.schedule, np.isfinite(model.schedule.final_times)
    is_read = used_by(column([model.impulses.after, model.finals[np.flatnonzero(is_timed).tolist(), 0]]), model.u)
    for name, window, is_free in zip(model.controls, schedule.windows, is_read & (model.lower < model.upper)):
        if is_free and not window.hold:
            raise ProblemError(
                f"controls.{name}: an event or a value at one time reads it at a single instant, so it needs a `hold`, "
                "such as the time between the events; or use [decisions]"
            )
    if (schedule.final_times[is_timed] > schedule.earliest_end * (1 + limits.TIME_ROUNDING)).any():
        raise ProblemError("horizon: its min must not come before a time at which a value is read")


def slack_rows(model: Model) -> dict[int, int]:
    """For the place of each slack control, that of its path constraint."""
    constraints = model.equations.constraints
    rows = {name: row for row, name in enumerate(model.path.names) if constraints[name].role is Role.SLACK}
    return {place: rows[name] for place, name in enumerate(model.controls) if name in rows}


def slacks(model: Model) -> Array:
    """Which controls are slacks."""
    return np.isin(np.arange(len(model.controls)), list(slack_rows(model)))


def has_unbounded_control(model: Model) -> bool:
    return not np.isfinite(model.upper - model.lower)[~slacks(model)].all()


def true_integrator(model: Model) -> Integrator:
    """An integrator that puts each slack at its tight value, and so simulates the problem as it was written."""
    true = copy.copy(model)
    true.rate, true.integrands = with_tight_slacks(model, [model.rate, model.integrands], model.path.excess)
    true.positive = model.positive & ~followers(model)  # rounding cannot be followed in relative terms
    return Integrator(true)


def with_tight_slacks(model: Model, expressions: list[ca.SX], excess: ca.SX) -> list[ca.SX]:
    """`excess` is that of the path constraints, in the same symbols as the expressions."""
    for place, row in reversed(slack_rows(model).items()):
        slack = model.u[place]
        expressions = ca.substitute(expressions, [slack], [ca.fmax(ca.substitute(excess[row], slack, 0), 0)])
    return expressions


def without_slacks(model: Model, policy: Policy) -> Policy:
    own = ~slacks(model)
    return Policy(policy.edges, policy.coefficients[:, :, own], policy.lower[own], policy.upper[own])


def without_steps(model: Model, policy: Policy) -> Policy:
    """A constant policy without the steps that were fitted for its slacks. They slow a run that ignores them."""
    edges = model.schedule.edges(policy.end)
    return replace(policy, edges=edges, coefficients=policy.at(midpoints(edges))[:, None])

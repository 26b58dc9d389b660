"""Finding the disease-free state."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from epicontrol._analysis.field import Field
from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array


def require_infected(field: Field) -> None:
    if not field.model.infected.any():
        raise ProblemError('the problem does not say which states carry infection; add infected = ["I", ...]')


def disease_free(field: Field) -> Array:
    """Make everyone who is or was infected susceptible again, then let the rest of the model settle."""
    require_infected(field)
    state = _before_infection(field)
    _refuse_imports(field, state)
    moving = ~field.model.infected & ~field.counters
    rates, jacobian = (part[0] for part in field.linearised(state))
    if not np.isfinite(rates).all():
        raise ProblemError("the equations are not a number without infection; look for a division by an infected state")
    speed = np.abs(np.nan_to_num(np.diag(jacobian)))[moving].max(initial=0) or 1 / field.model.schedule.horizon
    for length in 10.0 ** np.arange(2, 13, 2) / speed:
        if _is_at_rest(field, state, moving):
            _refuse_imports(field, state)
            return np.where(np.abs(state) < 1e-13 * field.sizes, 0.0, state)
        course = field.follow(state, np.array([0, length]), moving, rtol=1e-11)
        if course is None or (np.abs(course[-1]) > 1e9 * field.sizes).any():
            break
        state = course[-1]
    restless = field.model.states[np.where(moving, np.abs(field.rates(state)[0]) / field.sizes, -1).argmax()]
    raise ProblemError(
        f"without infection '{restless}' never settles, so there is no disease-free equilibrium; give one as `state`"
    )


def _is_at_rest(field: Field, state: Array, moving: Array) -> bool:
    """Whether each rate is rounding beside the flows that make it up."""
    rates, jacobian = (part[0] for part in field.linearised(state))
    turnover = np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)) @ np.maximum(
        np.abs(state), 1e-3 * field.sizes * moving
    )
    return bool((np.abs(rates) <= 1e-12 * turnover)[moving].all())


def _before_infection(field: Field) -> Array:
    """The initial state with the infected and the recovered given back to the susceptible of their population."""
    infected, x0 = field.model.infected, field.x0
    _, jacobians = field.linearised(np.where(x0 > 0, x0, 1e-6 * field.sizes))
    by_flows = field.model.compartments
    effect = np.nan_to_num(jacobians[0][:, infected])
    susceptible = ~infected & np.where(by_flows, field.links[:, infected].any(axis=1), (effect < 0).any(axis=1))
    reached = np.isfinite(
        dijkstra(field.links & ~susceptible[:, None], indices=np.flatnonzero(infected), min_only=True)
    )
    cleared = infected | ~susceptible & np.where(by_flows, reached, (effect > 0).any(axis=1))
    state, weights = np.where(cleared, 0.0, x0), susceptible * np.maximum(x0, 1e-30 * field.sizes)
    totals = np.array(
        [np.isin(np.arange(len(x0)), members) for members in field.populations if len(members) > 1], float
    )
    if not totals.size:  # a model of derivatives alone: its conserved totals, or its one susceptible class
        totals = field.laws if field.laws.size or susceptible.sum() != 1 else (susceptible | cleared)[None] * 1.0
    # The least change that restores the totals, shared in proportion to the susceptible classes.
    root = np.sqrt(weights)
    return state + root * np.linalg.lstsq(totals * root, totals @ (x0 - state), rcond=None)[0] if totals.size else state


def _refuse_imports(field: Field, state: Array) -> None:
    model = field.model
    if not (field.rates(state)[0][model.infected] > 0).any():
        return
    fluxes, derivatives = (part[0] for part in field.evaluate(model.compile(model.fluxes, model.derivatives), state))
    infected = model.equations.infected
    inflows = [
        f"flows.{part.flow}"
        for part, flux in zip(model.equations.transfers, fluxes)
        if flux > 0 and part.target in infected
    ]
    inflows += [
        f"derivatives.{name}"
        for name, value in zip(model.equations.derivatives, derivatives)
        if value > 0 and name in infected
    ]
    raise ProblemError(
        f"{inflows[0]} imports infection when nobody is infected, so there is no disease-free state and no R0"
    )

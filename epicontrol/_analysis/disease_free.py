"""Finding the disease-free state."""

import numpy as np
from scipy.linalg import null_space

from epicontrol._analysis.classes import Classes
from epicontrol._analysis.field import Field
from epicontrol._analysis.settling import settle
from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array

# A conserved total that is off by less than this share is kept. The weights are known to about a thousandth of it.
_KEPT = 1e-9
# The weight of an empty class, as a share of its size: it receives people only if no other class can.
_EMPTY = 1e-20


class NeverSettles(ProblemError):
    """The model without infection has no equilibrium to go to."""


def require_infected(field: Field) -> None:
    if not field.model.infected.any():
        raise ProblemError('the problem does not say which states carry infection; add infected = ["I", ...]')


def disease_free(field: Field, classes: Classes) -> Array:
    """Make everyone who is or was infected susceptible again, then let the rest of the model settle."""
    field.require_true_laws(~field.model.infected)
    state = _before_infection(field, classes)
    require_finite_rates(field, state)
    _refuse_imports(field, state)
    moving = ~field.model.infected & ~field.counters
    state, is_at_rest = settle(field, state, moving)
    if not is_at_rest:
        restless = field.model.states[np.where(moving, np.abs(field.rates(state)[0]) / field.sizes, -1).argmax()]
        raise NeverSettles(f"without infection '{restless}' never settles, so there is no disease-free equilibrium")
    _refuse_imports(field, state)
    return state


def _before_infection(field: Field, classes: Classes) -> Array:
    """The initial state with the infected and the recovered given back to the classes that they came from."""
    x0, cleared = field.x0, field.model.infected | classes.recovered
    weights = np.maximum(x0, _EMPTY * field.sizes)
    shares = classes.origins * weights[:, None]
    state = np.where(cleared, 0.0, x0) + shares @ (x0 / np.where(shares.any(axis=0), shares.sum(axis=0), np.inf))
    if not field.model.equations.derivatives:
        return state
    # Derivatives may count in different units, or track a total as a state of its own.
    laws = _laws_without(field, field.unused & ~cleared & ~field.links.any(axis=0))
    last_resort = ~cleared if classes.susceptible.any() else ~field.model.infected
    for adjustable in (classes.susceptible & ~cleared, ~cleared, last_resort):
        if (restored := _with_initial_totals(field, laws, state, weights * adjustable)) is not None:
            return restored
    return state


def _laws_without(field: Field, tallies: Array) -> Array:
    """The conserved totals that hold no tally, so that counting cases cannot change the disease-free state."""
    laws = field.laws / (np.abs(field.laws) @ field.sizes)[:, None]
    if not laws[:, tallies].any():
        return laws
    return null_space((laws * field.sizes)[:, tallies].T, rcond=_KEPT).T @ laws


def _with_initial_totals(field: Field, laws: Array, state: Array, weights: Array) -> Array | None:
    """The least change, shared by `weights`, that restores the conserved totals; None if there is none."""
    root = np.sqrt(weights)

    def keeps_totals(x: Array) -> bool:
        return bool((np.abs(laws @ (field.x0 - x)) <= _KEPT).all())

    if keeps_totals(state):
        return state
    restored = state + root * np.linalg.lstsq(laws * root, laws @ (field.x0 - state), rcond=None)[0]
    return restored if keeps_totals(restored) and (restored >= 0)[state >= 0].all() else None


def require_finite_rates(field: Field, state: Array) -> None:
    if not np.isfinite(field.rates(state)[0]).all():
        entries = [name for name, value in _entries(field, state, field.model.states) if not np.isfinite(value)]
        raise ProblemError(
            f"{entries[0] if entries else 'a rate'} is 0/0, or otherwise not a number, when nobody is infected; "
            f"look for a division by an empty group or by an infected state{_empty_groups(field, state)}"
        )


def _empty_groups(field: Field, state: Array) -> str:
    empty = [members for members in field.populations if len(members) > 1 and not state[members].any()]
    return f" (nobody is in {', '.join(field.model.states[place] for place in empty[0])})" if empty else ""


def _refuse_imports(field: Field, state: Array) -> None:
    model = field.model
    if importing := [model.states[place] for place in np.flatnonzero(model.infected & (field.rates(state)[0] > 0))]:
        inflow = next((name for name, value in _entries(field, state, importing) if value > 0), "a flow")
        raise ProblemError(
            f"{inflow} imports infection when nobody is infected, so there is no disease-free state and no R0"
        )


def _entries(field: Field, state: Array, targets: list[str]) -> list[tuple[str, float]]:
    """The name and value of each flow into one of `targets`, and of their derivatives."""
    model, wanted = field.model, set(targets)
    fluxes, derivatives = (part[0] for part in field.evaluate(model.compile(model.fluxes, model.derivatives), state))
    flows = [
        (f"flows.{part.flow}", flux) for part, flux in zip(model.equations.transfers, fluxes) if part.target in wanted
    ]
    return flows + [
        (f"derivatives.{name}", value)
        for name, value in zip(model.equations.derivatives, derivatives)
        if name in wanted
    ]

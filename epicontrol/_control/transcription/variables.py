"""The variables of the collocation program, scaled, and the quantities that are linear in them."""

import numpy as np

from epicontrol._control.preparation.system import System
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Mesh, Shape, control_basis
from epicontrol._control.transcription.program import Linear, Program
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import Schedule

_UNDERSHOOT = 0.05  # of a state's size: room for a crude mesh to go below zero
_REACHED = 0.99  # of that room: an interior-point method stops a little short of a bound
_MOST_GROWTH = 5  # in the logarithm of a chain, above an initial guess's highest


def declare_states(
    program: Program, system: System, guess: Iterate, has_event: Array, radius: float
) -> tuple[Linear, Linear]:
    """The coordinates at [interval, point, state], and at [interval, state] just before each interval.

    Neighbouring intervals share a variable, unless an event lies between them. Each logarithm stays within `radius`
    of its guess.
    """
    degree, initial = guess.mesh.degree, system.coordinates.of(system.model.x0[system.kept])
    values = np.vstack([initial, guess.coordinates[:, 1:].reshape(-1, len(initial)), guess.coordinates[has_event, 0]])
    lower, upper = (np.tile(bound, (len(values), 1)) for bound in _safeguard_bounds(system, guess))
    logarithms = [chain.members[0] for chain in system.coordinates.chains]
    for bound, side in ((lower, -radius), (upper, radius)):
        bound[:, logarithms] = np.clip(values[:, logarithms] + side, lower[:, logarithms], upper[:, logarithms])
    lower[0] = upper[0] = initial
    chain = np.arange(len(guess.mesh))[:, None] * degree + np.arange(degree + 1)
    variables = program.variables(values, lower, upper)[..., None]
    places, before = variables[chain], variables[chain[:, 0]]
    places[has_event, 0] = variables[chain[-1, -1] + 1 :]
    return Linear(places, np.ones(places.shape)), Linear(before, np.ones(before.shape))


def _safeguard_bounds(system: System, guess: Iterate) -> tuple[Array, Array]:
    """Bounds that no true solution touches. They keep early Newton steps out of regions with no way back."""
    lower = np.where(system.positive, np.where(system.nonnegative, 0.0, -_UNDERSHOOT), -np.inf)
    upper = np.full(len(lower), np.inf)
    for (logarithm, *shares), weights, offset in system.coordinates.chains:
        lower[logarithm] = np.log((1 - _UNDERSHOOT) * offset) if offset else -np.inf
        upper[shares] = (1 + _UNDERSHOOT) / weights[1:]
        if guess.multipliers is None:
            upper[logarithm] = max(guess.coordinates[..., logarithm].max(), 0) + _MOST_GROWTH
    # A state that reaches its bound may truly go negative, so the bound is dropped.
    return np.where(reaches_safeguard(guess) & (lower == -_UNDERSHOOT), -np.inf, lower), upper


def reaches_safeguard(iterate: Iterate) -> Array:
    return iterate.coordinates.min(axis=(0, 1)) < -_REACHED * _UNDERSHOOT


def declare_controls(program: Program, model: Model, guess: Iterate) -> Linear:
    """The controls at [interval, point, control]."""
    mesh, rule = guess.mesh, guess.mesh.rule
    places = np.zeros((len(mesh), mesh.degree + 1, len(model.controls), mesh.degree), int)
    weights = np.zeros(places.shape)
    for control, size in enumerate(guess.control_sizes):
        low, high, off = model.lower[control], model.upper[control], model.off[control]
        for shape in np.unique(mesh.shapes[:, control]):
            chosen = np.flatnonzero(mesh.shapes[:, control] == shape)
            basis = control_basis(shape, rule)
            values = guess.controls[chosen, :, control] @ np.linalg.pinv(basis[1:]).T
            owner = np.arange(len(chosen))
            if shape == Shape.HELD:
                periods = model.schedule.windows[control].period(mesh.middles[chosen])
                _, first, owner = np.unique(periods, return_index=True, return_inverse=True)
                values = values[first]
            bounds = {Shape.OFF: (off, off), Shape.LOWER: (low, low), Shape.UPPER: (high, high)}.get(shape, (low, high))
            own = program.variables(values / size, bounds[0] / size, bounds[1] / size)
            places[chosen, :, control, : basis.shape[1]] = own[owner, None]
            weights[chosen, :, control, : basis.shape[1]] = size * basis
    return Linear(places, weights)


def declare_timing(program: Program, schedule: Schedule, mesh: Mesh) -> Linear:
    """The time and the interval's length at [interval, point, 0 and 1], as they follow from the knots."""
    end = mesh.edges[-1]
    lower, upper = mesh.knot_bounds(schedule)
    times = mesh.edges[mesh.knots]
    knots = program.variables(times / end, lower / end, upper / end)
    arc = np.searchsorted(mesh.knots, np.arange(len(mesh)), side="right") - 1
    span = np.diff(times)[arc, None]
    along = (mesh.times(mesh.rule.points) - times[arc, None]) / span
    share = np.broadcast_to(mesh.lengths[:, None] / span, along.shape)
    weights = end * np.stack([np.stack([1 - along, along], -1), np.stack([-share, share], -1)], -2)
    return Linear(np.broadcast_to(np.stack([knots[arc], knots[arc + 1]], -1)[:, None, None], weights.shape), weights)

"""What each state is to the infection: susceptible, recovered or neither. Read from the Jacobian, not the text."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from epicontrol._analysis.probe import Probe
from epicontrol._analysis.sparse import reached
from epicontrol._model.pointwise import Array

# A derivative this small beside its row, or a difference this small beside its terms, is rounding.
_ROUNDING = 1e-11
# The share infected in a second look, for when the initial cases are too few to show beside births and deaths.
_PREVALENCE = 0.1
# A gain that shrinks by _SHRUNK when its target shrinks by _NEARLY_EMPTY is growth of the target, not a transfer.
_NEARLY_EMPTY, _SHRUNK = 1e-9, 1e-6


@dataclass(frozen=True)
class Classes:
    """Masks over the states."""

    susceptible: Array
    """Uninfected states that infection draws from."""
    promoting: Array
    """Other uninfected states that may take part in infection: they speed up an infected state, or it depletes them."""
    recovered: Array
    """Uninfected states whose members have been infected, whether or not they can be again."""
    origins: Array
    """[origin, state]: whether the members of an infected or recovered state can have started in the origin."""
    unclear: Array
    """States taken as never infected although recovery leads to them, from a class to which nobody returns."""


def classify(probe: Probe) -> Classes:
    field, infected = probe.field, probe.model.infected
    promotes, susceptibility, is_depleted = _exposure(probe)
    susceptible = ~infected & ((susceptibility > 0) | field.links[:, infected].any(axis=1))
    moves = _moves(probe, susceptible, promotes)
    local = moves & ~_travel(moves, infected, susceptible)
    naive = _naive(moves, local, infected, susceptible, susceptibility, probe.model.x0 > 0)
    ever_infected = reached(moves & ~naive, infected)
    promoting = (promotes.any(axis=1) | is_depleted) & ~susceptible
    after_infection = reached(moves, infected)
    unclear = naive & after_infection & reached(moves, naive & ~after_infection & (probe.model.x0 > 0))
    origins = _origins(moves, local, naive, ever_infected)
    return Classes(susceptible, promoting, ever_infected & ~infected, origins, unclear)


def _travel(moves: Array, infected: Array, susceptible: Array) -> Array:
    """The moves there and back between like states, as between patches. They are no stage of the infection."""
    alike = moves & (infected[:, None] == infected) & (susceptible[:, None] == susceptible)
    _, cycles = connected_components(csr_array(alike), connection="strong")
    return alike & (cycles[:, None] == cycles)


def _origins(moves: Array, local: Array, naive: Array, ever_infected: Array) -> Array:
    origins = np.zeros(moves.shape, bool)
    # Travel may be closed, so it counts only for the states that have no origin without it.
    for ways in (local, moves):
        distances = dijkstra(csr_array(ways & ever_infected), indices=np.flatnonzero(naive))
        origins[naive] |= np.isfinite(distances) & ~origins.any(axis=0)
    # Those in a state that nobody enters still belong to their population.
    _, populations = connected_components(csr_array(moves), directed=False)
    origins |= naive[:, None] & (populations[:, None] == populations) & ~origins.any(axis=0)
    return origins & ever_infected


class _Exposure(NamedTuple):
    promotes: Array
    """[uninfected, infected]: whether one raises the other's rate."""
    susceptibility: Array
    """The loss per head to infection, of the states that promote it."""
    is_depleted: Array
    """Whether an uninfected state loses more per head when there is infection."""


def _exposure(probe: Probe) -> _Exposure:
    infected, sizes = probe.model.infected, probe.field.sizes
    promotes, losses = np.zeros((len(sizes),) * 2, bool), np.zeros(len(sizes))
    # Nearly empty classes come first: a full one also dilutes the infected in I / N, which hides its own risk.
    for uninfected in (_NEARLY_EMPTY * probe.uninfected, probe.uninfected):
        without = np.diag(probe.jacobian(uninfected))
        for levels in (probe.x, _PREVALENCE * sizes):
            x = np.where(infected, levels, uninfected)
            jacobian = probe.jacobian(x)
            promotes |= _gains(jacobian, np.where(infected, 0, x)) & infected
            loss = without - np.diag(jacobian)
            losses = np.where((losses == 0) & ~infected & (loss > _ROUNDING * np.abs(without)), loss, losses)
    return _Exposure(promotes, losses * promotes.any(axis=1), losses > 0)


def _gains(jacobian: Array, x: Array) -> Array:
    """[source, target]: whether the target's rate rises with the source."""
    effects = jacobian * np.abs(x)
    return (effects > _ROUNDING * np.abs(effects).max(axis=1, keepdims=True)).T & ~np.eye(len(x), dtype=bool)


def _moves(probe: Probe, susceptible: Array, promotes: Array) -> Array:
    """[source, target]: whether members of one state pass into another. Flows say so; derivatives only imply it."""
    model = probe.model
    implied = np.isin(model.states, list(model.equations.derivatives))
    if not implied.any():
        return probe.field.links
    among_uninfected = _gains(probe.jacobian(probe.uninfected), probe.x) & ~model.infected
    moves = np.where(susceptible[:, None], promotes | among_uninfected, _transitions(probe, susceptible))
    return probe.field.links | moves & (implied | implied[:, None])


def _transitions(probe: Probe, susceptible: Array) -> Array:
    """The moves that go on when nobody is susceptible, such as onset and recovery."""
    infected, x = probe.model.infected, probe.x * ~susceptible
    jacobian, emptied = probe.jacobian(x), probe.jacobian(np.where(infected, x, _NEARLY_EMPTY * x))
    gains = jacobian.T * (_gains(jacobian, x) & (emptied > _SHRUNK * jacobian).T)
    if not susceptible.any():
        return gains > 0  # infection out of N - I goes on here, and hides what the infected lose
    return _within_losses(gains, np.abs(np.diag(jacobian)), infected, probe.field.unused)


def _within_losses(gains: Array, losses: Array, infected: Array, unused: Array) -> Array:
    """The gains that their source pays for. Shedding, births and tallies add more than it loses."""
    most = (1 + _ROUNDING) * losses[:, None]
    gains = gains * (gains <= most)
    # A tally of cases repeats the moves into states that matter.
    into_used = gains[:, ~unused].sum(axis=1, keepdims=True)
    gains = gains * ~(unused & (np.abs(gains - into_used) <= _ROUNDING * gains) & (gains + into_used > most))
    # What is shed, unlike a host, moves on to no uninfected class.
    is_reservoir = infected & ~reached(gains.T > 0, ~infected)
    gains = gains * ~(is_reservoir & (gains.sum(axis=1, keepdims=True) > most))
    return (gains > 0) & ~(unused & (gains + gains[:, ~unused].sum(axis=1, keepdims=True) > most))


def _naive(
    moves: Array, local: Array, infected: Array, susceptible: Array, susceptibility: Array, is_occupied: Array
) -> Array:
    """The susceptible classes that are not there only as a result of infection.

    Recovery may lead back to where infection began, as in SIS. That class is told from a partly immune one by being
    occupied at the start, and more susceptible than any other class that leads to it. Each patch has its own.
    """
    naive = susceptible & ~reached(moves, infected)
    susceptibility = susceptibility * (naive | is_occupied)
    for ways in (moves, local):
        _, cycles = connected_components(csr_array(ways), connection="strong")
        for cycle in np.intersect1d(cycles[infected], cycles[susceptible]):
            members = cycles == cycle
            upstream = reached(ways.T, members) & (naive | members)
            naive |= members & susceptible & (susceptibility >= (1 - _ROUNDING) * susceptibility[upstream].max())
    # Classes that are entered from a naive one without infection, such as the vaccinated, are naive too.
    after_infection = reached(moves & ~naive, infected)
    return naive | susceptible & ~after_infection

"""The coordinates in which the optimiser sees the states.

A seed of one in a billion, or prevalence held down for months, must be followed in relative terms, because
its errors grow with it. So each chain of transmission becomes the logarithm of its total, and the share of
each member but one. The logarithm is nearly linear in time, and the shares stay of order one even where a
member starts from zero or a control cuts it off. Every other state is divided by its size.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from epicontrol._control.preparation.scales import Scales
from epicontrol._model.pointwise import Array, column

# A logarithm cannot follow a total to zero, so each gets an inflow this small, relative to its size.
_FLOOR = 1e-60
_STARTS_SMALL = 0.2  # of its size: without `infected`, a state that starts below this may carry infection
_WIDE_RANGE = 0.1  # of its highest value: a state that is ever lower may span decades under a better policy
_DEPLETED = 0.01  # of its highest value: a coarse mesh takes a state that falls so low below zero
_SAMPLES = 8  # of each run, at which the links between the states are read
_SLOWEST_EXIT = 10  # per horizon; added to every rate of leaving, so that all slow members count alike
_SHORT_LIVED = 10  # a member that is left this many times faster than the slowest counts for less in the total
_FIRST_IMPORTS = 0.002  # of the horizon: what an empty chain gathers in this time sets its offset
_OFFSET = 0.1  # of that amount


class Chain(NamedTuple):
    members: Array  # the slowest first
    weights: Array  # in the total. A short-lived member counts for little, or it would make the total stiff
    offset: float  # added to the first member, if the chain starts empty and so has no logarithm


def chains_of_transmission(scales: Scales, kept: Array) -> list[Chain]:
    """The sets of states that infect one another, as places among the `kept` states."""
    model, sizes = scales.model, scales.uncontrolled_states
    # Where the problem does not say, the infected are taken to be the states that start small and grow.
    small = model.infected if model.infected.any() else model.x0 <= _STARTS_SMALL * sizes
    candidates = np.flatnonzero(((small | _multiplying(scales, ~small)) & scales.positive)[kept])
    if not candidates.size:
        return []
    links, exits = _links_and_exits(scales, kept[candidates].tolist())
    count, labels = connected_components(links, connection="strong")
    order = np.argsort(exits, kind="stable")
    groups = [order[labels[order] == label] for label in range(count)]
    return [
        Chain(candidates[group], np.minimum(_SHORT_LIVED * exits[group[0]] / exits[group], 1), offset)
        for group in groups
        if (offset := _offset(scales, kept[candidates[group]], len(group) > 1 or links[group[0], group[0]])) is not None
    ]


def depleted(scales: Scales, kept: Array, chains: list[Chain]) -> list[Chain]:
    """The other states that fall by decades, as target cells do, each as a chain of its own."""
    is_chosen = (_ranges_widely(scales, _DEPLETED) & scales.positive & ~scales.model.impulses.is_set)[kept]
    for chain in chains:
        is_chosen[chain.members] = False
    return [Chain(np.array([place]), np.ones(1), 0.0) for place in np.flatnonzero(is_chosen)]


def _ranges_widely(scales: Scales, share: float) -> Array:
    lowest = np.min([run.samples.x.min(axis=0) for run in scales.runs], axis=0)
    highest = np.max([run.sizes for run in scales.runs], axis=0)
    return np.asarray((scales.model.x0 > 0) & (lowest < share * highest))


def _multiplying(scales: Scales, chosen: Array) -> Array:
    """Those of these states that multiply by themselves, as cells do, and range widely in the scan."""
    found = chosen & ~scales.model.compartments & _ranges_widely(scales, _WIDE_RANGE)
    if found.any():
        found[found] = np.diag(_links_and_exits(scales, np.flatnonzero(found).tolist())[0])
    return found


def _links_and_exits(scales: Scales, chosen: list[int]) -> tuple[Array, Array]:
    """[target, source]: whether one of these states feeds another when all are empty; and how fast each is left."""
    model = scales.model
    jacobian = ca.jacobian(model.without_delays(model.rate)[chosen], model.x[chosen])
    rows, columns = map(np.array, jacobian.sparsity().get_triplet())
    t, x, u, constants = (
        np.vstack([part[:: max(len(part) // _SAMPLES, 1)] for part in parts])
        for parts in zip(*(run.samples for run in scales.runs))
    )
    x[:, chosen] = 0
    links, exits = np.zeros((len(chosen),) * 2, bool), np.zeros(len(chosen))
    if rows.size:
        slopes = np.nan_to_num(model.compile(column(jacobian.nonzeros()))(t, x, u, constants)[0], posinf=0, neginf=0)
        links[rows, columns] = (slopes > 0).any(axis=0)
        exits[rows[rows == columns]] = np.median(np.abs(slopes[:, rows == columns]), axis=0)
    return links, exits + _SLOWEST_EXIT / model.schedule.horizon


def _offset(scales: Scales, members: Array, can_grow: bool) -> float | None:
    """Zero for a seeded chain, a little less than the first imports for an empty one; None to leave it be."""
    if scales.model.x0[members].any():
        return 0.0
    run = scales.runs[0]
    total = (run.samples.x[:, members] / scales.uncontrolled_states[members]).sum(axis=1)
    if not can_grow or not total.any():
        return None
    soon = np.searchsorted(run.times, run.times[(total > 0).argmax()] + _FIRST_IMPORTS * run.policy.end)
    return _OFFSET * total[: soon + 1].max()


class Coordinates:
    """Within a chain, the first member's place holds the logarithm and the others' places their shares."""

    def __init__(self, sizes: Array, chains: list[Chain]) -> None:
        self.sizes, self.chains = sizes, chains
        self.symbols = ca.SX.sym("y", len(sizes))
        scaled = ca.SX(self.symbols)
        for members, weights, offset in chains:
            first, *others = members.tolist()
            total, shares = ca.exp(scaled[first]), scaled[others, 0]
            scaled[members.tolist()] = total * column([1 - ca.dot(ca.DM(weights[1:]), shares), shares])
            scaled[first] -= offset
        self.states = scaled * ca.DM(sizes)

    def of(self, states: Array) -> Array:
        """The coordinates of states given along the last axis."""
        values = states / self.sizes
        for members, weights, offset in self.chains:
            values[..., members[0]] += offset
            total = np.maximum(values[..., members] @ weights, _FLOOR)[..., None]
            values[..., members] /= total
            values[..., members[:1]] = np.log(total)
        return values

    def after(self, states: ca.SX, is_changed: Array) -> ca.SX:
        """The coordinates once some of the states have jumped to these expressions."""
        scaled, found = states / ca.DM(self.sizes), ca.SX(self.symbols)
        found[np.flatnonzero(is_changed).tolist(), 0] = scaled[np.flatnonzero(is_changed).tolist(), 0]
        for members, weights, offset in self.chains:
            if is_changed[members].any():
                own = scaled[members.tolist()]
                total = ca.fmax(ca.dot(ca.DM(weights), own) + offset, _FLOOR)
                found[members.tolist()] = column([ca.log(total), own[1:, 0] / total])
        return found

    def rates(self, state_rates: ca.SX, horizon: float) -> ca.SX:
        rates = state_rates / ca.DM(self.sizes)
        for members, weights, _ in self.chains:
            first, *others = members.tolist()
            inverse = ca.exp(-self.symbols[first])
            growth = ca.dot(ca.DM(weights), rates[members.tolist()]) * inverse
            shares = rates[others, 0] * inverse - self.symbols[others, 0] * growth
            rates[members.tolist()] = column([growth + _FLOOR / horizon * inverse, shares])
        return rates

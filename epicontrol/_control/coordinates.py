"""The coordinates in which the optimiser sees the states.

A seed of one in a billion, or prevalence held down for months, must be followed in relative terms, because
its errors grow with it. So each chain of transmission becomes the logarithm of its total, and the share of
each member but one. The logarithm is nearly linear in time, and the shares stay of order one even where a
member starts from zero or a control cuts it off. Every other state is divided by its size.
"""

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from epicontrol._control.survey import Survey
from epicontrol._model.pointwise import Array, column

# A logarithm cannot follow a total to zero, so each gets an inflow this small, relative to its size.
_FLOOR = 1e-60


def chains_of_transmission(survey: Survey, kept: Array) -> list[Array]:
    """The sets of states that infect one another, as places among the `kept` states."""
    model, sizes = survey.model, survey.natural_sizes
    small = model.infected if model.infected.any() else model.x0 <= 0.2 * sizes
    candidates = np.flatnonzero((small & model.positive)[kept])
    if not candidates.size:
        return []
    chosen = kept[candidates].tolist()
    jacobian = ca.jacobian(model.rate[chosen], model.x[chosen])
    rows, columns = map(np.array, jacobian.sparsity().get_triplet())
    points = [
        np.vstack([part[:: max(len(part) // 8, 1)] for part in parts])
        for parts in zip(*(run.samples for run in survey.runs))
    ]
    points[1][:, chosen] = 0
    links = np.zeros((len(chosen),) * 2, bool)
    if rows.size:
        links[rows, columns] = (model.compile(column(jacobian.nonzeros()))(*points)[0] > 0).any(axis=0)
    count, labels = connected_components(links, connection="strong")
    chains = [candidates[labels == label] for label in range(count)]
    return [chain for chain in chains if model.x0[kept[chain]].any()]


class Coordinates:
    """Within a chain, the first member's place holds the logarithm and the others' places their shares."""

    def __init__(self, sizes: Array, chains: list[Array]) -> None:
        self.sizes, self.chains = sizes, chains
        self.symbols = ca.SX.sym("y", len(sizes))
        scaled = ca.vertsplit(self.symbols)
        for first, *others in chains:
            total = ca.exp(scaled[first])
            scaled[first] = total * (1 - sum(scaled[place] for place in others))
            for place in others:
                scaled[place] = total * scaled[place]
        self.states = column(scaled) * ca.DM(sizes)

    def of(self, states: Array) -> Array:
        """The coordinates of states given along the last axis."""
        values = states / self.sizes
        for chain in self.chains:
            total = np.maximum(values[..., chain].sum(axis=-1, keepdims=True), _FLOOR)
            values[..., chain] /= total
            values[..., chain[:1]] = np.log(total)
        return values

    def rates(self, state_rates: ca.SX, horizon: float) -> ca.SX:
        rates = ca.vertsplit(state_rates / ca.DM(self.sizes))
        for first, *others in self.chains:
            inverse = ca.exp(-self.symbols[int(first)])
            growth = (rates[first] + sum(rates[place] for place in others)) * inverse
            rates[first] = growth + _FLOOR / horizon * inverse
            for place in others:
                rates[place] = rates[place] * inverse - self.symbols[int(place)] * growth
        return column(rates)

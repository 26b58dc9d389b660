"""Where each slot lies across its layer: a linear program that keeps edges straight, as in Gansner's dot."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from epicontrol._diagram.layers import Lane, Layers, Slot

# The price of each point by which a step of an edge is out of line.
_SHORT, _LONG, _BETWEEN_LANES = 4.0, 1.0, 8.0
_CENTRING = 0.05  # only breaks ties: it puts a box midway between its branches
_CLEARANCE = 9.0  # between slots; a lane's own text is much nearer to it


def aligned(layers: Layers, reaches: Mapping[Slot, tuple[float, float]]) -> dict[Slot, float]:
    """`reaches` is the room that a slot needs to either side. The result starts from 0, with that room."""
    columns = {slot: place for place, slot in enumerate(reaches)}
    wishes = list(_wishes(layers))
    pairs = [pair for layer in layers.slots for pair in pairwise(layer)]
    # Each wish has one more variable, which is at least its absolute value.
    matrix = sparse.lil_array((2 * len(wishes) + len(pairs) + 1, len(columns) + len(wishes)))
    limits = np.zeros(matrix.shape[0])
    for place, (_, slot, others) in enumerate(wishes):
        for row, sign in ((2 * place, 1), (2 * place + 1, -1)):
            matrix[row, columns[slot]], matrix[row, len(columns) + place] = sign, -1
            for other in others:
                matrix[row, columns[other]] = -sign / len(others)
    for row, (first, second) in enumerate(pairs, start=2 * len(wishes)):
        matrix[row, columns[first]], matrix[row, columns[second]] = 1, -1
        limits[row] = -(reaches[first][1] + _CLEARANCE + reaches[second][0])
    prices = [0.0] * len(columns) + [price for price, _, _ in wishes]
    found = linprog(prices, A_ub=matrix.tocsr(), b_ub=limits, method="highs-ds").x
    start = min(found[place] - reaches[slot][0] for slot, place in columns.items())
    return {slot: round(float(found[place] - start), 3) for slot, place in columns.items()}


def _wishes(layers: Layers) -> Iterator[tuple[float, Slot, list[Slot]]]:
    """Each is the price of a slot's distance from the mean of some others."""
    for chain in layers.chains:
        price = _SHORT if len(chain) == 3 else _LONG
        # An edge bends at the end where it has more company.
        yield price * (1 + 1 / len(layers.after[chain[0]])), chain[0], [chain[1]]
        yield price * (1 + 1 / len(layers.before[chain[-1]])), chain[-1], [chain[-2]]
        yield from ((_BETWEEN_LANES, first, [second]) for first, second in pairwise(chain[1:-1]))
    for side in (layers.before, layers.after):
        for slot, others in side.items():
            if not isinstance(slot, Lane) and len(others) > 1:
                yield _CENTRING, slot, others

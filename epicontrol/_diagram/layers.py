"""The layers of a drawing after Sugiyama: break cycles, rank the boxes, and order each layer for few crossings.

Boxes take the even layers. An arrow has a lane in each layer that it passes, so it has at least one, for its text.
"""

from collections.abc import Iterable, Mapping, Sequence
from graphlib import TopologicalSorter
from itertools import combinations, pairwise
from statistics import fmean
from typing import NamedTuple

Edge = tuple[str, str]

_SWEEPS = 8  # the order seldom improves after four


class Lane(NamedTuple):
    edge: int
    layer: int


Slot = str | Lane  # a box goes by its name
Neighbours = Mapping[Slot, list[Slot]]


class Layers(NamedTuple):
    slots: list[list[Slot]]
    chains: list[list[Slot]]  # of each edge, from its lower layer to its higher, whichever way it points
    before: Neighbours
    after: Neighbours


def populations(boxes: Iterable[str], edges: Iterable[Edge]) -> list[list[str]]:
    """The sets of boxes that edges join, in the order given."""
    homes = {box: box for box in boxes}
    for source, target in edges:
        homes = {box: homes[source] if home == homes[target] else home for box, home in homes.items()}
    return [[box for box in homes if homes[box] == home] for home in dict.fromkeys(homes.values())]


def layered(boxes: Sequence[str], edges: Sequence[Edge], infected: set[str]) -> Layers:
    ranks = _ranks(boxes, edges, infected)
    chains: list[list[Slot]] = []
    slots: list[list[Slot]] = [[] for _ in range(2 * max(ranks.values()) + 1)]
    for box in boxes:
        slots[2 * ranks[box]].append(box)
    # Arrows that point back come last, which puts them below their opposites.
    for place, edge in sorted(enumerate(edges), key=lambda each: ranks[each[1][0]] > ranks[each[1][1]]):
        for layer in range(2 * min(map(ranks.__getitem__, edge)) + 1, 2 * max(map(ranks.__getitem__, edge))):
            slots[layer].append(Lane(place, layer))
    for place, edge in enumerate(edges):
        low, high = sorted(edge, key=ranks.__getitem__)
        chains.append([low, *(Lane(place, layer) for layer in range(2 * ranks[low] + 1, 2 * ranks[high])), high])
    before, after = ({slot: list[Slot]() for layer in slots for slot in layer} for _ in range(2))
    for first, second in (pair for chain in chains for pair in pairwise(chain)):
        after[first].append(second)
        before[second].append(first)
    return Layers(_ordered(slots, before, after), chains, before, after)


def _ranks(boxes: Sequence[str], edges: Sequence[Edge], infected: set[str]) -> dict[str, int]:
    """Follow the course of infection first, so that the edges that close a cycle are those of waning and relapse."""
    earlier: dict[str, list[str]] = {}

    def visit(path: list[str]) -> None:
        earlier[path[-1]] = []
        targets = [target for source, target in edges if source == path[-1]]
        for target in sorted(targets, key=lambda box: (box not in infected, boxes.index(box))):
            if target not in earlier:
                visit([*path, target])
            first, second = (target, path[-1]) if target in path else (path[-1], target)
            earlier[second].append(first)

    for box in sorted(boxes, key=infected.__contains__):
        if box not in earlier:
            visit([box])
    order, ranks = list(TopologicalSorter(earlier).static_order()), dict[str, int]()
    for box in order:
        ranks[box] = max((ranks[other] + 1 for other in earlier[box]), default=0)
    for box in reversed(order):  # shorten the edges of a box that more of them leave than enter
        later = [ranks[other] for other in order for first in earlier[other] if first == box]
        if len(later) > len(earlier[box]):
            ranks[box] = min(later) - 1
    used = sorted(set(ranks.values()))
    return {box: used.index(rank) for box, rank in ranks.items()}


def _ordered(slots: list[list[Slot]], before: Neighbours, after: Neighbours) -> list[list[Slot]]:
    """Sweep to and fro, sorting each layer by the mean place of its neighbours, and keep the best order."""
    places = {slot: place for layer in slots for place, slot in enumerate(layer)}
    tried = []
    for sweep in range(_SWEEPS):
        neighbours = after if sweep % 2 else before
        for layer in slots[:: -1 if sweep % 2 else 1]:
            means = {slot: fmean([places[other] for other in neighbours[slot]] or [places[slot]]) for slot in layer}
            layer.sort(key=means.__getitem__)
            places |= {slot: place for place, slot in enumerate(layer)}
        for layer in slots:
            _exchange(layer, places, (before, after), on_ties=sweep % 4 > 1)
        count = sum(_crossings(*pair, places, (after,)) for layer in slots for pair in combinations(layer, 2))
        tried.append((count, [list(layer) for layer in slots]))
        if not count:
            break
    return min(tried, key=lambda each: each[0])[1]


def _exchange(layer: list[Slot], places: dict[Slot, int], sides: tuple[Neighbours, ...], on_ties: bool) -> None:
    """Swap adjacent slots where that saves crossings. A swap that saves none may open the way to one that does."""
    for place in range(len(layer) - 1):
        first, second = layer[place : place + 2]
        now, swapped = _crossings(first, second, places, sides), _crossings(second, first, places, sides)
        if swapped < now or (on_ties and swapped == now > 0):
            layer[place : place + 2] = second, first
            places[second], places[first] = place, place + 1


def _crossings(first: Slot, second: Slot, places: Mapping[Slot, int], sides: tuple[Neighbours, ...]) -> int:
    return sum(places[one] > places[other] for side in sides for one in side[first] for other in side[second])

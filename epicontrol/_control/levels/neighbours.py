"""The sequences that are a small change away from one. They may break the rules of the controls."""

import numpy as np

from epicontrol._control.levels.ladders import Ladder, Ladders
from epicontrol._model.pointwise import Array

_SHIFTS = (-2, -1, 1, 2)  # in periods


def _single_changes(ladders: Ladders, sequence: Array) -> tuple[Array, Array, Array]:
    """The slot, the new level and the time of each."""
    found = [
        (ladder.slots.start + period, level, ladder.edges[period])
        for ladder in ladders
        for period, own in enumerate(sequence[ladder.slots])
        for level in range(len(ladder.levels))
        if level != own
    ]
    slots, levels, times = np.reshape(found, (-1, 3)).T
    return slots.astype(int), levels.astype(np.int8), times


def _stays(own: Array) -> Array:
    """The first period of each stay, and the number of periods."""
    return np.concatenate([[0], np.flatnonzero(np.diff(own)) + 1, [len(own)]])


def _with(sequence: Array, ladder: Ladder, variants: list[Array]) -> Array:
    found = np.tile(sequence, (len(variants), 1))
    found[:, ladder.slots] = np.reshape(variants, (len(variants), ladder.periods))
    return found


def _shifted(own: Array, edges: Array, moves: Array) -> Array:
    """With the switches moved by so many periods. A stay that is overrun is dropped."""
    moved = np.maximum.accumulate((edges[1:-1] + moves).clip(0, len(own)))
    return np.repeat(own[edges[:-1]], np.diff(moved, prepend=0, append=len(own)))


def _filled(own: Array, first: int, last: int, level: int) -> Array:
    return np.concatenate([own[:first], np.full(last - first, level, own.dtype), own[last:]])


def near(ladders: Ladders, sequence: Array) -> Array:
    """One period or one stay at another level; a shift of one switch, of one stay, or of all switches from one on."""
    slots, levels, _ = _single_changes(ladders, sequence)
    singles = np.tile(sequence, (len(slots), 1))
    singles[np.arange(len(slots)), slots] = levels
    found = [singles]
    for ladder in (ladder for ladder in ladders if ladder.periods):
        edges = _stays(own := sequence[ladder.slots])
        order = np.arange(len(edges) - 2)
        groups = [(order >= first) & (order < first + count) for first in order for count in (1, 2, len(order))]
        variants = [_shifted(own, edges, shift * group) for group in groups for shift in _SHIFTS]
        variants += [
            _filled(own, *stay, level) for stay in zip(edges, edges[1:]) for level in range(len(ladder.levels))
        ]
        found.append(_with(sequence, ladder, variants))
    return np.vstack(found)


def pairs(ladders: Ladders, sequence: Array, most: int) -> tuple[Array, bool]:
    """Changes of two periods, and whether these are all. If there are more than `most`, the closest in time."""
    slots, levels, times = _single_changes(ladders, sequence)
    order = np.argsort(times, kind="stable")
    reach = len(slots) if len(slots) * (len(slots) - 1) <= 2 * most else max(most // len(slots), 1)
    first, gap = np.nonzero(np.add.outer(np.arange(len(slots)), np.arange(1, reach + 1)) < len(slots))
    found = np.tile(sequence, (len(first), 1))
    for chosen in (order[first], order[first + gap + 1]):
        found[np.arange(len(found)), slots[chosen]] = levels[chosen]
    return found, reach == len(slots)


def stretches(ladders: Ladders, sequence: Array, most: int) -> Array:
    """A stretch of periods at one level, or moved by a period; at most so many, spread evenly.

    Under `dwell` or `max_changes`, few changes of single periods are allowed.
    """
    found, share = [sequence[None]], max(most // len(ladders.places), 1)
    for ladder in (ladder for ladder in ladders if ladder.periods):
        own, count = sequence[ladder.slots], len(ladder.levels)
        spans = np.column_stack(np.triu_indices(ladder.periods + 1, 2))
        spans = spans[:: len(spans) * (count + 2) // share + 1]
        variants = [_filled(own, first, last, level) for first, last in spans for level in range(count)]
        variants += [
            np.concatenate([own[:first], np.roll(own[first:last], shift), own[last:]])
            for first, last in spans
            for shift in (-1, 1)
        ]
        found.append(_with(sequence, ladder, variants))
    return np.vstack(found)


def combined(sequence: Array, changed: Array) -> Array:
    """With the first of these changes, with the first two, and so on, passing over those that overlap."""
    found = [sequence]
    for other in changed:
        differs = other != sequence
        if (found[-1] == sequence)[differs].all():
            found.append(np.where(differs, other, found[-1]))
    return np.array(found)

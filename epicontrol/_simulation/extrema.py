"""What a curve does between its samples, which are taken to be evenly spaced within each piece."""

import numpy as np

from epicontrol._model.pointwise import Array

_MOST_MAXIMA = 64  # local maxima of the samples that are looked at closely
_BRIEF = 0.1  # of the run: an integrator's step is shorter than this
_NOISE = 1e-9  # of a curve's size: a smaller excursion is the integrator's own error
_MOST_EXCURSIONS = 1000  # of one curve; more are chatter


def likely_maxima(values: Array, pieces: Array) -> Array:
    """The highest sample, and the local maxima beside which the curve bends enough to rise above it."""
    is_inner = pieces[:-2] == pieces[2:]
    bends = np.pad(np.abs(np.diff(values, 2)) * is_inner, 2)
    reach = values + np.maximum(bends[:-2], np.maximum(bends[1:-1], bends[2:])) / 4
    rises, is_same_piece = np.diff(values), pieces[:-1] == pieces[1:]
    is_top = np.append(True, (rises >= 0) | ~is_same_piece) & np.append((rises <= 0) | ~is_same_piece, True)
    found = np.flatnonzero(is_top & (reach > values.max()))
    return np.append(found[np.argsort(-reach[found], kind="stable")][:_MOST_MAXIMA], values.argmax())


def vertices(times: Array, values: Array, pieces: Array) -> tuple[Array, Array]:
    """The samples, with each local maximum moved to the top of the parabola through it."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    bend = 2 * here - before - after
    is_top = (here >= before) & (here >= after) & (bend > 0) & (pieces[:-2] == pieces[2:])
    steps = np.divide(after - before, 2 * bend, out=np.zeros(len(here)), where=is_top)
    return times + np.pad(steps * np.diff(times)[1:], 1), values + np.pad(steps * (after - before) / 4, 1)


def brief_excursions(times: Array, values: Array, pieces: Array) -> Array:
    """A time within each short stretch during which the curve is above zero, even if no sample is."""
    tops, heights = vertices(times, values, pieces)
    borders = np.flatnonzero(np.diff(heights > 0, prepend=False, append=False))
    found = [
        tops[first + heights[first:last].argmax()]
        for first, last in zip(borders[::2], borders[1::2])
        if times[last - 1] - times[first] < _BRIEF * times[-1]
        and pieces[max(first - 1, 0)] == pieces[min(last, len(pieces) - 1)]  # else an edge lies within it already
        and heights[first:last].max() > _NOISE * np.abs(values).max()
    ]
    return np.array(found[:_MOST_EXCURSIONS])

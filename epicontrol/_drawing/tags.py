"""Short texts beside points, placed so that they cover no other text, point or line."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from epicontrol._drawing.style import GREY
from epicontrol._model.pointwise import Array

# Lengths are in points.
_FONT = 9
_LETTER = 0.65 * _FONT  # the width of a digit
_MARKER, _GAP = 4, 1.5  # half a marker, and the room kept around a text
_DISTANCES = (11, 22, 34, 46, 58)  # beyond the first, a line leads to the point
_ANGLES = np.radians([135, 315, 45, 225, 90, 180, 270, 0, 157, 337, 112, 292, 67, 247, 22, 202])
_ALONG = 50  # places on each stretch of a line; across a whole panel they are closer than a text is high
_OFFSETS = [length * np.array([np.cos(a), np.sin(a)]) for length, a in itertools.product(_DISTANCES, _ANGLES)]


def tag_points(ax: Axes, points: Array, texts: Sequence[str]) -> None:
    """Tag the first of `points`, one for each text. Call it last, since it needs the final size of the axes."""
    figure = ax.figure.figure  # the whole one, where the axes are in a subfigure
    figure.draw_without_rendering()
    scale = 72 / figure.dpi
    places, (low, high) = ax.transData.transform(points) * scale, ax.bbox.get_points() * scale
    corners = [ax.transData.transform(np.asarray(line.get_xydata())) * scale for line in ax.lines]
    centres = np.vstack([places, *(np.linspace(own[:-1], own[1:], _ALONG).reshape(-1, 2) for own in corners)])
    halves = np.zeros_like(centres)
    halves[: len(places)] = _MARKER
    for point, place, text in zip(points, places, texts):
        half = np.array([len(text) * _LETTER, _FONT]) / 2 + _GAP
        is_crowded = (np.linalg.norm(places - place, axis=1) < 2 * _DISTANCES[0]).sum() > 1
        for offset in _OFFSETS[len(_ANGLES) * is_crowded :]:
            centre = place + offset
            is_inside = (centre - half > low).all() and (centre + half < high).all()
            if is_inside and (np.abs(centres - centre) > halves + half).any(axis=1).all():
                _write(ax, text, point, offset)
                centres, halves = np.vstack([centres, centre]), np.vstack([halves, half])
                break


def _write(ax: Axes, text: str, point: Array, offset: Array) -> None:
    line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
    tag = ax.annotate(
        text,
        tuple(point),
        tuple(offset),
        textcoords="offset points",
        fontsize=_FONT,
        ha="center",
        va="center",
        bbox={"color": "white", "alpha": 0.8, "pad": 0.5},
        arrowprops=line if np.linalg.norm(offset) > _DISTANCES[0] + _GAP else None,
    )
    tag.set_in_layout(False)

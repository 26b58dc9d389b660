"""Bands and their key as a Matplotlib figure, whose data coordinates are points."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon, Rectangle
from matplotlib.path import Path

from epicontrol._diagram.captions import Chart
from epicontrol._diagram.layout import HEAD, Band, Point
from epicontrol._diagram.text import Block
from epicontrol._drawing.style import COLOURS, GREY

_INK, _WORDS, _ACCENT, _INFECTED, _BAND = "#1a1a1a", "#404040", COLOURS[0], "#f9d9c4", "#f4f4f4"
# Width and dashes tell the kinds apart in grey too.
_STROKES: dict[str, dict[str, Any]] = {
    "flow": {"edgecolor": _INK, "linewidth": 0.8},
    "controlled": {"edgecolor": _ACCENT, "linewidth": 2.0},
    "influence": {"edgecolor": GREY, "linewidth": 0.7, "linestyle": (0, (4, 3))},
}
_MARGIN = 7.0  # round a band, and between two
_SAMPLE, _SAMPLE_GAP, _KEY_GAP = 20.0, 6.0, 4.0
_POINTS_PER_INCH = 72


def draw(chart: Chart, bands: list[Band], is_upright: bool) -> Figure:
    across = 0 if is_upright else 1
    frames = np.array([band.size for band in bands]) + 2 * _MARGIN
    frames[:, 1 - across] = frames[:, 1 - across].max()
    corners = np.zeros_like(frames)
    corners[1:, across] = np.cumsum(frames[:-1, across] + _MARGIN)
    right, bottom = corners[-1] + frames[-1]
    key_width = max((text.width for _, text in chart.key), default=0) + _SAMPLE + _SAMPLE_GAP + 2 * _MARGIN
    width = max(right, key_width)
    ax = _page(width, bottom + 2 * _MARGIN + sum(text.height + _KEY_GAP for _, text in chart.key))
    for band, corner, frame in zip(bands, corners + [(width - right) / 2, 0], frames):
        if len(bands) > 1:
            ax.add_artist(Rectangle(corner, *frame, facecolor=_BAND, linewidth=0, zorder=0))
        _band(ax, chart, band, corner + (frame - band.size) / 2)
    _key(ax, chart, bottom + 1.5 * _MARGIN)
    return ax.figure  # type: ignore[return-value]


def _page(width: float, height: float) -> Axes:
    figure = plt.figure(figsize=(width / _POINTS_PER_INCH, height / _POINTS_PER_INCH), layout="none")
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0), xticks=[], yticks=[])
    ax.set_axis_off()
    return ax


def _band(ax: Axes, chart: Chart, band: Band, corner: np.ndarray) -> None:
    for name, centre in band.centres.items():
        _box(ax, corner + centre, band.box_size, chart.boxes[name].is_infected, f"box {name}")
        _centred(ax, chart.boxes[name].text, corner + centre, f"box {name}")
    for arrow, points, centre in band.routes:
        name = f"{arrow.kind} {arrow.source or ''}>{arrow.target or ''}"
        _arrow(ax, corner + points, arrow.kind, name)
        _centred(ax, arrow.text, corner + centre, name)


def _key(ax: Axes, chart: Chart, top: float) -> None:
    for kind, text in chart.key:
        middle = top + text.spans[0][2] - 2.5  # of the small letters in the first line
        if kind == "infected":
            _box(ax, np.array([_MARGIN + _SAMPLE / 2, middle]), (_SAMPLE, 8), True, "key")
        elif kind:
            _arrow(ax, np.linspace((_MARGIN, middle), (_MARGIN + _SAMPLE, middle), 4), kind, "key")
        _text(ax, text, _MARGIN + _SAMPLE + _SAMPLE_GAP, top, "key")
        top += text.height + _KEY_GAP


def _box(ax: Axes, centre: np.ndarray, size: Point, is_infected: bool, name: str) -> None:
    fill, (x, y) = _INFECTED if is_infected else "white", centre - np.divide(size, 2)
    style = "round,pad=0,rounding_size=3"
    ax.add_artist(FancyBboxPatch((x, y), *size, style, facecolor=fill, edgecolor=_INK, linewidth=0.8, label=name))


def _arrow(ax: Axes, points: np.ndarray, kind: str, name: str) -> None:
    """Its last curve is straight, and longer than the head."""
    stroke, tip = _STROKES[kind], points[-1]
    direction = (tip - points[-4]) / np.linalg.norm(tip - points[-4])
    base, wing = tip - HEAD * direction, (1.7 + 0.7 * stroke["linewidth"]) * direction[::-1] * (1, -1)
    shaft = np.vstack([points[:-3], np.linspace(points[-4], base + direction / 2, 4)[1:]])
    path = Path(shaft, [Path.MOVETO] + [Path.CURVE4] * (len(shaft) - 1))
    ax.add_artist(PathPatch(path, fill=False, label=name, snap=False, **stroke))
    ax.add_artist(Polygon([tip, base + wing, base - wing], facecolor=stroke["edgecolor"], linewidth=0, label=name))


def _centred(ax: Axes, text: Block, centre: np.ndarray, name: str) -> None:
    _text(ax, text, centre[0] - text.width / 2, centre[1] - text.height / 2, name)


def _text(ax: Axes, text: Block, left: float, top: float, name: str) -> None:
    for span, x, y in text.spans:
        colour = _ACCENT if span.is_controlled else _INK if span.is_formula else _WORDS
        # Words are never parsed, so a user's dollar signs and backslashes stay as they are.
        style = {"fontproperties": span.font, "parse_math": span.is_formula, "usetex": False}
        ax.text(left + x, top + y, span.text, color=colour, label=name, **style)  # type: ignore[arg-type]

"""What all figures share: colours, panels, labels and file formats."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epicontrol._simulation.trajectory import NO_CONTROL

# Okabe and Ito's palette, with a dash pattern each so that print in grey works too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (2, 1)), (0, (8, 2)))
GREY = "#666666"

# The characters that fit along the side of a small panel, and along a figure of one panel.
SIDE, _LONG_SIDE = 28, 52
_WIDER = 8  # how many more fit below a panel
_MOST_LINES = 4  # of one label; more would leave no room for the panel
_LEGEND_LETTERS = 14  # per inch
_HANDLE = 7  # the room that an entry of a legend takes beside its text, in characters


def literal(text: object) -> str:
    """A user's text, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: str, width: int, indent: str = "") -> str:
    """As `literal`, in lines of this width."""
    return literal(textwrap.fill(text, width, subsequent_indent=indent, max_lines=_MOST_LINES, placeholder=" …"))


def time_label(time_unit: str) -> str:
    return f"time ({time_unit})" if time_unit else "time"


def line_style(place: int, label: str = "") -> dict[str, Any]:
    if label == NO_CONTROL:
        return {"color": GREY, "linestyle": ":", "linewidth": 1.4, "zorder": 1.5}
    return {"color": COLOURS[place % len(COLOURS)], "linestyle": DASHES[place % len(DASHES)], "linewidth": 1.6}


def dressed(ax: Axes, x: str, y: str, width: int = SIDE) -> Axes:
    """Label a panel. The labels may be users' text."""
    ax.set_xlabel(wrapped(x, width + _WIDER))
    ax.set_ylabel(wrapped(y, width))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 6))
    return ax


def one_panel(ax: Axes | None, x: str, y: str, size: tuple[float, float] = (6.2, 4.3)) -> Axes:
    return dressed(ax or plt.figure(figsize=size, layout="constrained").add_subplot(), x, y, _LONG_SIDE)


def panels(count: int, figure: Figure | None, title: str = "") -> tuple[Figure, list[Axes]]:
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    width = max(3.5 * columns, 5.5)
    figure = figure or plt.figure(figsize=(width, 2.5 * rows + 0.9), layout="constrained")
    if title:
        figure.suptitle(literal(textwrap.fill(title, int(11 * width))), fontsize=11)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def shared_legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    place: Any = "outside lower center" if figure.get_constrained_layout() else "lower center"
    fitting = int(figure.get_figwidth() * _LEGEND_LETTERS / (max(map(len, labels)) + _HANDLE))
    figure.legend(
        handles, list(map(literal, labels)), loc=place, ncols=max(min(len(labels), 5, fitting), 1), frameon=False
    )


def figure_of(drawn: Figure | Axes) -> Figure:
    return drawn if isinstance(drawn, Figure) else drawn.figure  # type: ignore[return-value]


def save_figure(drawn: Figure | Axes, stem: Path) -> None:
    """Write PNG, PDF and SVG, and close the figure."""
    figure = figure_of(drawn)
    # Journals refuse Matplotlib's default Type 3 fonts.
    with plt.rc_context({"pdf.fonttype": 42}):
        for extension in ("png", "pdf", "svg"):
            figure.savefig(stem.with_name(f"{stem.name}.{extension}"), dpi=200)
    plt.close(figure)

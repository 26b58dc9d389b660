"""Bar charts of global sensitivity."""

import textwrap

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epicontrol._drawing.style import COLOURS, dressed, literal
from epicontrol._model.pointwise import Array

_MOST_BARS = 30  # more do not fit a page
_LABEL_WIDTH = 38  # characters in a line
_PALE = "#C8C8C8"


def draw_sensitivity(table: pd.DataFrame, outcome: str, ax: Axes | None) -> Axes:
    """`table` has the columns of PRCC or of Sobol indices, and is indexed by what to call each parameter."""
    is_prcc = "prcc" in table
    shown = table.sort_values("prcc" if is_prcc else "total", key=abs, ascending=False, kind="stable")[:_MOST_BARS]
    labels = [literal(textwrap.fill(name, _LABEL_WIDTH)) for name in shown.index]
    row = max(0.3 if is_prcc else 0.42, 0.19 * max(label.count("\n") + 1 for label in labels))
    ax = ax or plt.figure(figsize=(6.6, 1.3 + row * len(shown)), layout="constrained").add_subplot()
    caption = f"partial rank correlation with {outcome}" if is_prcc else f"share of the variance of {outcome}"
    dressed(ax, caption, "")
    (_draw_prcc if is_prcc else _draw_sobol)(ax, shown)
    ax.set_yticks(range(len(shown)), labels)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.grid(visible=False, axis="y")
    ax.set_axisbelow(True)
    if len(shown) < len(table):
        ax.set_ylabel(f"the {len(shown)} strongest of {len(table)} parameters")
    return ax


def _draw_prcc(ax: Axes, table: pd.DataFrame) -> None:
    """A coefficient whose interval holds zero is grey."""
    places = np.arange(len(table))
    colours = np.select([table["low"] > 0, table["high"] < 0], [COLOURS[1], COLOURS[0]], _PALE)
    ax.barh(places, table["prcc"], 0.65, color=colours)
    _draw_intervals(ax, places, table["low"], table["high"])
    ax.set_xlim(-1.02, 1.02)
    ax.set_xticks(np.linspace(-1, 1, 5))


def _draw_sobol(ax: Axes, table: pd.DataFrame) -> None:
    kinds = [
        ("first", "alone (first order)", COLOURS[0], -0.19),
        ("total", "with interactions (total)", COLOURS[4], 0.19),
    ]
    for kind, label, colour, offset in kinds:
        places = np.arange(len(table)) + offset
        ax.barh(places, table[kind], 0.36, color=colour, label=label)
        _draw_intervals(ax, places, table[f"{kind}_low"], table[f"{kind}_high"])
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, columnspacing=1, handlelength=1)


def _draw_intervals(ax: Axes, places: Array, low: pd.Series, high: pd.Series) -> None:
    # From its own middle, since a bootstrap interval need not hold the estimate.
    ax.errorbar((low + high) / 2, places, xerr=(high - low) / 2, fmt="none", color="black", linewidth=0.9, capsize=2)

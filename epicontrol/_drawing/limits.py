"""The limits that constraints set, on the panels of their quantities."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from epicontrol._drawing.constraints import Limit, Limited
from epicontrol._drawing.style import line_style, wrapped
from epicontrol._model.pointwise import Array
from epicontrol._problem.parser import Node
from epicontrol._simulation.trajectory import NO_CONTROL

Marks = dict[str, Line2D]  # the entries of a legend

_MOST_PANELS = 6  # beside those of the states and controls; more would be too small to read
_REACH = 0.3  # of the curves' range: a limit that is kept by more than this would squash them
_LEAST_RANGE = 0.01  # of their size, for a curve that rests on its limit throughout
_MARGIN = 0.06  # of the range, around all that is shown
_TITLE_WIDTH, _MOST_DESCRIBED = 36, 2
_WORDS = {"<=": "at most", ">=": "at least", "==": "exactly"}
# Broad and pale, so that a curve which follows its limit stays visible. A target points to its allowed side.
_LINE: dict[str, Any] = {"linewidth": 4.5, "alpha": 0.3, "solid_capstyle": "butt", "zorder": 1.2}
_POINT: dict[str, Any] = {"linestyle": "none", "markersize": 7, "fillstyle": "none", "clip_on": False, "zorder": 4}
_MARKERS = {"<=": "v", ">=": "^", "==": "o"}


def needing_panels(quantities: Mapping[str | Node, Limited], drawn: Collection[str]) -> list[Limited]:
    """Those that are not among the names `drawn`, and that come near a limit."""
    return [
        quantity
        for key, quantity in quantities.items()
        if key not in drawn and any(_within_sight(quantity, limit).size for limit in quantity.limits)
    ][:_MOST_PANELS]


def draw_limits(ax: Axes, quantity: Limited | None) -> Marks:
    """Add the limits that matter to the panel that shows `quantity`, and give their entries for the legend."""
    shown = [limit for limit in quantity.limits if _within_sight(quantity, limit).size] if quantity else []
    if not quantity or not shown:
        return {}
    levels = np.concatenate([ax.dataLim.intervaly, *(_within_sight(quantity, limit) for limit in shown)])
    low, high = levels.min(), levels.max()
    if high - low < _LEAST_RANGE * abs(high):  # or the axis would magnify the solver's rounding
        low, high = min(low, 0), max(high, 0)
    entries = dict(_draw_limit(ax, limit) for limit in shown)
    margin = _MARGIN * (high - low or 1)
    ax.set_ylim(low - margin, high + margin)
    texts = map(_described, shown) if len(shown) <= _MOST_DESCRIBED else [", ".join(each.name for each in shown)]
    ax.set_title("\n".join(wrapped(text, _TITLE_WIDTH) for text in texts), fontsize=9)
    return entries


def _within_sight(quantity: Limited, limit: Limit) -> Array:
    """The values of a limit that are near the curves, or that a run breaks."""
    values = np.concatenate(list(quantity.curves.values()))
    values = values[np.isfinite(values)]
    if not values.size:
        return values
    reach = _REACH * max(np.ptp(values), _LEAST_RANGE * np.abs(values).max())
    bounds = np.concatenate(list(limit.bounds.values()))
    # A limit beyond the curves on their forbidden side is broken, and shown however far off it is.
    low = values.min() - reach if limit.relation == ">=" else -np.inf
    high = values.max() + reach if limit.relation == "<=" else np.inf
    return bounds[(low <= bounds) & (bounds <= high) & np.isfinite(bounds)]


def _draw_limit(ax: Axes, limit: Limit) -> tuple[str, Line2D]:
    """Once in black if the runs share it, and else in the colour of each."""
    first = next(iter(limit.bounds.values()))
    is_shared = all(_is_same(first, bound) for bound in limit.bounds.values())
    style = _POINT | {"marker": _MARKERS[limit.relation]} if len(first) == 1 else _LINE
    if is_shared:
        ax.plot(max(limit.bounds.values(), key=lambda bound: bound.index[-1]), color="black", **style)
    for place, (label, bound) in enumerate({} if is_shared else limit.bounds.items()):
        others = (own for name, own in limit.bounds.items() if not name.endswith(NO_CONTROL))
        if not label.endswith(NO_CONTROL) or not any(_is_same(bound, own) for own in others):
            ax.plot(bound, color=line_style(place, label)["color"], **style)
    kind = f"target ({_WORDS[limit.relation]})" if len(first) == 1 else "limit"
    return kind + ", in each run's colour" * (not is_shared), Line2D([], [], color="black", **style)


def _is_same(one: pd.Series, other: pd.Series) -> bool:
    """Each run has its own times, so they are compared at those they share."""
    one, other = one.align(other, join="inner")
    return bool(len(one)) and np.allclose(one, other, atol=0)


def _described(limit: Limit) -> str:
    values = np.concatenate(list(limit.bounds.values()))
    if np.allclose(values, values[0], atol=0):
        return f"{limit.name}: {_WORDS[limit.relation]} {values[0]:.6g}"
    return f"{limit.name}: " + {"<=": "upper limit", ">=": "lower limit", "==": "required value"}[limit.relation]

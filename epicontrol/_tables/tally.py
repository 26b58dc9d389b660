"""The option `per`: count the rows, or add up their values, by day, week or month."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError
from epicontrol._tables.clock import DAY, Clock, date_of, tick
from epicontrol._tables.periods import period_around

PERIODS = ("day", "week", "month")

_NEARLY_ALL = 0.8
_LEAST_TIMES = 5  # a row may equal the sum of the others by chance at fewer


def tallied(
    clock: Clock, values: pd.DataFrame, lines: list[int], per: str, levels: Collection[str], totals: Collection[str]
) -> tuple[Clock, pd.DataFrame, list[int]]:
    """A row for each period from the first to the last, with the first line that went into it.

    Counts add up, and are zero where there is no row. `levels` and running `totals` add up only over the rows of
    one time, and of a running total the period's last is kept.
    """
    ticks = np.array(clock.ticks)
    edges = _edges(clock, per, ticks.min(), ticks.max())
    by_time = _sums(values, ticks)
    period = np.searchsorted(edges, by_time.index, side="right") - 1
    if per != "day" and levels and len(set(period)) < len(period):
        raise ProblemError(
            f"`per` would add up '{next(iter(levels))}' over a {per}, but it is not observed as a count of new events"
        )
    table = _sums(by_time, period)
    table[list(totals)] = by_time[list(totals)].groupby(period).last()
    every = pd.RangeIndex(len(edges) - 1)
    counts = [name for name in values if name not in (*levels, *totals)]
    table = table.reindex(every)
    table.loc[every.difference(period), counts] = 0.0
    first_lines = pd.Series(lines).groupby(np.searchsorted(edges, ticks, side="right") - 1).min()
    kind = clock.kind if per == "day" or clock.kind == "number" else per
    return replace(clock, kind=kind, ticks=edges[:-1]), table, first_lines.reindex(every).ffill().astype(int).tolist()


def usual_rows(ticks: list[float]) -> int | None:
    """How many rows a table has for nearly every time. A list of cases has as many as there were, and gives None."""
    rows = pd.Series(ticks).value_counts()
    return int(rows.max()) if (rows == rows.max()).mean() >= _NEARLY_ALL else None


def includes_total(ticks: list[float], values: pd.DataFrame) -> bool:
    """Whether at nearly every time one row is the sum of several others."""
    groups = values.groupby(np.array(ticks))
    is_telling = (values > 0).groupby(np.array(ticks)).sum() > 2
    is_total = is_telling & np.isclose(2 * groups.max(), groups.sum())
    return bool(((is_total.sum() >= _NEARLY_ALL * is_telling.sum()) & (is_total.sum() >= _LEAST_TIMES)).any())


def _sums(values: pd.DataFrame, keys: np.ndarray) -> pd.DataFrame:
    """A sum with a part missing is missing."""
    return values.groupby(keys).sum().mask(values.isna().groupby(keys).any())


def _edges(clock: Clock, per: str, first: float, last: float) -> list[float]:
    """Where each period begins, and the last one ends."""
    if clock.kind == "number":
        if clock.unit(per) != 1 or any(moment % 1 for moment in clock.ticks):
            raise ProblemError(f"`per` is '{per}', but the column '{clock.title}' holds neither dates nor whole {per}s")
        limits.require_at_most(last - first, limits.ENTRIES, f"{per}s")
        return np.arange(first, last + 2).tolist()
    if clock.is_periodic and clock.kind != per:
        raise ProblemError(f"`per` is '{per}', but the times in '{clock.title}' are {clock.kind}s")
    limits.require_at_most(
        (last - first) / DAY, limits.ENTRIES, f"days from {clock.shown(first)} to {clock.shown(last)}"
    )
    edges = [tick(period_around(date_of(first), per, clock.calendar)[0])]
    while edges[-1] <= last:
        edges.append(tick(period_around(date_of(edges[-1]), per, clock.calendar)[1]))
    return edges


def incomplete(before: Clock, after: Clock) -> list[int]:
    """The weeks or months for which a table with the same rows every day lacks some days."""
    days = np.unique(np.array(before.ticks) // DAY * DAY)
    if before.kind != "date" or not after.is_periodic or len(days) < 2:
        return []
    have = np.bincount(np.searchsorted(after.ticks, days, side="right") - 1, minlength=len(after.ticks))
    need = [(after.end(begin) - begin) / DAY for begin in after.ticks]
    return np.flatnonzero(have < need).tolist() if np.median(np.diff(days)) == DAY else []

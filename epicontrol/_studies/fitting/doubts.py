"""Warnings for counts that may cover other intervals than the time since the row before."""

import numpy as np
import pandas as pd

from epicontrol._tables.clock import date_of
from epicontrol._tables.time_columns import names_beginnings
from epicontrol._tables.timeline import Timeline

_REGULAR = 0.8  # of the steps: if so many are equal, a longer one is more likely a lost row than a longer report
_STEP_DIGITS = 6
_LEAST_ROWS = 4  # fewer show no pattern


def doubtful_intervals(found: Timeline, names: list[str]) -> list[str]:
    """`names` are the columns that hold new events."""
    if not names or found.clock.is_periodic or len(found.lines) < _LEAST_ROWS:
        return []
    return _gaps(found) + _blanks(found, names) + _beginnings(found)


def _gaps(found: Timeline) -> list[str]:
    steps = pd.Series(np.diff(found.clock.ticks)).round(_STEP_DIGITS)
    usual = steps.mode()[0]
    long = np.flatnonzero(steps >= 2 * usual) + 1
    if not long.size or (steps == usual).mean() < _REGULAR:
        return []
    return [
        f"{found.table.line(found.lines[long[0]])} follows a gap in the times ({len(long)} in all), and its count was "
        "taken to cover the whole gap; if a report is lacking there, add a row with an empty count"
    ]


def _blanks(found: Timeline, names: list[str]) -> list[str]:
    """As in a daily table that gives a total on every seventh day."""
    spacings = {name: np.diff(np.flatnonzero(found.values[name].notna())) for name in names}
    return [
        f"'{name}' has a value only every {np.median(own):g} rows, and each was taken to cover one row's time; if "
        "they cover the time in between, remove the empty rows"
        for name, own in spacings.items()
        if len(own) >= _LEAST_ROWS and (own == np.median(own)).mean() >= _REGULAR and np.median(own) > 1
    ]


def _beginnings(found: Timeline) -> list[str]:
    clock = found.clock
    if clock.kind != "date" or not (names_beginnings(clock.title) or all(date_of(at).day == 1 for at in clock.ticks)):
        return []
    return [
        f"the dates in '{clock.title}' look like the beginnings of periods, but each count was taken to end at its "
        "date; if it begins there, label the rows as weeks or months, such as 2020-W14 or Apr 2020, or by their ends"
    ]

"""From a table in any layout to values by time, for a series or a fit."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from epicontrol._errors import ProblemError, located, unknown
from epicontrol._tables import cells
from epicontrol._tables.clock import Clock, read_clock
from epicontrol._tables.order import check_repeats
from epicontrol._tables.periods import CALENDARS
from epicontrol._tables.table import Table
from epicontrol._tables.tally import PERIODS, includes_total, incomplete, tallied, usual_rows
from epicontrol._tables.time_columns import dated_columns, distinct, time_columns
from epicontrol._tables.wide import times_across, turned

COUNT = "count"
_COUNT_TITLE = re.compile(r"anzahl.*|n|cases|newcases|casecount|counts|freq|frequency|weight|f(ä|ae)lle")
_SUMMED_TWICE = (
    "one row of each time is the sum of the others, and `per` added it to them; keep either with the option `where`"
)


class Timing(NamedTuple):
    """The options that concern time."""

    time: Sequence[str] = ()
    start: object = None
    weeks: str | None = None
    per: str | None = None


@dataclass
class Timeline:
    table: Table
    clock: Clock
    values: pd.DataFrame  # a row for each of the clock's ticks
    lines: list[int]
    is_line_list: bool = False
    left_out: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def leave_out(self, what: str, count: int) -> None:
        if count:
            self.left_out[what] = self.left_out.get(what, 0) + int(count)

    def keep(self, rows: Sequence[int] | np.ndarray) -> None:
        self.clock = replace(self.clock, ticks=[self.clock.ticks[at] for at in rows])
        self.values, self.lines = self.values.iloc[rows].reset_index(drop=True), [self.lines[at] for at in rows]

    def instant(self, option: str, given: object, at_end: bool = False) -> float:
        with located(f"{self.table.origin}: `{option}`"):
            return self.clock.instant(given, at_end)

    def unit(self, time_unit: str) -> float:
        with located(self.table.origin):
            return self.clock.unit(time_unit)

    def cautions(self) -> list[str]:
        return [f"{self.table.origin}: {message}" for message in dict.fromkeys([*self.clock.warnings, *self.warnings])]


def read_timeline(
    table: Table,
    names: Sequence[str],
    timing: Timing,
    levels: Collection[str] = (),
    totals: Collection[str] = (),
    pools: bool = False,
    most: int | None = None,
) -> Timeline:
    """The columns `names` in the order of time; with no name, the table's only one.

    `levels` and running `totals` are those that `per` may not add up over time. With `pools`, a time may repeat.
    A column may have `most` values.
    """
    if timing.weeks not in (None, *CALENDARS) or timing.per not in (None, *PERIODS):
        raise ProblemError("`weeks` is 'iso' or 'mmwr', and `per` is 'day', 'week' or 'month'")
    table, columns, notes = _upright(table, names, timing)
    names = names or [COUNT if timing.per else table.header[_only_values(table, columns)]]
    counts_rows = bool(timing.per) and not table.has(COUNT) and COUNT in names
    places = {name: _column(table, name, columns) for name in names if not (counts_rows and name == COUNT)}
    for place in places.values() if most and not timing.per else ():
        table.require_at_most(most or 0, "times", place)
    clock = read_clock(table, columns, timing.start, timing.weeks, may_lack=bool(timing.per))
    values = pd.DataFrame(
        {name: table.numbers(places[name]) if name in places else 1.0 for name in names}, index=range(len(table.rows))
    )
    found = Timeline(table, clock, values, [row.line for row in table.rows], counts_rows, notes=notes)
    found.leave_out("rows not selected", len(table.unselected) + table.skipped)
    if not timing.time:
        found.warnings += _other_dates(table, columns)
    if timing.per:
        found.warnings += _uncounted(table) if counts_rows else []
        _tally(found, timing.per, [name for name in levels if name in places], totals)
    else:
        found.warnings += check_repeats(table, clock, values, [*columns, *places.values()], pools)
        _sort(found)
    return found


def _upright(table: Table, names: Sequence[str], timing: Timing) -> tuple[Table, list[int], list[str]]:
    """The table with a header and a row for each time, the columns of its time, and notes on what that took."""
    if across := times_across(table, names):
        table, notes = turned(table, across, names or [COUNT], adds=bool(timing.per))
        return table, [0], ["The times run across the columns.", *notes]
    if table.top.line and cells.is_value(table.header[time_columns(table, ())[0]]):
        table = table.without_header()
    return table, time_columns(table, timing.time), ["The file has no header."] * table.is_bare


def _only_values(table: Table, columns: list[int]) -> int:
    """The one column, apart from the time, that holds numbers."""
    words = [place for place in table.named_columns() if not any(map(cells.readings, table.texts(place)))]
    return table.only_other(*columns, *(words if len({*columns, *words}) < len(table.named_columns()) else ()))


def _column(table: Table, name: str, clock: list[int]) -> int:
    if not table.has(name) and table.is_bare:
        raise table.error(f"there is no header to name '{name}'; the columns are called {', '.join(table.header)}")
    if not table.has(name):
        times = table.texts(clock[0])
        hint = f". If each row is one case, the option `per` counts them into a column '{COUNT}'"
        raise table.error(
            f"{unknown('column', name, filter(None, table.header))}{hint * (len(set(times)) < len(times))}"
        )
    if table.column(name) in clock:
        raise table.error("no column of times or dates was found; name it with the option `time`")
    return table.column(name)


def _other_dates(table: Table, columns: list[int]) -> list[str]:
    """Onset and report are different clocks, whereas a week's first and last day are the same."""
    dated, times = dated_columns(table), table.texts(columns[0])
    pairs = {place: len({*zip(table.texts(place), times)}) for place in dated if place != columns[0]}
    rivals = [place for place in pairs if pairs[place] > min(distinct(table, place), distinct(table, columns[0]))]
    if columns[0] not in dated or not rivals or len(set(times)) == len(times):
        return []
    own, other = table.header[columns[0]], table.header[rivals[0]]
    return [f"the time was taken from '{own}', but '{other}' holds dates too; choose with the option `time`"]


def _uncounted(table: Table) -> list[str]:
    titles = [title for title in table.header if _COUNT_TITLE.fullmatch(cells.folded(title))]
    return [
        f"each row was counted as one case; if '{title}' holds their number, read that column" for title in titles[:1]
    ]


def _sort(found: Timeline) -> None:
    """Rows of one time that fill different columns become one."""
    ticks = pd.Series(found.clock.ticks)
    if ticks.duplicated().any() and (found.values.groupby(ticks).count() <= 1).all(axis=None):
        found.values = found.values.groupby(ticks).transform("first")
        ticks = ticks.drop_duplicates()
    found.keep(ticks.sort_values(kind="stable").index.to_numpy())


def _tally(found: Timeline, per: str, levels: Collection[str], totals: Collection[str]) -> None:
    timed = [at for at, moment in enumerate(found.clock.ticks) if not math.isnan(moment)]
    if not timed:
        raise found.table.error(f"the column '{found.clock.title}' holds no times")
    found.leave_out("rows without a time", len(found.lines) - len(timed))
    found.keep(timed)
    before, usual = found.clock, None if found.is_line_list else usual_rows(found.clock.ticks)
    found.warnings += [_SUMMED_TWICE] * includes_total(before.ticks, found.values)
    if usual:
        rows = pd.Series(before.ticks).map(pd.Series(before.ticks).value_counts())
        found.values.loc[(rows < usual).to_numpy()] = math.nan
    with located(found.table.origin):
        found.clock, found.values, found.lines = tallied(before, found.values, found.lines, per, levels, totals)
    found.notes.append(f"In all {len(timed):,} rows were added up by {per}, to {before.shown(max(before.ticks))}.")
    found.is_line_list |= not usual and not totals and not levels
    if usual:
        _without_lacking_periods(found, before, per, totals)


def _without_lacking_periods(found: Timeline, before: Clock, per: str, totals: Collection[str]) -> None:
    """In a table, unlike in a list of cases, a time with no row is unknown and not zero."""
    if short := incomplete(before, found.clock):
        counts = [name for name in found.values if name not in totals]
        found.values.loc[short, counts] = math.nan
        found.values.loc[short[-1:] if short[-1] == len(found.lines) - 1 else [], list(totals)] = math.nan
        found.notes.append(f"Days are lacking in {len(short)} of the {per}s, whose counts are missing.")
    present = np.unique(np.searchsorted(found.clock.ticks, before.ticks, side="right") - 1)
    if absent := len(found.lines) - len(present):
        found.notes.append(f"There is no row for {absent:,} of the {per}s, which are not taken as zeros.")
    found.keep(present)

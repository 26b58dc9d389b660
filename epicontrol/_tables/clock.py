"""From the cells of the time columns to instants, and from those to the model's time."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache
from typing import Any

from epicontrol._errors import ProblemError, located
from epicontrol._tables import cells, dates, periods
from epicontrol._tables.periods import Period
from epicontrol._tables.table import Table
from epicontrol._tables.time_columns import filled, names_beginnings, names_dates, period_named, unit_named

DAY = 86400.0
_SECONDS = {"hour": 3600.0, "day": DAY, "week": 7 * DAY, "month": 365.25 / 12 * DAY, "year": 365.25 * DAY}


def tick(date: datetime) -> float:
    return (date - datetime.min).total_seconds()


def date_of(seconds: float) -> datetime:
    return datetime.min + timedelta(seconds=seconds)


@dataclass
class Clock:
    title: str
    kind: str = "number"  # or "date", "week", "month"
    ticks: list[float] = field(default_factory=list)  # by row: the number, or the seconds to the date or first day
    calendar: str = "iso"
    order: str | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def is_periodic(self) -> bool:
        return self.kind in ("week", "month")

    def end(self, begin: float) -> float:
        """Of the week or month that begins then."""
        return tick(periods.period_around(date_of(begin), self.kind, self.calendar)[1])

    def shown(self, moment: float) -> str:
        return f"{moment:g}" if self.kind == "number" else str(date_of(moment)).removesuffix(" 00:00:00")

    def unit(self, time_unit: str) -> float:
        """The ticks in one unit of the model's time."""
        own, wanted = unit_named(self.title), unit_named(time_unit)
        if self.kind != "number":
            if time_unit and not wanted:
                raise ProblemError(f"dates need a time_unit of {', '.join(_SECONDS)}, not '{time_unit}'")
            return _SECONDS[wanted or "day"]
        if own and time_unit and not wanted and cells.folded(time_unit) not in ("d", "h", "w", "y"):
            self.warnings.append(f"the column '{self.title}' was taken to count in the time_unit, '{time_unit}'")
        if own in ("hour", "week", "month") and not time_unit:
            self.warnings.append(
                f"the problem has no time_unit, so its rates were taken to be per {own}, as in '{self.title}'; "
                "give it one to confirm that, or to have the times converted"
            )
        return _SECONDS[wanted] / _SECONDS[own] if own and wanted else 1.0

    def instant(self, given: Any, at_end: bool = False) -> float:
        """The tick of `start` or `stop`. A bare number names a row, whose time may be `at_end` of its period."""
        text = cells.tidy(str(given))
        if self.kind == "number":
            if not cells.readings(text):
                raise ProblemError(f"it is {text}, but the column '{self.title}' holds no dates")
            return cells.read_number(text, ".")
        year = date_of(min(moment for moment in self.ticks if not math.isnan(moment)) + 3 * DAY).year
        period = Period(year, int(text), "") if self.is_periodic and re.fullmatch(r"\d\d?", text) else None
        if period := period or periods.read_period(text):
            kind = period.kind or (self.kind if self.is_periodic else "month")
            year = dates.full_years([period.year], year)[period.year] if period.year < 100 else period.year
            begin = tick(periods.first_day(year, period.number, kind, self.calendar))
            return self.end(begin) if at_end and self.is_periodic and text.isdigit() else begin
        text = dates.spelled_as_date(text)
        order = self.order or dates.date_order([text])
        return tick(dates.read_date(text, order, dates.full_years([dates.short_year(text, order)], year)))


def read_clock(table: Table, columns: Sequence[int], start: Any, weeks: str | None, may_lack: bool) -> Clock:
    """If rows `may_lack` a time, theirs is NaN."""
    reader = _Reader(table, columns, start, weeks, may_lack)
    if len(columns) > 1:
        reader.read_parts()
    elif not (reader.read_periods() or reader.read_dates()):
        reader.clock.ticks = table.numbers(columns[0], required=not may_lack)
    return reader.clock


def _mostly(truths: Iterable[bool]) -> bool:
    """One mistyped cell should be refused, and not turn the others into plain numbers."""
    truths = list(truths)
    return 2 * sum(truths) > len(truths)


class _Reader:
    def __init__(self, table: Table, columns: Sequence[int], start: Any, weeks: str | None, may_lack: bool) -> None:
        self.table, self.columns, self.weeks, self.may_lack = table, columns, weeks, may_lack
        self.start = "" if start is None else cells.tidy(str(start))
        self.clock = Clock(", ".join(table.header[place] for place in columns))
        self.clock.calendar = weeks or ("mmwr" if "mmwr" in self.clock.title.casefold() else "iso")
        self.texts = [cells.as_code(text) for text in dict.fromkeys(filled(table, columns[0]))]
        year = re.search(r"(?<![\d.])(1[6-9]|20)\d\d|(?<=\.)(1[6-9]|20)\d\d$", self.start)
        self.near = int(year[0]) if year else None

    def each(self, read: Callable[..., Any]) -> list[Any]:
        """What `read` makes of each row's cells; None where they may be missing, and are."""
        found, once = [], cache(lambda *texts: read(*map(cells.as_code, texts)))
        for row in self.table.rows:
            texts = [row.cells[place] for place in self.columns]
            try:
                found.append(None if self.may_lack and any(map(cells.is_missing, texts)) else once(*texts))
            except ProblemError:
                with located(self.table.place(row.line, self.clock.title)):
                    raise
        return found

    def keep(self, kind: str, read: Callable[..., datetime]) -> None:
        self.clock.kind = kind
        self.clock.ticks = [math.nan if date is None else tick(date) for date in self.each(read)]

    def read_dates(self) -> bool:
        has_start_date = cells.is_time_label(self.start) or dates.is_compact(self.start)
        is_spelled = has_start_date or names_dates(self.clock.title) or self.table.dates == "ymd"
        spell = dates.spelled_as_date if is_spelled or _mostly(map(dates.is_compact, self.texts)) else str
        texts = list(map(spell, self.texts))
        if not any(map(dates.is_date, texts)):
            return False
        others = {row.cells[self.columns[0]] for row in self.table.unselected}
        order = self.clock.order = self.table.dates or dates.date_order(texts) or dates.date_order([*texts, *others])
        years = dates.full_years({dates.short_year(text, order) for text in texts}, self.near)
        self.keep("date", lambda text: dates.read_date(spell(text), order, years))
        self.take_as_periods()
        return True

    def take_as_periods(self) -> None:
        """Dates are weeks or months if they are the first days of those, and the title says that this is meant."""
        clock, kind = self.clock, period_named(self.clock.title)
        if not kind or not (kind == "month" or names_beginnings(clock.title)):
            return
        days = {date_of(moment) for moment in clock.ticks if not math.isnan(moment)}
        for calendar in periods.CALENDARS:
            if all(periods.period_around(day, kind, calendar)[0] == day for day in days):
                clock.kind, clock.calendar = kind, calendar
                return

    def read_parts(self) -> None:
        def numbers(*texts: str) -> tuple[int, ...]:
            year, *rest = map(periods.part_number, texts)
            if year < 1000:
                raise ProblemError(f"'{texts[0]}' is not a year of four digits; in `time` the year comes first")
            return year, *rest

        if len(self.columns) == 3:
            self.keep("date", lambda *texts: dates.read_date("-".join(map(str, numbers(*texts))), None, {}))
        else:
            title = self.table.header[self.columns[1]]
            kind = period_named(title) or unit_named(title) or ""
            self.keep_periods(lambda *texts: Period(numbers(*texts)[0], numbers(*texts)[1], kind))

    def read_periods(self) -> bool:
        found = list(map(periods.read_period, self.texts))
        named = period_named(self.clock.title) or ("week" if self.weeks else None)
        if not any(map(periods.is_period, self.texts)):
            # Numbers such as 202241 are periods if all can be or the title says so, but 200315 may as well be a date.
            is_plain = named or all(text.isdigit() for text in self.texts)
            may_be_dates = not named and all(dates.is_compact(f"20{text}") for text in self.texts)
            are_periods = [each is not None and 1 <= each.number <= 53 for each in found]
            if not (is_plain and _mostly(are_periods) and (named or all(are_periods))) or may_be_dates:
                return False
        years = dates.full_years({each.year for each in found if each and each.year < 100}, self.near)

        def read(text: str) -> Period:
            if not (period := periods.read_period(text)):
                raise ProblemError(f"'{text[:40]}' is not a week or a month, such as 2020-W14 or Apr 2020")
            return period._replace(year=years.get(period.year, period.year))

        if years and not self.table.dates and not periods.are_neighbouring_months([*filter(None, self.each(read))]):
            with self.table.at(self.table.rows[0], self.columns[0]):
                raise ProblemError(f"'{self.texts[0]}' may be a day without a year; write the year in four digits")
        self.keep_periods(read)
        return True

    def keep_periods(self, read: Callable[..., Period]) -> None:
        found = set(filter(None, self.each(read)))
        kind, clock = self.kind_of(found), self.clock
        other = "iso" if clock.calendar == "mmwr" else "mmwr"
        reason = periods.misfit(found, clock.calendar) if kind == "week" else None
        if reason and not periods.misfit(found, other):
            clock.calendar = self.weeks or other
            outcome = (
                f"`weeks` is '{self.weeks}'" if self.weeks else f"were read so; set `weeks` to '{other}' to confirm"
            )
            clock.warnings.append(
                f"in the data {reason}, so the weeks fit only the {other.upper()} calendar, "
                f"{'but' if self.weeks else 'and'} {outcome}"
            )
        self.keep(kind, lambda *texts: periods.first_day(*read(*texts)[:2], kind, clock.calendar))

    def kind_of(self, found: set[Period]) -> str:
        """Whether the labels are of weeks or of months: they, the title, an option or the numbers may show it."""
        shown = {period.kind for period in found} - {""}
        if len(shown) == 1 and shown <= {"week", "month"}:
            return shown.pop()
        if not shown:
            if named := period_named(self.clock.title):
                return named
            if self.weeks or any(period.number > 12 for period in found):
                return "week"
            turns = any(Period(year + 1, 1, "") in found for year, number, _ in found if number == 12)
            if turns or self.table.dates or (names_dates(self.clock.title) and not self.table.is_turned):
                return "month"
        with located(self.table.place(self.table.rows[0].line, self.clock.title)):
            raise ProblemError(
                "the times could be weeks or months; set the option `weeks` to 'iso' or 'mmwr' for weeks, "
                "or `dates` to 'ymd' for months"
            )

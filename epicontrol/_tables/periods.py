"""Weeks and months, each named by its year and its number."""

import re
from collections.abc import Collection
from datetime import datetime, time, timedelta
from itertools import pairwise
from typing import NamedTuple

from epiweeks import Week, Year

from epicontrol._errors import ProblemError
from epicontrol._tables.dates import MONTH, month_number

CALENDARS = {"iso": "iso", "mmwr": "cdc"}  # as epiweeks calls them
_YEAR, _NUMBER, _WEEK = r"(?P<year>(?:1[6-9]|20)\d\d)", r"(?P<number>\d\d?)", r"(?:w|wk|kw|cw|ew|se|week)[-_. ]?"
_FORMS = [
    (kind, re.compile(form, re.I))
    for kind, form in (
        ("week", rf"{_YEAR}[-/_,]? ?{_WEEK}{_NUMBER}"),
        ("week", rf"{_WEEK}{_NUMBER}(?:[-/_ ]|, ){_YEAR}"),
        ("month", rf"{_YEAR}[- ]?M{_NUMBER}"),
        ("month", rf"{_YEAR}[-/ ]?(?P<number>{MONTH})"),
        ("month", rf"(?P<number>{MONTH})(?:[-/ ]|, )?{_YEAR}"),
        ("month", rf"(?P<number>{MONTH})(?:[-/]| '?)(?P<year>\d\d)"),
        ("", rf"{_YEAR}[-/_]{_NUMBER}"),
        ("", rf"{_NUMBER}[-/]{_YEAR}"),
    )
]
# These are numbers too, so they name a period only where the column shows it.
_NUMERIC_FORMS = [("", re.compile(form)) for form in (rf"{_YEAR}[. ]?(?P<number>\d\d)", rf"{_NUMBER}\.{_YEAR}")]
_LONGEST_LABEL = 20  # characters


class Period(NamedTuple):
    year: int
    number: int
    kind: str  # "week", "month", or "" if the label leaves it open


def is_period(cell: str) -> bool:
    return read_period(cell, or_number=False) is not None


def read_period(cell: str, or_number: bool = True) -> Period | None:
    for kind, form in (_FORMS + _NUMERIC_FORMS * or_number) if len(cell) <= _LONGEST_LABEL else ():
        if match := form.fullmatch(cell):
            return Period(int(match["year"]), part_number(match["number"]), kind)
    return None


def part_number(cell: str) -> int:
    """The number of a year, month, week or day, as in 2022, Mar or W41."""
    if re.fullmatch(MONTH, cell, re.I):
        return month_number(cell)
    if match := re.fullmatch(rf"(?:{_WEEK})?(\d{{1,4}})(?:[.,]0+)?", cell, re.I):
        return int(match[1])
    raise ProblemError(f"'{cell[:40]}' is not the number of a year, month, week or day")


def first_day(year: int, number: int, kind: str, calendar: str) -> datetime:
    try:
        if kind == "month":
            return datetime(year, number, 1)
        return datetime.combine(Week(year, number, CALENDARS[calendar]).startdate(), time())
    except (ValueError, OverflowError):
        hint = f" in the {calendar.upper()} calendar; see the option `weeks`" if (kind, number) == ("week", 53) else ""
        raise ProblemError(f"{year} has no {kind} {number}{hint}") from None


def period_around(date: datetime, kind: str, calendar: str) -> tuple[datetime, datetime]:
    """The beginning of the day, week or month that holds `date`, and that of the next."""
    day = datetime.combine(date.date(), time())
    if kind == "month":
        return day.replace(day=1), datetime(day.year + day.month // 12, day.month % 12 + 1, 1)
    if kind == "week":
        day = datetime.combine(Week.fromdate(day.date(), CALENDARS[calendar]).startdate(), time())
    return day, day + timedelta(7 if kind == "week" else 1)


def misfit(weeks: Collection[Period], calendar: str) -> str | None:
    """What speaks against a calendar: a week 53 that it lacks, or one of its own that the data step over."""
    present = {(week.year, week.number) for week in weeks}
    for year in sorted({year for year, _ in present if year}):
        is_long = Year(year, CALENDARS[calendar]).totalweeks() == 53
        if (year, 53) in present and not is_long:
            return f"{year} has a week 53"
        if is_long and (year, 53) not in present and {(year, 52), (year + 1, 1)} <= present:
            return f"{year} has no week 53"
    return None


def are_neighbouring_months(months: Collection[Period]) -> bool:
    """Whether each is less than a year from the next, which days without a year (Mar-01, Mar-08) are not."""
    counts = sorted({12 * month.year + month.number for month in months})
    return all(later - earlier < 12 for earlier, later in pairwise(counts))

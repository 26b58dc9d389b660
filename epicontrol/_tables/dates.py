"""Dates as people type them. Their order and century come from the column and `start`, never from today's date."""

import contextlib
import re
from collections.abc import Collection, Iterable
from datetime import datetime, timedelta

from dateutil import parser as date_parser

from epicontrol._errors import ProblemError

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?:{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_CLOCK = r"(?P<clock>[T ,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})" + _CLOCK)
_YEAR_OPEN = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)" + _CLOCK)
_WORDED = re.compile(
    rf"(?:[a-z]+,? )?(?:\d\d?[a-z]{{0,2}}\.?[- /]?{MONTH},?[- /]?|{MONTH}[- ]\d\d?[a-z]{{0,2}}(?:,? |[-,/]))"
    rf"(?P<year>\d{{4}}|\d\d){_CLOCK}",
    re.I,
)
_LONGEST_DATE = 100  # characters
# Without a better hint, two-digit years end within fifty years of this one: from 1969 to 2068, as in POSIX.
_MIDDLE_YEAR = 2019


def is_date(cell: str) -> bool:
    return len(cell) <= _LONGEST_DATE and any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_OPEN, _WORDED))


def month_number(name: str) -> int:
    return _MONTHS.index(name[:3].lower()) + 1


def is_compact(cell: str) -> bool:
    """Whether the cell is a date such as 20200403."""
    return bool(re.fullmatch(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", cell))


def spelled_as_date(cell: str) -> str:
    """Turn 20200403, 200403, or a spreadsheet's day number such as 43924, into a date with separators."""
    if re.fullmatch(r"([12]\d)?\d{6}", cell):
        return f"{cell[:-4]}-{cell[-4:-2]}-{cell[-2:]}"
    if re.fullmatch(r"[1-7]\d{4}(\.\d+)?", cell):
        return str(datetime(1899, 12, 30) + timedelta(float(cell)))
    return cell


def date_order(cells: Iterable[str]) -> str | None:
    """The order that a column's dates show: by a day above 12, or by dots, which put the day first."""
    found = [match for cell in set(cells) if (match := _YEAR_OPEN.fullmatch(cell))]
    if any(int(match[1]) > 31 for match in found):
        return "ymd" if _span(found, "ymd") < timedelta.max else "dmy"
    if any(int(match[1]) > 12 for match in found):
        order = "dmy"
    elif any(int(match[3]) > 12 for match in found):
        order = "mdy"
    elif found and all(match[2] == "." for match in found):
        order = "dmy"
    elif found and all(int(match[1]) == int(match[3]) for match in found):
        return "dmy"  # such as the first of January of each year
    else:
        return None
    # 24-03-01 and 24-03-06 may be five years apart, but five days are at least as likely.
    return None if _span(found, "ymd") < _span(found, order) else order


def _span(found: list[re.Match[str]], order: str) -> timedelta:
    """From the first date to the last when read in this order; endless if they cannot be."""
    with contextlib.suppress(ProblemError):
        years = full_years({short_year(match[0], order) for match in found}, None)
        dates = [read_date(match[0], order, years) for match in found]
        return max(dates) - min(dates)
    return timedelta.max


def short_year(cell: str, order: str | None) -> int | None:
    """The year of a date that gives it in two digits."""
    if match := _YEAR_OPEN.fullmatch(cell):
        return None if len(match[4]) > 2 else int(match[1 if order == "ymd" else 4])
    match = _WORDED.fullmatch(cell)
    return int(match["year"]) if match and len(match["year"]) == 2 else None


def full_years(short: Collection[int | None], near: int | None) -> dict[int, int]:
    """Two-digit years in full: as close together as they can be, and close to the year `near`."""
    years = sorted({year for year in short if year is not None})
    if not years:
        return {}
    last, first = max(zip([years[-1], *years], years), key=lambda pair: (pair[1] - pair[0]) % 100)
    anchor, lowest = (last, _MIDDLE_YEAR - 50) if near is None else (first, near - 50)
    full_first = lowest + (anchor - lowest) % 100 - (anchor - first) % 100
    return {year: full_first + (year - first) % 100 for year in years}


def read_date(cell: str, order: str | None, years: dict[int, int]) -> datetime:
    """`years` gives those of two digits in full. A time zone is ignored: the date is the one that is written."""
    if not is_date(cell):
        raise ProblemError(f"'{cell[:40]}' is not a date such as 2020-04-03")
    short = short_year(cell, order)
    try:
        if match := _WORDED.fullmatch(cell):
            year = int(match["year"]) if short is None else years[short]
            date = datetime(year, month_number(re.findall(MONTH, cell, re.I)[0]), int(re.findall(r"\d\d?", cell)[0]))
        elif match := _YEAR_FIRST.fullmatch(cell):
            date = datetime(int(match[1]), int(match[2]), int(match[3]))
        elif match := _YEAR_OPEN.fullmatch(cell):
            year, month, day = _fields(match, order)
            date = datetime(year if short is None else years[short], month, day)
        clock = match and match["clock"]
        return date_parser.parse(clock.lstrip("T ,"), default=date, ignoretz=True) if clock else date
    except ProblemError:
        raise
    except (ValueError, OverflowError):
        raise ProblemError(f"'{cell[:40]}' is not a valid date") from None


def _fields(match: re.Match[str], order: str | None) -> tuple[int, int, int]:
    """The year, the month and the day."""
    cell, first, second, third = match[0], int(match[1]), int(match[3]), int(match[4])
    may_begin_with_year = len(match[1]) == len(match[4]) == 2
    if order is None and may_begin_with_year and first > 12:
        raise ProblemError(f"'{cell}' could have the day or the year first; set the option `dates` to 'dmy' or 'ymd'")
    if order is None and (first != second or may_begin_with_year):
        orders = "'dmy', 'mdy' or 'ymd'" if may_begin_with_year else "'dmy' or 'mdy'"
        raise ProblemError(f"'{cell}' could have the day or the month first; set the option `dates` to {orders}")
    fields = {"ymd": (first, second, third), "mdy": (third, first, second)}.get(order or "", (third, second, first))
    if fields[1] > 12 or (order == "ymd" and not may_begin_with_year):
        raise ProblemError(f"'{cell}' is not a date in the order {order}")
    return fields

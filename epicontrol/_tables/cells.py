"""Numbers and dates as people type them. Where a spelling has two readings, the file's other cells decide."""

import datetime
import re
from collections.abc import Iterable

from dateutil import parser as date_parser

from epicontrol._errors import ProblemError
from epicontrol._text import plain

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "--", ".", "?", "missing"}
_NUMBER = {
    ".": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[, '_]\d{3})+|\d+)\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[. '_]\d{3})+|\d+),?\d*|,\d+)(?:[eE][-+]?\d+)?"),
}
_RUN_ON = {".": re.compile(r",\d{4}"), ",": re.compile(r"\.\d{4}")}
_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(?:\d{4}|\d\d)" + _CLOCK)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_WORDED = re.compile(
    rf"(?:[a-z]+,? )?(?:\d\d?\w{{0,2}}\.?[- /]?{_MONTH}|{_MONTH} \d\d?\w{{0,2}}),?[- /]?(?:\d{{4}}|\d\d){_CLOCK}", re.I
)
_PLAIN_NUMBER = re.compile(r"-?[0-9]++(?:\.[0-9]++)?")
_LONGEST_VALUE = 400  # characters; the largest float has 309 digits, and the patterns take quadratic time


class Exact(str):
    """A cell that was stored as a number, so that its decimal mark is known to be a point."""


def tidy(cell: str) -> str:
    if not cell or _PLAIN_NUMBER.fullmatch(cell):
        return cell
    cell = " ".join(plain(cell).split())
    # Spreadsheets protect text as ="text" or 'text.
    return cell[2:-1] if re.fullmatch(r'="[^"]*"', cell) else re.sub(r"^'(?=[^']*$)", "", cell)


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_date(cell: str) -> bool:
    return len(cell) <= _LONGEST_VALUE and any(
        pattern.fullmatch(cell) for pattern in (_YEAR_FIRST, _YEAR_LAST, _WORDED)
    )


def is_value(cell: str) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(cell) or readings(cell)) or is_date(cell)


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that can read it."""
    if isinstance(cell, Exact):
        return dict.fromkeys(".,", float(cell))
    if len(cell) > _LONGEST_VALUE:
        return {}
    if cell.isascii() and cell.isdigit():
        return dict.fromkeys(".,", float(cell))
    digits = cell.removesuffix("%").strip()
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", digits).replace(",", ".")) / (100 if cell[-1] == "%" else 1)
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(digits) and not _RUN_ON[mark].search(digits)
    }


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark that a file's cells show, or None if they leave it open."""
    cells = {cell for cell in cells if not isinstance(cell, Exact)}
    shown = {next(iter(values)) for cell in cells if len(values := readings(cell)) == 1}
    if len(shown) == 1:
        return shown.pop()
    # Without evidence 1.234 has a decimal point, except between semicolons, the mark of decimal-comma locales.
    commas = any("," in cell and readings(cell) for cell in cells)
    return "." if delimiter != ";" and not commas else None


def read_number(cell: str, mark: str | None) -> float:
    values = readings(cell)
    if not values or (mark and mark not in values):
        raise ProblemError(f"'{cell[:40]}' is not a number" + (f" with the decimal mark '{mark}'" if values else ""))
    if not mark and len(set(values.values())) > 1:
        raise ProblemError(
            f"'{cell}' could be {values['.']:g} or {values[',']:g}; set the option `decimal` to '.' or ','"
        )
    return values[mark] if mark else next(iter(values.values()))


def spelled_as_date(cell: str) -> str:
    """Turn 20200403, or a spreadsheet's day number such as 43924, into 2020-04-03."""
    if re.fullmatch(r"[12]\d{7}", cell):
        return f"{cell[:4]}-{cell[4:6]}-{cell[6:]}"
    if re.fullmatch(r"[1-7]\d{4}(\.\d+)?", cell):
        return str(datetime.datetime(1899, 12, 30) + datetime.timedelta(float(cell)))
    return cell


def date_order(cells: Iterable[str]) -> str | None:
    """'dmy' or 'mdy' if a column's dates show it: by a day above 12, or by dots, which put the day first."""
    found = [match for cell in cells if (match := _YEAR_LAST.fullmatch(cell))]
    if any(int(match[1]) > 12 for match in found):
        return "dmy"
    if any(int(match[3]) > 12 for match in found):
        return "mdy"
    return "dmy" if found and all(match[2] == "." for match in found) else None


def read_date(cell: str, order: str | None) -> datetime.datetime:
    if not is_date(cell):
        raise ProblemError(f"'{cell[:40]}' is not a date such as 2020-04-03")
    if numeric := _YEAR_LAST.fullmatch(cell):
        first, second = int(numeric[1]), int(numeric[3])
        if order is None and first != second:
            raise ProblemError(
                f"'{cell}' could have the day or the month first; set the option `dates` to 'dmy' or 'mdy'"
            )
        if (second if order == "dmy" else first) > 12:
            raise ProblemError(f"'{cell}' is not a date in the order {order}")
    try:
        return date_parser.parse(cell, dayfirst=bool(numeric) and order == "dmy", ignoretz=True)
    except (ValueError, OverflowError):
        raise ProblemError(f"'{cell[:40]}' is not a valid date") from None

"""Numbers as people type them. Where a spelling has two readings, the file's other cells decide."""

import re
from collections.abc import Iterable

from epicontrol._errors import ProblemError
from epicontrol._tables.dates import is_date
from epicontrol._tables.periods import is_period
from epicontrol._text import plain

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "--", ".", "..", ":", "?", "x", "missing"}
_NUMBER = {
    ".": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[, '_]\d{3})+|\d+)\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[. '_]\d{3})+|\d+),?\d*|,\d+)(?:[eE][-+]?\d+)?"),
}
_RUN_ON = {".": re.compile(r",\d{4}"), ",": re.compile(r"\.\d{4}")}
_PLAIN_NUMBER = re.compile(r"-?[0-9]++(?:\.[0-9]++)?")
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d{4}")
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


def is_time_label(cell: str) -> bool:
    return is_date(cell) or is_period(cell)


def folded(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", tidy(name)).casefold()


def is_value(cell: str) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(cell) or readings(cell)) or is_time_label(cell)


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


def as_code(cell: str) -> str:
    """A year, week or date that was formatted as a number, such as 202,241 or 20220315.0, in its digits alone."""
    is_grouped = re.fullmatch(r"[12][,' ]\d{3}|\d{3}[,.' ]\d{3}|\d\d([,.' ])\d{3}\1\d{3}", cell)
    codes = [f"{value:.0f}" for value in readings(cell).values() if value.is_integer()]
    codes = [code for code in codes if re.fullmatch(r"(1[6-9]|20)\d\d(\d\d){0,2}", code)]
    return codes[0] if codes and (is_grouped or len(set(readings(cell).values())) == 1) else cell


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark that a file's cells show, or None if they leave it open."""
    cells = {cell for cell in cells if not isinstance(cell, Exact)}
    shown = {next(iter(values)) for cell in cells if len(values := readings(cell)) == 1}
    if len(shown) == 1:
        return shown.pop()
    # Without evidence 1.234 has a decimal point, except beside the semicolons or dates of decimal-comma locales.
    commas = any("," in cell and readings(cell) for cell in cells)
    is_continental = delimiter == ";" or delimiter != "," and any(map(_DOTTED_DATE.fullmatch, cells))
    return "." if not is_continental and not commas else None


def read_number(cell: str, mark: str | None) -> float:
    values = readings(cell)
    if cell[:1] in "<>≤≥" and readings(cell[1:].strip("= ")):
        raise ProblemError(f"'{cell}' is a limit, not a number; put an estimate there, or empty the cell to skip it")
    if not values or (mark and mark not in values):
        raise ProblemError(f"'{cell[:40]}' is not a number" + (f" with the decimal mark '{mark}'" if values else ""))
    if not mark and len(set(values.values())) > 1:
        raise ProblemError(
            f"'{cell}' could be {values['.']:g} or {values[',']:g}; set the option `decimal` to '.' or ','"
        )
    return values[mark] if mark else next(iter(values.values()))

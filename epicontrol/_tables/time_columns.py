"""Which columns of a table hold the time, and in what unit."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from epicontrol._tables import cells
from epicontrol._tables.dates import is_compact, is_date
from epicontrol._tables.periods import read_period
from epicontrol._tables.table import Table

_UNITS = {
    "hour": "hours?|stunden?",
    "day": "days?|tage?|jours?|d[ií]as?",
    "week": "weeks?|wk|wochen?|kw|mw|semaines?|semanas?",
    "month": "months?|monate?|mois|mes",
    "year": "years?|yr|jahre?|ann[ée]es?|a[nñ]os?",
}
_BEFORE = "(?:iso|mmwr|epi|epidemiological|calendar|kalender|melde|report|reporting|currentmmwr|t|time|timein)?"
_AFTER = "(?:no|nr|num|number|of(?:the)?year|since.*|after.*)?"
_TITLES = {unit: re.compile(f"{_BEFORE}(?:{words}){_AFTER}") for unit, words in _UNITS.items()}
_USUAL_TITLES = ("t", "time", "date", "day", "week", "month", "year", "times", "dates", "days", "weeks")
PARTS = (("year", "month", "day"), ("year", "week"), ("year", "month"))


def _letters(title: str) -> str:
    return re.sub(r"[\W_]+", "", title.casefold())


def unit_named(title: str) -> str | None:
    """The unit in a title such as `WEEK`, `MMWR year` or `time (days)`."""
    return next((unit for unit, form in _TITLES.items() if form.fullmatch(_letters(title))), None)


def period_named(title: str) -> str | None:
    """Whether a title such as `year_week` or `epiweek` speaks of weeks or of months."""
    words = {"week": "week|wk|woche|kw|sema|yyyyww", "month": "month|monat|mois|yyyymm"}
    return next((kind for kind, form in words.items() if re.search(form, _letters(title))), None)


def names_dates(title: str) -> bool:
    return bool(re.search("date|datum|fecha", title.casefold()))


def filled(table: Table, column: int) -> list[str]:
    return [text for text in table.texts(column) if not cells.is_missing(text)]


def _first(table: Table, column: int) -> str:
    return next((row.cells[column] for row in table.rows if not cells.is_missing(row.cells[column])), "")


def _varying(table: Table, columns: list[int]) -> list[int]:
    """Without those that are the same in every row, as the date of a download is."""
    return [place for place in columns if len(set(filled(table, place))) > 1]


def dated_columns(table: Table) -> list[int]:
    return _varying(table, [place for place in range(len(table.header)) if is_date(_first(table, place))])


def time_columns(table: Table, names: Sequence[str]) -> list[int]:
    """The columns of the clock: one, or a year with its week, or with its month and perhaps day."""
    if len(names) > 1:
        return _in_order(table, list(map(table.column, names)))
    column = table.column(names[0]) if names else _likeliest(table)
    parts = _parts_with(table, column)
    if len(parts) > 1 and (names and column == parts[0] or _runs_on(table, parts, was_named=bool(names))):
        return [column if names else parts[-1]]
    return parts


def _likeliest(table: Table) -> int:
    """The column of dates, else one with a name like `time`, else one of weeks or months, else the first."""
    places = range(len(table.header))
    firsts = [_first(table, place) for place in places]
    titled = [place for place in places if cells.folded(table.header[place]) in _USUAL_TITLES]
    dated = dated_columns(table)
    labelled = [
        place
        for place, (title, cell) in enumerate(zip(table.header, firsts))
        if (is_compact(cell) or read_period(cell, or_number=bool(period_named(title))))
        and "season" not in title.lower()
    ]
    labelled = _varying(table, labelled)
    # A year or a month alone is no clock beside a column that has the whole time.
    whole = [place for place in titled if place in labelled or not labelled or not unit_named(table.header[place])]
    united = [place for place in places if unit_named(table.header[place])]
    named = [place for place in places if names_dates(table.header[place]) and cells.readings(firsts[place])]
    constant = [place for place in places if is_date(firsts[place])]
    choices = [place for place in titled if place in dated], dated, whole, labelled, united, named, constant
    return next(filter(None, [*choices, table.named_columns(), [0]]))[0]


def _parts_with(table: Table, column: int) -> list[int]:
    """`column` with the others that complete its time, if there are any."""
    units: dict[str | None, int] = {}
    for place in [column, *range(len(table.header))]:
        unit, cell = unit_named(table.header[place]), _first(table, place)
        if unit and not is_date(cell) and not read_period(cell) and (unit != "year" or re.match(r"[12]\d{3}", cell)):
            units.setdefault(unit, place)
    # Where a file has both, weeks are finer than months.
    found = [[units[unit] for unit in parts] for parts in PARTS if set(parts) <= set(units)]
    return next((parts for parts in found if column in parts), [column])


def _runs_on(table: Table, parts: list[int], was_named: bool) -> bool:
    """Whether the last part is a count that does not begin again, so that it needs no year."""
    numbers = [cells.readings(text).get(".", math.nan) for text in filled(table, parts[-1])]
    is_steady = all(a < b for a, b in pairwise(numbers)) or all(a > b for a, b in pairwise(numbers))
    is_one_year = len(set(filled(table, parts[0]))) == 1
    return is_steady and (was_named or not is_one_year)


def _in_order(table: Table, columns: list[int]) -> list[int]:
    """The year first. Titles that name no unit are taken in the order given."""
    units = [unit_named(table.header[place]) for place in columns]
    for parts in PARTS:
        if len(parts) == len(units) and set(parts) == set(units):
            return [columns[units.index(unit)] for unit in parts]
    if len(columns) > 3 or None not in units:
        raise table.error("`time` lists a year and a week, a year and a month, or a year, a month and a day")
    return columns

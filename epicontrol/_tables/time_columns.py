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
_LARGEST = {"day": 31, "week": 53, "month": 12}
_PARTS = (("year", "month", "day"), ("year", "week"), ("year", "month"))


def _letters(title: str) -> str:
    return re.sub(r"[\W_]+", "", title.casefold())


def unit_named(title: str) -> str | None:
    """The unit in a title such as `WEEK`, `MMWR year` or `time (days)`."""
    return next((unit for unit, form in _TITLES.items() if form.fullmatch(_letters(title))), None)


def period_named(title: str) -> str | None:
    """Whether a title such as `year_week` or `epiweek` speaks of weeks or of months."""
    words = {"week": "week(?!ly)|wk|woche|kw|sema|yyyyww", "month": "month(?!ly)|monat|mois|yyyymm"}
    return next((kind for kind, form in words.items() if re.search(form, _letters(title))), None)


def names_dates(title: str) -> bool:
    return bool(re.search("date|datum|fecha|onset", title.casefold()))


def names_beginnings(title: str) -> bool:
    """As `week_start` and `week commencing` do."""
    return bool(period_named(title) and re.search("start|begin|commenc|anfang|d[ée]but|inicio", title.casefold()))


def filled(table: Table, column: int) -> list[str]:
    return [text for text in table.texts(column) if not cells.is_missing(text)]


def _first(table: Table, column: int) -> str:
    return next((row.cells[column] for row in table.rows if not cells.is_missing(row.cells[column])), "")


def _varying(table: Table, columns: list[int]) -> list[int]:
    """Without those that are the same in every row, as the date of a download is."""
    return [place for place in columns if distinct(table, place) > 1]


def dated_columns(table: Table) -> list[int]:
    return _varying(table, [place for place in range(len(table.header)) if is_date(_first(table, place))])


def time_columns(table: Table, names: Sequence[str]) -> list[int]:
    """The columns of the clock: one, or a year with its week, or with its month and perhaps day."""
    names = [",".join(names)] if names and table.has(",".join(names)) else names  # a title with a comma in it
    if len(names) > 1:
        return _in_order(table, list(map(table.column, names)))
    column = table.column(names[0]) if names else _likeliest(table)
    parts = _parts_with(table, column)
    if len(parts) == 1 or (names and column == parts[0]) or distinct(table, parts[-1]) == 1 < distinct(table, parts[0]):
        return [column]
    return [column if names else parts[-1]] if _runs_on(table, parts, was_named=bool(names)) else parts


def _likeliest(table: Table) -> int:
    """The column of dates, else one with a name like `time`, else one of weeks or months, else the first."""
    places, first = range(len(table.header)), (table.named_columns() or [0])[0]
    titled = [place for place in places if cells.folded(table.header[place]) in _USUAL_TITLES]
    dated = dated_columns(table)
    labelled = _varying(table, [place for place in places if _is_labelled(table, place)])
    if titled and labelled and unit_named(table.header[titled[0]]) in ("year", "month", "week"):
        # A year or a week alone is no clock beside a column that has the whole time.
        titled = titled if distinct(table, labelled[0]) < distinct(table, titled[0]) else []
    united = [place for place in places if unit_named(table.header[place])]
    paired = [place for place in united if len(_parts_with(table, place)) > 1]
    choices = [[place for place in titled if place in dated], dated, titled, labelled, paired]
    if not cells.readings(_first(table, first)):
        choices.append([place for place in places if cells.is_time_label(_first(table, place))])
        choices += [united, [place for place in places if names_dates(table.header[place]) and filled(table, place)]]
        choices.append([place for place in places if is_compact(_first(table, place))])
    return next(filter(None, choices), [first])[0]


def _is_labelled(table: Table, column: int) -> bool:
    """Whether it holds weeks or months, or numbers that its title shows to be those or dates."""
    title, cell = table.header[column], cells.as_code(_first(table, column))
    if "season" in title.casefold():  # 2022-23 is no week
        return False
    return bool(read_period(cell, or_number=bool(period_named(title)))) or (is_compact(cell) and names_dates(title))


def distinct(table: Table, column: int) -> int:
    return len(set(filled(table, column)))


def _parts_with(table: Table, column: int) -> list[int]:
    """`column` with the others that complete its time, if there are any."""
    units: dict[str | None, int] = {}
    for place in [column, *range(len(table.header))]:
        unit, cell = unit_named(table.header[place]), cells.as_code(_first(table, place))
        if unit and not is_date(cell) and not read_period(cell) and (unit != "year" or re.match(r"[12]\d{3}", cell)):
            units.setdefault(unit, place)
    # Where a file has both, weeks are finer than months.
    found = [[units[unit] for unit in parts] for parts in _PARTS if set(parts) <= set(units)]
    return next((parts for parts in found if column in parts), [column])


def _runs_on(table: Table, parts: list[int], was_named: bool) -> bool:
    """Whether the last part is a count that does not begin again, so that it needs no year."""
    counts = sorted([cells.readings(row.cells[place]).get(".", math.nan) for place in parts] for row in table.rows)
    is_steady = all(earlier[-1] < later[-1] for earlier, later in pairwise(counts))
    is_beyond = any(count[-1] > _LARGEST[unit_named(table.header[parts[-1]]) or ""] for count in counts)
    return is_steady and (was_named or is_beyond or distinct(table, parts[0]) > 1)


def _in_order(table: Table, columns: list[int]) -> list[int]:
    """The year first. Titles that name no unit are taken in the order given."""
    units = [unit_named(table.header[place]) for place in columns]
    for parts in _PARTS:
        if len(parts) == len(units) and set(parts) == set(units):
            return [columns[units.index(unit)] for unit in parts]
    if len(columns) > 3 or None not in units:
        raise table.error("`time` lists a year and a week, a year and a month, or a year, a month and a day")
    return columns

"""A table of text cells, read as numbers, times or labels on request."""

import datetime
import math
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._tables import cells

_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
_TIME_HEADERS = ("t", "time", "date", "day", "week", "month", "year", "times", "dates", "days", "weeks")
# A date that is whole centuries from `start`, plus fewer years than this, had its century guessed wrongly.
_NEAR_YEARS = 2


class Row(NamedTuple):
    line: int
    cells: list[str]


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "", cells.tidy(name)).casefold()


@dataclass(frozen=True)
class Table:
    origin: str
    header: list[str]
    rows: list[Row]
    delimiter: str
    decimal: str | None
    dates: str | None

    @cached_property
    def _mark(self) -> str | None:
        return self.decimal or cells.decimal_mark((c for row in self.rows for c in row.cells), self.delimiter)

    def _at(self, row: Row, column: int) -> AbstractContextManager[None]:
        return located(f"{self.origin}: line {row.line}, column '{self.header[column]}'")

    def error(self, message: object) -> ProblemError:
        return ProblemError(f"{self.origin}: {message}")

    def require_at_most(self, limit: int, what: str, column: int) -> None:
        """Refuse a column with too many values, before the slow work of reading them."""
        with located(self.origin):
            limits.require_at_most(sum(not cells.is_missing(row.cells[column]) for row in self.rows), limit, what)

    def column(self, name: str) -> int:
        """The place of a column. Letter case, spaces and underscores count only where they tell two apart."""
        exact = [place for place, title in enumerate(self.header) if title == cells.tidy(name)]
        found = exact or [place for place, title in enumerate(self.header) if _folded(title) == _folded(name)]
        if len(found) > 1:
            raise self.error(f"{len(found)} columns are called '{name}'")
        if not found:
            raise self.error(unknown("column", name, filter(None, self.header)))
        return found[0]

    def named_columns(self) -> list[int]:
        """All columns but those without a title, such as the row numbers that R and pandas write."""
        return [place for place, title in enumerate(self.header) if title and not title.startswith("Unnamed: ")]

    def only_other(self, column: int) -> int:
        others = [place for place in self.named_columns() if place != column]
        if len(others) != 1:
            raise self.error(f"say which `column` to read; it has {', '.join(self.header)}")
        return others[0]

    def time_column(self) -> int:
        """The column of dates, else the one with a name like `time`, else the first."""
        dated = [place for place, cell in enumerate(self.rows[0].cells) if cells.is_date(cell)]
        titled = [place for place, title in enumerate(self.header) if _folded(title) in _TIME_HEADERS]
        return ([place for place in titled if place in dated] or dated or titled or self.named_columns() or [0])[0]

    def numbers(self, column: int, rows: Sequence[Row] | None = None, required: bool = False) -> list[float]:
        """A column's values, with NaN for missing ones unless they are `required`."""
        values = []
        for row in self.rows if rows is None else rows:
            with self._at(row, column):
                missing = cells.is_missing(row.cells[column])
                if missing and required:
                    raise ProblemError("a value is missing")
                values.append(math.nan if missing else cells.read_number(row.cells[column], self._mark))
                if math.isinf(values[-1]):
                    raise ProblemError("the value is not finite")
        return values

    def times(self, column: int, start: object, time_unit: str) -> list[float]:
        """A column of numbers or dates as time since `start`; dates count from the earliest by default."""
        texts = [row.cells[column] for row in self.rows]
        has_start_date = start is not None and not cells.readings(str(start))
        if has_start_date or "date" in _folded(self.header[column]):
            texts = [cells.spelled_as_date(text) for text in texts]
        if not any(map(cells.is_date, texts)):
            if has_start_date:
                raise self.error(f"`start` is {start}, but the column '{self.header[column]}' holds no dates")
            origin = cells.read_number(str(start or 0), ".")
            return [value - origin for value in self.numbers(column, required=True)]
        unit = time_unit.casefold().removesuffix("s") or "day"
        if unit not in _DAYS:
            raise self.error(f"dates need a time_unit of {', '.join(_DAYS)}, not '{time_unit}'")
        order = self.dates or cells.date_order(texts)
        dates = []
        for row, text in zip(self.rows, texts):
            with self._at(row, column):
                dates.append(cells.read_date(text, order))
        with located("start"):
            first = (
                min(dates) if start is None else cells.read_date(str(start), order or cells.date_order([str(start)]))
            )
        return [(_same_century(date, first) - first).total_seconds() / 86400 / _DAYS[unit] for date in dates]

    def rows_labelled(self, labels: Sequence[str]) -> tuple[int, list[Row]]:
        """The column that holds `labels`, and the row of each."""
        wanted = [_folded(label) for label in labels]
        fold = _folded if len(set(wanted)) == len(wanted) else cells.tidy
        known = set(map(fold, labels))
        column = max(range(len(self.header)), key=lambda c: len(known & {fold(r.cells[c]) for r in self.rows}))
        found: dict[str, Row] = {}
        for row in self.rows:
            label = row.cells[column]
            with self._at(row, column):
                if fold(label) not in known:
                    raise unknown("label", label, labels)
                if found.setdefault(fold(label), row) is not row:
                    raise ProblemError(f"the label '{label}' appears twice")
        if missing := [label for label in labels if fold(label) not in found]:
            raise self.error(f"no row for the label '{missing[0]}'")
        return column, [found[fold(label)] for label in labels]

    def refuse_other_numbers(self, used: Sequence[int]) -> None:
        for place in self.named_columns():
            if place not in used and cells.readings(self.rows[0].cells[place]):
                raise self.error(f"the column '{self.header[place]}' matches no label of the group")


def _same_century(date: datetime.datetime, near: datetime.datetime) -> datetime.datetime:
    """Undo the century guessed for a two-digit year, when `start` shows it to be wrong."""
    centuries = round((date.year - near.year) / 100)
    return date.replace(year=date.year - 100 * centuries) if abs(date.year - near.year) % 100 < _NEAR_YEARS else date

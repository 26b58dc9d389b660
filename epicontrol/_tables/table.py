"""A table of text cells, read as numbers on request."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._tables import cells


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    origin: str
    top: Row  # the header
    rows: list[Row]
    delimiter: str
    decimal: str | None
    dates: str | None
    unselected: Sequence[Row] = ()  # rows that `where` left out, which still show how numbers and dates are written
    skipped: int = 0  # more of them, in a file too large to keep them
    above: Sequence[Row] = ()  # what was taken for titles
    is_bare: bool = False  # the file has no header
    is_turned: bool = False  # its rows were the file's columns

    @property
    def header(self) -> list[str]:
        return self.top.cells

    @cached_property
    def mark(self) -> str | None:
        every_cell = (cell for rows in (self.rows, self.unselected) for row in rows for cell in row.cells)
        return self.decimal or cells.decimal_mark(every_cell, self.delimiter)

    def line(self, number: int) -> str:
        return f"{'column' if self.is_turned else 'line'} {number}"

    def place(self, line: int, title: str) -> str:
        return f"{self.origin}: {self.line(line)}, {'row' if self.is_turned else 'column'} '{title}'"

    def at(self, row: Row, column: int) -> AbstractContextManager[None]:
        return located(self.place(row.line, self.header[column]))

    def texts(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def without_header(self) -> "Table":
        """The table of a file whose first row is data. Its columns are called 1, 2 and so on."""
        width = len(self.header)
        # A first row that lacks a value looks like a title.
        short = [padded(row, width) for row in self.above if cells.is_time_label(row.cells[0]) and len(row.cells) > 1]
        numbers = Row(0, [str(place + 1) for place in range(width)])
        return replace(self, top=numbers, rows=[*short, self.top, *self.rows], above=(), is_bare=True)

    def error(self, message: object) -> ProblemError:
        return ProblemError(f"{self.origin}: {message}" if self.origin else str(message))

    def require_at_most(self, limit: int, what: str, column: int) -> None:
        """Refuse a column with too many values, before the slow work of reading them."""
        with located(self.origin):
            limits.require_at_most(sum(not cells.is_missing(row.cells[column]) for row in self.rows), limit, what)

    def has(self, name: str) -> bool:
        return cells.folded(name) in map(cells.folded, self.header)

    def column(self, name: str) -> int:
        """The place of a column. Letter case, spaces and underscores count only where they tell two apart."""
        exact = [place for place, title in enumerate(self.header) if title == cells.tidy(name)]
        found = exact or [place for place, title in enumerate(self.header) if cells.folded(title) == cells.folded(name)]
        if len(found) > 1:
            raise self.error(f"{len(found)} columns are called '{name}'")
        if not found:
            raise self.error(unknown("column", name, filter(None, self.header)))
        return found[0]

    def named_columns(self) -> list[int]:
        """All columns but those without a title, such as the row numbers that R and pandas write."""
        return [place for place, title in enumerate(self.header) if title and not title.startswith("Unnamed: ")]

    def only_other(self, *used: int) -> int:
        others = [place for place in self.named_columns() if place not in used]
        if len(others) != 1:
            raise self.error(f"say which `column` to read; it has {', '.join(self.header)}")
        return others[0]

    def numbers(self, column: int, rows: Sequence[Row] | None = None, required: bool = False) -> list[float]:
        """A column's values, with NaN for missing ones unless they are `required`."""
        values = []
        for row in self.rows if rows is None else rows:
            with self.at(row, column):
                missing = cells.is_missing(row.cells[column])
                if missing and required:
                    raise ProblemError("a value is missing")
                values.append(math.nan if missing else cells.read_number(row.cells[column], self.mark))
                if math.isinf(values[-1]):
                    raise ProblemError("the value is not finite")
        return values


def padded(row: Row, width: int) -> Row:
    return row if len(row.cells) == width else Row(row.line, (row.cells + [""] * width)[:width])

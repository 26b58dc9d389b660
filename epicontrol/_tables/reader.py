"""From a CSV, TSV or xlsx file, or a DataFrame, to a Table of text cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located
from epicontrol._tables.cells import is_value, tidy
from epicontrol._tables.dates import ORDERS
from epicontrol._tables.header import find_header, width
from epicontrol._tables.selection import Where, conditions, row_filter, selected
from epicontrol._tables.table import Row, Table, padded
from epicontrol._tables.workbook import as_cell, sheet_rows
from epicontrol._text import decode, read_bytes

_DELIMITERS = "\t;,|"
_SAMPLE_LINES, _SAMPLE_LENGTH = 200, 100_000  # the delimiter is chosen on this much of a file
_FEWEST_SAMPLE_LINES = 4  # a title, a header, a row, and a last line that may be cut short
_LONGEST_TITLE = 1_000  # characters; a longer line is the header of a wide table
# A delimiter is scored by the share of cells that it turns into values. One that gives several columns is favoured,
# since 1,5 also reads as one number; spaces lose ties, since they also occur inside cells.
_COLUMNS_BONUS, _SPACE_PENALTY = 0.5, 0.01
_MANY_CELLS = limits.TABLE_CELLS / 2  # from here on, `where` is applied while the file is split
_MOSTLY = 0.5  # the share of rows that must fit under the header; the rest may be notes


def read_table(
    source: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    where: Any = None,
) -> Table:
    if decimal not in (None, ".", ",") or dates not in (None, *ORDERS):
        raise ProblemError("`decimal` is '.' or ',', and `dates` is 'dmy', 'mdy' or 'ymd'")
    wanted = conditions(where)
    if not isinstance(source, str | PathLike):
        return selected(_from_frame(source, decimal, dates), wanted)
    with located(source):
        data = read_bytes(Path(source), limits.FILTERED_BYTES)
        if len(data) > limits.TABLE_BYTES and not wanted:
            size = f"{limits.TABLE_BYTES / 1e6:g} MB"
            raise ProblemError(f"the file is larger than the limit of {size}; the option `where` reads a part")
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ProblemError("the old .xls format is not read; save the file as .xlsx or CSV")
        rows, delimiter, skipped = (
            (sheet_rows(data, sheet), "", 0) if data[:4] == b"PK\3\4" else _text_rows(decode(data, encoding), wanted)
        )
        above, top, body = find_header(rows)
        table = Table(str(source), top, _squared(top.cells, body), delimiter, decimal, dates, (), skipped, above)
        return selected(table, wanted)


def _bounded(source: Any) -> Any:
    """`source`, with ranges and generators as lists: pandas would fill the memory with a long one."""
    if isinstance(source, dict):
        return {name: _bounded(column) for name, column in source.items()}
    return limits.listed(source, limits.TABLE_CELLS, "cells") if isinstance(source, range | Iterator) else source


def _from_frame(source: Any, decimal: str | None, dates: str | None) -> Table:
    source = _bounded(source)
    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError):
        raise ProblemError(f"expected a DataFrame or the path of a file, not {source!r:.60}") from None
    limits.require_at_most(frame.size, limits.TABLE_CELLS, "cells")
    if frame.index.name or isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis(frame.index.name or "date").reset_index(allow_duplicates=True)
    rows = [Row(line + 1, list(map(as_cell, row))) for line, row in enumerate(frame.astype(object).to_numpy())]
    if not rows:
        raise ProblemError("the table has no rows")
    return Table("the table", Row(0, [tidy(str(name)) for name in frame.columns]), rows, "", decimal, dates)


def _text_rows(text: str, where: Where) -> tuple[list[Row], str, int]:
    """The rows, the delimiter, and how many rows `where` kept from being read."""
    declared = re.match(r'"?sep=(.)"?[^\n]*', text)
    text, delimiter = (text[declared.end() :], declared[1]) if declared else (text, _delimiter(text))
    if where and (len(text) > limits.TABLE_BYTES or text.count(delimiter) + text.count("\n") > _MANY_CELLS):
        rows, skipped = _sifted(text, delimiter, where)
        return rows, delimiter, skipped
    return _split(text, delimiter), delimiter, 0


def _sifted(text: str, delimiter: str, where: Where) -> tuple[list[Row], int]:
    """The first rows of a large file, which hold its header, and of the others only those that are wanted."""
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    count, skipped, is_wanted = 0, 0, None
    try:
        for cells in filter(None, reader):
            if is_wanted and not is_wanted(cells):
                skipped += 1
                continue
            limits.require_at_most(count := count + len(cells), limits.TABLE_CELLS, "cells")
            if not cells[0].startswith("# "):
                rows.append(Row(reader.line_num, list(map(tidy, cells))))
            if is_wanted is None and len(rows) == _SAMPLE_LINES:
                is_wanted = row_filter(Table("", find_header(rows)[1], [], delimiter, None, None), where)
    except csv.Error as error:
        raise ProblemError(f"line {reader.line_num}: {error}") from None
    return rows, skipped


def _delimiter(text: str) -> str:
    lines = text[:_SAMPLE_LENGTH].split("\n")
    if len(text) > _SAMPLE_LENGTH:
        if len(lines) < _FEWEST_SAMPLE_LINES:  # so wide a table shows its delimiter in its header alone
            header = next(line for line in lines if len(line) > _LONGEST_TITLE)
            return max(_DELIMITERS, key=header.count) if set(_DELIMITERS) & set(header) else " "
        lines.pop()
    sample = "\n".join(lines[:_SAMPLE_LINES])
    return max(_DELIMITERS + " ", key=lambda delimiter: _regularity(sample, delimiter))


def _split(text: str, delimiter: str) -> list[Row]:
    reader = _reader(text, delimiter)
    try:
        # Counting is many times quicker than tidying and keeping the cells, so it has a pass of its own.
        if any(count > limits.TABLE_CELLS for count in itertools.accumulate(map(len, filter(None, reader)))):
            raise ProblemError(f"too many cells: the limit is {limits.TABLE_CELLS:,}; the option `where` reads a part")
        reader = _reader(text, delimiter)
        rows = [Row(reader.line_num, [tidy(cell) for cell in cells]) for cells in filter(None, reader)]
    except csv.Error as error:
        raise ProblemError(f"line {reader.line_num}: {error}") from None
    return [row for row in rows if not row.cells[0].startswith("# ")]


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _regularity(text: str, delimiter: str) -> tuple[bool, float]:
    """Whether splitting gives a header over equally wide rows, and what share of cells are then values."""
    try:
        _, (_, header), body = find_header(_split(text, delimiter))
    except ProblemError:
        return False, 0.0
    cells = [cell for row in body for cell in row.cells if cell]
    fitting = sum(width(row) <= len(header) for row in body) / len(body)
    bonus = -_SPACE_PENALTY if delimiter == " " else _COLUMNS_BONUS * (len(header) > 1)
    return fitting > _MOSTLY, sum(map(is_value, cells)) / len(cells) + bonus


def _squared(header: list[str], body: list[Row]) -> list[Row]:
    limits.require_at_most(len(header) * len(body), limits.TABLE_CELLS, "cells")
    for row in body:
        if len(row.cells) > len(header) and width(row) > len(header):
            raise ProblemError(f"line {row.line} has {width(row)} cells but the header has {len(header)}")
    return [padded(row, len(header)) for row in body]

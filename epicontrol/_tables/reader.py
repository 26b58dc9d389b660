"""From a CSV, TSV or xlsx file, or a DataFrame, to a Table of text cells."""

import csv
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._handlers import is_from_signal_handler
from epicontrol._tables.cells import Exact, is_value, tidy
from epicontrol._tables.table import Row, Table
from epicontrol._text import decode, read_bytes

_DELIMITERS = "\t;,|"
_SAMPLE_LINES, _SAMPLE_LENGTH = 200, 100_000  # the delimiter is chosen on this much of a file
_FEWEST_SAMPLE_LINES = 4  # a title, a header, a row, and a last line that may be cut short
_LONGEST_TITLE = 1_000  # characters; a longer line is the header of a wide table
_MOST_UNPACKED = 10 * limits.TABLE_BYTES  # a workbook's XML packs to about a tenth
# A delimiter is scored by the share of cells that it turns into values. One that gives several columns is favoured,
# since 1,5 also reads as one number; spaces lose ties, since they also occur inside cells.
_COLUMNS_BONUS, _SPACE_PENALTY = 0.5, 0.01
_MOSTLY = 0.5  # the share of rows that must fit under the header; the rest may be notes


def read_table(
    source: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> Table:
    if decimal not in (None, ".", ",") or dates not in (None, "dmy", "mdy"):
        raise ProblemError("`decimal` is '.' or ',', and `dates` is 'dmy' or 'mdy'")
    if not isinstance(source, str | PathLike):
        return _from_frame(source, decimal, dates)
    with located(source):
        data = read_bytes(Path(source), limits.TABLE_BYTES)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ProblemError("the old .xls format is not read; save the file as .xlsx or CSV")
        rows, delimiter = (
            (_sheet_rows(data, sheet), "") if data[:4] == b"PK\3\4" else _text_rows(decode(data, encoding))
        )
        header, body = _find_header([row for row in rows if any(row.cells)])
        return Table(str(source), header, _squared(header, body), delimiter, decimal, dates)


def _cell(value: Any) -> Any:
    """Numbers stay numbers, since they need no guess about their notation; the rest becomes text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return "" if value != value else Exact(repr(float(value)).removesuffix(".0"))
    return "" if value is None or value is pd.NaT or value is pd.NA else tidy(str(value))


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
    rows = [Row(line + 1, list(map(_cell, row))) for line, row in enumerate(frame.astype(object).to_numpy())]
    if not rows:
        raise ProblemError("the table has no rows")
    return Table("the table", [tidy(str(name)) for name in frame.columns], rows, "", decimal, dates)


def _sheet_rows(data: bytes, name: str | None) -> list[Row]:
    import openpyxl

    try:
        _require_small(zipfile.ZipFile(io.BytesIO(data)), reads_all=name is None)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {s.title: _read_sheet(s) for s in book.worksheets if name in (None, s.title)}
    except ProblemError:
        raise
    except Exception as error:  # openpyxl has no common base class for a damaged file
        if is_from_signal_handler(error):
            raise
        raise ProblemError(f"not a readable .xlsx workbook ({error})") from None
    if not sheets:
        raise unknown("sheet", name, book.sheetnames)
    filled = [title for title, rows in sheets.items() if any(isinstance(c, Exact) for r in rows for c in r.cells)]
    if len(filled) > 1:
        raise ProblemError(f"several sheets hold numbers ({', '.join(filled)}); choose one with the option `sheet`")
    return sheets[filled[0]] if filled else max(sheets.values(), key=len)


def _require_small(book: zipfile.ZipFile, reads_all: bool) -> None:
    """Count the cells' tags, which is a hundred times quicker than parsing them."""
    limits.require_at_most(sum(part.file_size for part in book.infolist()), _MOST_UNPACKED, "bytes once unpacked")
    sheets = [name for name in book.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
    if reads_all or len(sheets) == 1:
        count = sum(xml.count(b"<c ") + xml.count(b"<c>") for xml in map(book.read, sheets))
        limits.require_at_most(count, limits.TABLE_CELLS, "cells")


def _read_sheet(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()
    rows, count = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        count += len(values) or 1
        limits.require_at_most(count, limits.TABLE_CELLS, "cells")
        rows.append(Row(line, list(map(_cell, values))))
    return rows


def _text_rows(text: str) -> tuple[list[Row], str]:
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text):
        return _split(text[declared.end() :], declared[1]), declared[1]
    delimiter = _delimiter(text)
    return _split(text, delimiter), delimiter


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
            raise ProblemError(f"too many cells: the limit is {limits.TABLE_CELLS:,}")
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
        header, body = _find_header([row for row in _split(text, delimiter) if any(row.cells)])
    except ProblemError:
        return False, 0.0
    cells = [cell for row in body for cell in row.cells if cell]
    fitting = sum(_width(row) <= len(header) for row in body) / len(body)
    bonus = -_SPACE_PENALTY if delimiter == " " else _COLUMNS_BONUS * (len(header) > 1)
    return fitting > _MOSTLY, sum(map(is_value, cells)) / len(cells) + bonus


def _width(row: Row) -> int:
    return max(place for place, cell in enumerate(row.cells) if cell) + 1


def _find_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The header and the data rows, without titles above or notes below."""
    valued = [place for place, row in enumerate(rows) if any(map(is_value, row.cells))]
    if not valued:
        raise ProblemError("no rows of numbers were found")
    rows = rows[: valued[-1] + 1]
    filled = Counter(sum(map(bool, rows[place].cells)) for place in valued).most_common(1)[0][0]
    # A matrix may leave its corner empty; a title fills one cell, or two when it is `key: value`.
    wide = [at for at, row in enumerate(rows) if sum(map(bool, row.cells)) + (not row.cells[0]) >= filled]
    first_data = min(set(wide[1:]).intersection(valued), default=len(rows))
    worded = [at for at in wide if at < first_data]
    # Of several lines of words, the header is the first as wide as the last: a line of units may follow it.
    width = _width(rows[worded[-1]])
    top = next(at for at in worded if _width(rows[at]) == width)
    if rows[worded[-1]].line - rows[top].line != worded[-1] - top:
        top = worded[-1]
    header = rows[top].cells[: _width(rows[top])]
    body = [row for at, row in enumerate(rows) if at > worded[-1] and row.cells != rows[top].cells]
    if body and re.fullmatch(r"(grand )?totals?:?|sum:?", next(filter(None, body[-1].cells)), re.I):
        body.pop()
    if not body:
        raise ProblemError("expected a header with rows of numbers below it")
    return header, body


def _squared(header: list[str], body: list[Row]) -> list[Row]:
    limits.require_at_most(len(header) * len(body), limits.TABLE_CELLS, "cells")
    for row in body:
        if len(row.cells) > len(header) and _width(row) > len(header):
            raise ProblemError(f"line {row.line} has {_width(row)} cells but the header has {len(header)}")
    return [_padded(row, len(header)) for row in body]


def _padded(row: Row, width: int) -> Row:
    return row if len(row.cells) == width else Row(row.line, (row.cells + [""] * width)[:width])

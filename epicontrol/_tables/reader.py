"""From a CSV, TSV or xlsx file, or a DataFrame, to a Table of text cells."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._tables.cells import Exact, is_value, tidy
from epicontrol._tables.table import Row, Table
from epicontrol._text import decode, read_bytes

_DELIMITERS = "\t;,|"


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
        limits.require_at_most(sum(len(row.cells) for row in rows), limits.TABLE_CELLS, "cells")
        header, body = _find_header([row for row in rows if any(row.cells)])
        return Table(str(source), header, _squared(header, body), delimiter, decimal, dates)


def _cell(value: Any) -> Any:
    """Numbers stay numbers, since they need no guess about their notation; the rest becomes text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return "" if value != value else Exact(repr(float(value)).removesuffix(".0"))
    return "" if value is None or value is pd.NaT or value is pd.NA else tidy(str(value))


def _from_frame(source: Any, decimal: str | None, dates: str | None) -> Table:
    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError):
        raise ProblemError(f"expected a DataFrame or the path of a file, not {source!r:.60}") from None
    if frame.index.name or isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis(frame.index.name or "date").reset_index(allow_duplicates=True)
    rows = [Row(line + 1, list(map(_cell, row))) for line, row in enumerate(frame.astype(object).to_numpy())]
    if not rows:
        raise ProblemError("the table has no rows")
    return Table("the table", [tidy(str(name)) for name in frame.columns], rows, "", decimal, dates)


def _sheet_rows(data: bytes, name: str | None) -> list[Row]:
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        limits.require_at_most(unpacked, 10 * limits.TABLE_BYTES, "bytes once unpacked")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {s.title: _read_sheet(s) for s in book.worksheets if name in (None, s.title)}
    except ProblemError:
        raise
    except Exception as error:  # openpyxl has no common base class for a damaged file
        raise ProblemError(f"not a readable .xlsx workbook ({error})") from None
    if not sheets:
        raise unknown("sheet", name, book.sheetnames)
    filled = [title for title, rows in sheets.items() if any(isinstance(c, Exact) for r in rows for c in r.cells)]
    if len(filled) > 1:
        raise ProblemError(f"several sheets hold numbers ({', '.join(filled)}); choose one with the option `sheet`")
    return sheets[filled[0]] if filled else max(sheets.values(), key=len)


def _read_sheet(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()
    rows, count = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        count += len(values) + 1
        limits.require_at_most(count, limits.TABLE_CELLS, "cells")
        rows.append(Row(line, list(map(_cell, values))))
    return rows


def _text_rows(text: str) -> tuple[list[Row], str]:
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text):
        return _split(text[declared.end() :], declared[1]), declared[1]
    sample = "\n".join(text.split("\n", 200)[:200])
    delimiter = max(_DELIMITERS + " ", key=lambda delimiter: _regularity(sample, delimiter))
    return _split(text, delimiter), delimiter


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [tidy(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ProblemError(f"line {reader.line_num}: {error}") from None
    return [row for row in rows if row.cells and not row.cells[0].startswith("# ")]


def _regularity(text: str, delimiter: str) -> tuple[bool, float]:
    """Whether splitting gives a header over equally wide rows, and what share of cells are then values."""
    try:
        header, body = _find_header([row for row in _split(text, delimiter) if any(row.cells)])
    except ProblemError:
        return False, 0.0
    cells = [cell for row in body for cell in row.cells if cell]
    fitting = sum(_width(row) <= len(header) for row in body) / len(body)
    bonus = -0.01 if delimiter == " " else 0.5 * (len(header) > 1)
    return fitting > 0.5, sum(map(is_value, cells)) / len(cells) + bonus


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
    first_data = next((at for at in wide[1:] if at in valued), len(rows))
    worded = [at for at in wide if at < first_data]
    # Of several lines of words, the header is the first as wide as the last: a line of units may follow it.
    top = next(at for at in worded if _width(rows[at]) == _width(rows[worded[-1]])) if worded else 0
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
    for row in body:
        if _width(row) > len(header):
            raise ProblemError(f"line {row.line} has {_width(row)} cells but the header has {len(header)}")
    return [Row(row.line, (row.cells + [""] * len(header))[: len(header)]) for row in body]

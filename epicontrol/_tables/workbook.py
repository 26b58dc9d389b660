"""The rows of a sheet of an xlsx workbook."""

import io
import re
import zipfile
from typing import Any

import pandas as pd

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, unknown
from epicontrol._handlers import is_from_signal_handler
from epicontrol._tables.cells import Exact, tidy
from epicontrol._tables.table import Row

_MOST_UNPACKED = 10 * limits.TABLE_BYTES  # a workbook's XML packs to about a tenth
_STRICT = b"purl.oclc.org/ooxml/spreadsheetml"  # a namespace in which openpyxl finds no sheets


def as_cell(value: Any) -> Any:
    """Numbers stay numbers, since they need no guess about their notation; the rest becomes text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return "" if value != value else Exact(repr(float(value)).removesuffix(".0"))
    return "" if value is None or value is pd.NaT or value is pd.NA else tidy(str(value))


def sheet_rows(data: bytes, name: str | None) -> list[Row]:
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(data))
        _require_small(parts, reads_all=name is None)
        if "xl/workbook.xml" in parts.namelist() and _STRICT in parts.read("xl/workbook.xml"):
            raise ProblemError("a Strict Open XML workbook is not read; save it again as an ordinary .xlsx, or as CSV")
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
        rows.append(Row(line, list(map(as_cell, values))))
    return rows

"""Where a table's header and data are, among titles, units, totals and notes."""

import re
from collections import Counter

from epicontrol._errors import ProblemError
from epicontrol._tables.cells import is_missing, is_time_label, is_value
from epicontrol._tables.table import Row


def width(row: Row) -> int:
    return max(place for place, cell in enumerate(row.cells) if cell) + 1


def find_header(rows: list[Row]) -> tuple[list[Row], Row, list[Row]]:
    """The titles, the header and the data rows. In a file with no header, the first row of data stands as one."""
    rows = [row for row in rows if any(row.cells)]
    valued = [place for place, row in enumerate(rows) if any(map(is_value, row.cells))]
    if not valued:
        raise ProblemError("no rows of numbers were found")
    filled = Counter(sum(map(bool, rows[place].cells)) for place in valued).most_common(1)[0][0]
    rows = rows[: valued[-1] + 1]
    # A matrix may leave its corner empty; a title fills one cell, or two when it is `key: value`.
    wide = [at for at, row in enumerate(rows) if sum(map(bool, row.cells)) + (not row.cells[0]) >= filled]
    first_data = min(set(wide[1:]).intersection(valued), default=len(rows))
    worded = [at for at in wide if at < first_data]
    # Of several lines of words, the header is the first as wide as the last: a line of units may follow it.
    columns = width(rows[worded[-1]])
    top = next(at for at in worded if width(rows[at]) == columns)
    if rows[worded[-1]].line - rows[top].line != worded[-1] - top:
        top = worded[-1]
    header, body = Row(rows[top].line, rows[top].cells[:columns]), rows[worded[-1] + 1 :]
    if top and body and _lacks_corner(rows[top - 1], header, body[0]):
        top, body = top - 1, rows[top:]
        header = Row(rows[top].line, ["", *rows[top].cells[: columns - 1]])
    if body := _data_rows(header, body):
        return rows[:top], header, body
    raise ProblemError("expected a header with rows of numbers below it")


def _lacks_corner(above: Row, first: Row, second: Row) -> bool:
    """Whether `above` is a header as R's write.table has it, with no cell over the row names."""
    is_one_short = width(above) == width(first) - 1 > 1 and all(above.cells[: width(above)])
    if not is_one_short or above.cells[0].endswith(":") or above.line + 1 != first.line:
        return False
    if all(re.fullmatch(r"(19|20)\d\d", cell) for cell in first.cells[1:] if cell):  # a header of years
        return False
    pairs = [pair for pair in zip(first.cells, second.cells) if not any(map(is_missing, pair))]
    kinds = [[(is_value(cell), is_time_label(cell)) for cell in pair] for pair in pairs]
    return any(map(is_value, first.cells[1:])) and all(upper == lower for upper, lower in kinds)


def _data_rows(header: Row, body: list[Row]) -> list[Row]:
    """Without a repeated header, a line of units and a total."""
    if not all(is_value(cell) for cell in header.cells if cell) or not header.cells[0]:
        body = [
            row for row in body if any(row.cells[len(header.cells) :]) or row.cells[: width(header)] != header.cells
        ]
    if body and is_missing(body[0].cells[0]) and not any(map(is_value, body[0].cells)):
        body = body[1:]
    if body and re.fullmatch(r"(grand )?totals?:?|sum:?", next(filter(None, body[-1].cells)), re.I):
        body = body[:-1]
    return body

"""Tables with a row for each place, and the dates across the columns."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from epicontrol._errors import unknown
from epicontrol._tables import cells
from epicontrol._tables.dates import is_compact
from epicontrol._tables.order import telling_apart, way_out
from epicontrol._tables.selection import key
from epicontrol._tables.table import Row, Table

_FEWEST_NUMBERS = 3  # two rising numbers in a header may well be a row of data


def _title(cell: str) -> str:
    """R's read.csv turns 1/22/20 into X1.22.20."""
    return cell[1:].replace(".", "/") if cell[:1] == "X" and cells.is_time_label(cell[1:]) else cell


def times_across(table: Table, names: Sequence[str]) -> list[int]:
    """The columns whose titles are times, if the table is laid out so."""
    titles, first = list(map(_title, table.header)), table.rows[0].cells
    dated = [place for place, title in enumerate(titles) if cells.is_time_label(title) or is_compact(title)]
    if len(dated) > 1 and not any(cells.is_time_label(first[place]) or is_compact(first[place]) for place in dated):
        return dated
    # Years or days as plain numbers show themselves only by rising, after a column of labels.
    numbered = [place for place, title in enumerate(titles) if title.isascii() and title.isdigit()]
    rises = all(int(titles[a]) < int(titles[b]) for a, b in pairwise(numbered))
    is_labelled = not cells.is_value(titles[0]) and not cells.is_value(first[0]) and not any(map(table.has, names))
    return numbered if len(numbered) >= _FEWEST_NUMBERS and rises and is_labelled else []


def turned(table: Table, times: list[int], names: Sequence[str], adds: bool) -> tuple[Table, list[str]]:
    """A table with a row for each time and a column for each name, and a note on the rows that each came from."""
    labels = sorted(set(range(len(table.header))) - set(times))
    columns, notes, used = [], [], set()
    for name in names:
        rows = _rows_for(table, labels, name, len(names) == 1)
        if len(rows) > 1 and not adds:
            label = telling_apart(table, rows, labels)
            cause = "are alike; add them up with the option `per`" if label is None else way_out(table, rows, label)
            lines = f"lines {rows[0].line}, {rows[1].line}" + ", ..." * (len(rows) > 2)
            raise table.error(f"the dates run across the columns, and the rows for '{name}' ({lines}) {cause}")
        columns.append([_sum(table, place, rows) if len(rows) > 1 else rows[0].cells[place] for place in times])
        notes.append(f"'{name}' is " + (f"the sum of {len(rows)} rows." if len(rows) > 1 else f"line {rows[0].line}."))
        used |= {row.line for row in rows}
    body = [Row(place + 1, [_title(table.header[place]), *values]) for place, *values in zip(times, *columns)]
    others = table.skipped + len(table.unselected) + len(table.rows) - len(used)
    top = Row(table.top.line, ["header", *names])
    return replace(table, top=top, rows=body, decimal=table.mark, unselected=(), skipped=others, is_turned=True), notes


def _rows_for(table: Table, labels: list[int], name: str, is_alone: bool) -> list[Row]:
    """The rows labelled `name`. If `where` has picked the rows, or there is only one, any new name will do."""
    wanted = key(name)
    by_column = [[row for row in table.rows if key(row.cells[place]) == wanted] for place in labels]
    found = [rows for rows in by_column if rows]
    if len({tuple(row.line for row in rows) for rows in found}) > 1:
        titles = " and ".join(f"'{table.header[place]}'" for place, rows in zip(labels, by_column) if rows)
        raise table.error(f"'{name}' occurs in {titles}; pick the row with the option `where`")
    if found:
        return found[0]
    if any(key(row.cells[place]) == wanted for row in table.unselected for place in labels):
        raise table.error(f"the row '{name}' is not among those that `where` keeps")
    if is_alone and (table.unselected or len(table.rows) == 1 or name == "count") and not table.has(name):
        return table.rows
    known = dict.fromkeys(row.cells[place] for row in table.rows for place in labels)
    fault = unknown("row", name, [label for label in known if label and not cells.readings(label)])
    raise table.error(f"the dates run across the columns, so name a row or pick it with the option `where`: {fault}")


def _sum(table: Table, column: int, rows: list[Row]) -> str:
    total = math.fsum(table.numbers(column, rows))
    return "" if math.isnan(total) else cells.Exact(repr(total))

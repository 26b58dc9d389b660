"""Vectors and matrices over groups: matched by their labels, or in the groups' order if they have none."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from epicontrol._errors import ProblemError, unknown
from epicontrol._tables import cells
from epicontrol._tables.table import Row, Table

Labels = Sequence[str]


def read_vector(table: Table, labels: Labels, column: str | None) -> list[float]:
    if _lacks_header(table, labels):
        table = table.without_header()
    if len(table.header) == 1:
        _require_size(table, len(table.rows), labels, "rows")
        return table.numbers(table.column(column) if column else 0, required=True)
    place, rows = _rows_labelled(table, labels)
    return table.numbers(table.column(column) if column else table.only_other(place), rows, required=True)


def read_matrix(table: Table, down: Labels, across: Labels, column: str | None) -> list[list[float]]:
    if len(pair := _label_pair(table, down, across)) == 2:
        return _from_pairs(table, pair, down, across, column)
    is_titled = all(map(table.has, across))
    if not is_titled and _lacks_header(table, down):
        table = table.without_header()
    numbered = [] if is_titled else _numbered_columns(table)
    if numbered and table.is_bare and not all(map(cells.readings, table.texts(0))) and len(numbered) > len(across):
        numbered = numbered[1:]
    # Without numbers, the usual fault is one misspelt label, which is named here.
    columns = numbered or list(map(table.column, across))
    _require_size(table, len(columns), across, "columns")
    others = [place for place in range(len(table.header)) if place not in columns]
    if others and not (others == [0] and _has_row_numbers(table, down)):
        place, rows = _rows_labelled(table, down)
        _refuse_other_numbers(table, [place, *columns])
    else:
        _require_size(table, len(table.rows), down, "rows")
        # The rows of a square matrix without row labels are in the order of its columns.
        rows = (
            [table.rows[place - len(others)] for place in columns]
            if is_titled and list(down) == list(across)
            else table.rows
        )
    return [list(row) for row in zip(*(table.numbers(place, rows, required=True) for place in columns))]


def _folding(labels: Labels) -> Callable[[str], str]:
    return cells.folded if len(set(map(cells.folded, labels))) == len(labels) else cells.tidy


def _lacks_header(table: Table, labels: Labels) -> bool:
    """Whether the first line is a row of data: numbers, perhaps beside a label that no other row has."""
    known, words = set(map(cells.folded, labels)), [cell for cell in table.header if not cells.readings(cell)]
    if not table.top.line or len(words) == len(table.header):
        return False
    if words:
        below = {cells.folded(cell) for cell in table.texts(table.header.index(words[0]))}
        return len(words) == 1 and cells.folded(words[0]) in known - below
    return not _counts_up(table.header) or len(table.rows) < len(labels)


def _number(text: str) -> int:
    """That in X1, V1 or 1, which programs write for want of labels; else -1."""
    match = re.fullmatch(r"(?:x|v|var|col|column)? ?\[?,?(\d{1,6}),?\]?", text, re.I)
    return int(match[1]) if match else -1


def _counts_up(texts: Sequence[str]) -> bool:
    return list(map(_number, texts)) in (list(range(len(texts))), list(range(1, len(texts) + 1)))


def _numbered_columns(table: Table) -> list[int]:
    numbers = list(map(_number, table.header))
    columns = sorted((place for place, number in enumerate(numbers) if number >= 0), key=numbers.__getitem__)
    return columns if _counts_up([table.header[place] for place in columns]) else []


def _has_row_numbers(table: Table, labels: Labels) -> bool:
    texts = table.texts(0)
    return 0 not in table.named_columns() and _counts_up(texts) and set(texts) != set(labels)


def _require_size(table: Table, count: int, labels: Labels, what: str) -> None:
    if count != len(labels):
        raise table.error(f"it has {count} {what} without labels, but the group has {len(labels)} members")


def _rows_labelled(table: Table, labels: Labels) -> tuple[int, list[Row]]:
    """The column that holds `labels`, and the row of each."""
    fold = _folding(labels)
    known = set(map(fold, labels))
    column = max(range(len(table.header)), key=lambda place: len(known & set(map(fold, table.texts(place)))))
    if not known & set(map(fold, table.texts(column))) and all(map(cells.readings, table.rows[0].cells)):
        raise table.error(
            f"it has {len(table.rows)} rows of {len(table.header)} numbers and no labels, "
            f"but the group has {len(labels)} members"
        )
    found: dict[str, Row] = {}
    for row in table.rows:
        label = row.cells[column]
        with table.at(row, column):
            if fold(label) not in known:
                raise unknown("label", label, labels)
            if found.setdefault(fold(label), row) is not row:
                raise ProblemError(f"the label '{label}' appears twice; keep some rows with the option `where`")
    if missing := [label for label in labels if fold(label) not in found]:
        raise table.error(f"no row for the label '{missing[0]}'")
    return column, [found[fold(label)] for label in labels]


def _refuse_other_numbers(table: Table, used: Sequence[int]) -> None:
    for place in table.named_columns():
        if place not in used and cells.readings(table.rows[0].cells[place]):
            raise table.error(f"the column '{table.header[place]}' matches no label of the group")


def _label_pair(table: Table, down: Labels, across: Labels) -> list[int]:
    """In a matrix with a line for each entry, the columns of its two indices."""
    if len(table.rows) <= len(down) or all(map(table.has, across)):
        return []
    held = {place: set(map(cells.folded, table.texts(place))) for place in table.named_columns()}
    first = [place for place in held if held[place] == set(map(cells.folded, down))][:1]
    return first + [place for place in held if held[place] == set(map(cells.folded, across)) and [place] != first][:1]


def _from_pairs(table: Table, pair: list[int], down: Labels, across: Labels, column: str | None) -> list[list[float]]:
    words = [place for place in table.named_columns() if not cells.readings(table.rows[0].cells[place])]
    values = table.column(column) if column else table.only_other(*pair, *words)
    fold, matrix = _folding(down), []
    for label in down:
        own = [row for row in table.rows if fold(row.cells[pair[0]]) == fold(label)]
        part = replace(table, rows=[Row(row.line, [row.cells[pair[1]], row.cells[values]]) for row in own])
        part = replace(part, top=Row(table.top.line, [table.header[pair[1]], table.header[values]]), decimal=table.mark)
        matrix.append(part.numbers(1, _rows_labelled(part, across)[1], required=True))
    return matrix

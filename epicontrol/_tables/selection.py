"""The option `where`: keep the rows that hold given values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from epicontrol._arguments import name_list
from epicontrol._errors import ProblemError, unknown
from epicontrol._tables.cells import folded, readings, tidy
from epicontrol._tables.table import Table

Where = dict[str, list[str]]


def conditions(where: Any) -> Where:
    """For each column, the values of which a row must hold one."""
    if where is not None and not isinstance(where, Mapping):
        raise ProblemError('`where` maps columns to values, as {"region": "North"}')
    found = {str(name): name_list(values, "where") for name, values in (where or {}).items()}
    if empty := [name for name, values in found.items() if not values]:
        raise ProblemError(f"`where` gives no value for '{empty[0]}'")
    return found


def key(cell: str) -> str | float:
    """What is compared: 06 is 6, and text is read as headers are, without a full stop at its end."""
    return readings(tidy(cell)).get(".", folded(cell).removesuffix("."))


def row_filter(table: Table, where: Where) -> Callable[[Sequence[str]], bool]:
    wanted = [(table.column(name), set(map(key, values))) for name, values in where.items()]
    known = cache(key)
    return lambda cells: all(known(cells[place] if place < len(cells) else "") in keys for place, keys in wanted)


def selected(table: Table, where: Where) -> Table:
    for count, (name, values) in enumerate(where.items()):
        present = sorted(set(table.texts(table.column(name))))
        keys = set(map(key, present))
        if absent := [value for value in values if key(value) not in keys]:
            among = f" among the rows with that {' and '.join(list(where)[:count])}" if count else ""
            # Most values of a very large file were never kept, so none can be suggested.
            fault = f"no row has '{absent[0]}'" if table.skipped else unknown("value", absent[0], filter(None, present))
            raise table.error(f"`where`: column '{name}'{among}: {fault}")
        is_wanted = row_filter(table, {name: values})
        others = [row for row in table.rows if not is_wanted(row.cells)]
        table = replace(
            table, rows=[row for row in table.rows if is_wanted(row.cells)], unselected=[*table.unselected, *others]
        )
    return table

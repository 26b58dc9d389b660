"""Entries that point to a data file. The data is read once and becomes part of the problem."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located
from epicontrol._problem.groups import Groups, parse_key, tidy_groups
from epicontrol._problem.schema import File, Schema, SeriesFile, validated

if TYPE_CHECKING:
    from epicontrol._tables.table import Table


def inline_files(data: dict[str, Any], folder: Path) -> None:
    """Replace each `{ file = ... }` in `data` by the values it stands for."""
    count = 0
    for section in ("parameters", "states", "series"):
        for key, entry in data[section].items() if isinstance(data.get(section), dict) else ():
            if not (isinstance(entry, dict) and "file" in entry):
                continue
            outline = validated(Schema, {"horizon": 1, "states": {}, "groups": data.get("groups", {})})
            with located(f"{section}.{key}"):
                if section == "series":
                    data[section][key] = _series(validated(SeriesFile, entry), folder, data.get("time_unit", ""))
                else:
                    data[section][key] = _array(validated(File, entry), folder, key, tidy_groups(outline.groups))
                count += _count(data[section][key])
                limits.require_at_most(count, limits.VALUES, "values from data files")


def _count(value: Any) -> int:
    parts = value.values() if isinstance(value, dict) else value
    return sum(len(part) if isinstance(part, list) else 1 for part in parts)


def _open(entry: File, folder: Path) -> "Table":
    from epicontrol._tables.reader import read_table

    options = entry.model_dump(include={"sheet", "encoding", "decimal", "dates"})
    return read_table(folder / Path(entry.file).expanduser(), **options)


def _series(entry: SeriesFile, folder: Path, time_unit: str) -> dict[str, Any]:
    table = _open(entry, folder)
    time = table.column(entry.time) if entry.time else table.time_column()
    column = table.column(entry.column) if entry.column else table.only_other(time)
    table.require_at_most(limits.JUMPS, "times", column)
    times, values = table.times(time, entry.start, time_unit), table.numbers(column)
    # A missing value leaves a gap that the interpolation bridges.
    rows = sorted((t, value) for t, value in zip(times, values) if not math.isnan(value))
    if not rows:
        raise table.error("the column holds no values")
    return {"times": [t for t, _ in rows], "values": [v for _, v in rows], "interpolation": entry.interpolation}


def _array(entry: File, folder: Path, text: str, groups: Groups) -> list[Any]:
    key = parse_key(text, groups)
    if key.is_element or len(key.axes) not in (1, 2):
        raise ProblemError("only a vector, name[group], or a matrix, name[group, group], can come from a file")
    table = _open(entry, folder)
    labels, rows = table.rows_labelled(groups[key.groups[0]])
    if len(key.axes) == 1:
        column = table.column(entry.column) if entry.column else table.only_other(labels)
        return table.numbers(column, rows, required=True)
    columns = [table.numbers(table.column(label), rows, required=True) for label in groups[key.groups[1]]]
    table.refuse_other_numbers([labels, *map(table.column, groups[key.groups[1]])])
    return [list(row) for row in zip(*columns)]

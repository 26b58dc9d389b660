"""Entries that point to a data file. The data is read once and becomes part of the problem."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epicontrol import _limits as limits
from epicontrol._errors import EpicontrolWarning, ProblemError, located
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

    options = entry.model_dump(include={"sheet", "encoding", "decimal", "dates", "where"})
    return read_table(folder / Path(entry.file).expanduser(), **options)


def _series(entry: SeriesFile, folder: Path, time_unit: str) -> dict[str, Any]:
    from epicontrol._tables.timeline import Timing, read_timeline

    timing = Timing(entry.time, entry.start, entry.weeks, entry.per)
    found = read_timeline(_open(entry, folder), [entry.column] if entry.column else [], timing, most=limits.JUMPS)
    ticks, unit = found.clock.ticks, found.unit(time_unit)
    origin = 0.0 if found.clock.kind == "number" else ticks[0]
    origin = origin if entry.start is None else found.instant("start", entry.start)
    # A missing value leaves a gap that the interpolation bridges.
    values = found.values.iloc[:, 0].dropna()
    if values.empty:
        raise found.table.error("the column holds no values")
    for message in found.cautions():
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    times = [(ticks[row] - origin) / unit for row in values.index]
    return {"times": times, "values": values.tolist(), "interpolation": entry.interpolation}


def _array(entry: File, folder: Path, text: str, groups: Groups) -> list[Any]:
    from epicontrol._tables.arrays import read_matrix, read_vector

    key = parse_key(text, groups)
    if key.is_element or len(key.axes) not in (1, 2):
        raise ProblemError("only a vector, name[group], or a matrix, name[group, group], can come from a file")
    table, down = _open(entry, folder), groups[key.groups[0]]
    if len(key.axes) == 1:
        return read_vector(table, down, entry.column)
    return read_matrix(table, down, groups[key.groups[1]], entry.column)

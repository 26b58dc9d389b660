"""Times that repeat or run backward, which would otherwise be pooled or sorted in silence."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from epicontrol._tables import cells
from epicontrol._tables.clock import DAY, Clock
from epicontrol._tables.table import Row, Table

_REPLICATE = re.compile(r"(rep|replicate|replication|repeat|run|trial|sample)s?(id|no|nr|number)?")
_PLACE = re.compile(r"region|state|country|county|province|location|district|city|bundesland|landkreis")
_CYCLES = (12, 24, 28, 29, 30, 31, 52, 53, 365, 366)  # after which months, hours, days or weeks begin again
_YEARS = (364 * DAY, 365 * DAY, 366 * DAY, 371 * DAY)
_MOSTLY = 0.6  # of the steps go one way in a file that is meant to be in order, and about half in a shuffled one


def telling_apart(table: Table, rows: Sequence[Row], columns: Collection[int]) -> int | None:
    """Of `columns`, the likeliest label among those in which the rows differ: text, and with few values."""
    differing = [place for place in columns if len({row.cells[place] for row in rows}) > 1]

    def rank(place: int) -> tuple[bool, bool, int]:
        texts = set(table.texts(place))
        is_place = bool(_PLACE.search(table.header[place].casefold()))
        return any(map(cells.is_value, texts)), not is_place, len(texts)

    return min(differing, key=rank, default=None)


def way_out(table: Table, rows: Sequence[Row], label: int) -> str:
    values = list(dict.fromkeys(row.cells[label] for row in rows))
    shown = ", ".join(f"'{value[:40]}'" for value in values[:4]) + ", ..." * (len(values) > 4)
    return f"differ in '{table.header[label]}' ({shown}); keep one with the option `where`, or add them up with `per`"


def check_repeats(table: Table, clock: Clock, values: pd.DataFrame, used: Collection[int], pools: bool) -> list[str]:
    """Refuse two values for one time, unless the caller `pools` them and nothing shows them to be of two things."""
    others = [place for place in table.named_columns() if place not in used]
    ticks = pd.Series(clock.ticks)
    repeats = (own[own.duplicated(keep=False)] for own in (ticks[values[name].notna()] for name in values))
    repeated = next((own for own in repeats if len(own)), None)
    if repeated is None:
        return _mixed_places(table, others) + check_direction(table, clock, values.notna().any(axis=1).tolist())
    replicates = [place for place in others if _REPLICATE.fullmatch(cells.folded(table.header[place]))]
    # A label has about as many values as there are rows for one time; a measurement has more.
    most = repeated.value_counts().max()
    labels = [
        place
        for place in others
        if place not in replicates
        and (len(texts := set(table.texts(place))) <= most or not any(map(cells.readings, texts)))
    ]
    for _, same in repeated.groupby(repeated, sort=False):
        if (label := telling_apart(table, alike := [table.rows[at] for at in same.index], labels)) is not None:
            raise table.error(f"{_both(table, clock, same)}, and {way_out(table, alike, label)}")
    if pools and replicates:
        return []
    check_direction(table, clock, [True] * len(table.rows))
    both = _both(table, clock, repeated[repeated == repeated.iloc[0]])
    if not pools:
        raise table.error(
            f"{both}, but times must increase; remove one, keep some with the option `where`, or add them up with `per`"
        )
    return [f"{both}; such rows were taken as replicates. If they are not, see the options `where`, `per` and `time`"]


def _both(table: Table, clock: Clock, same: pd.Series) -> str:
    first, second = (table.line(table.rows[at].line) for at in same.index[:2])
    return f"{first} and {second} are both for {clock.shown(same.iloc[0])}"


def _mixed_places(table: Table, columns: list[int]) -> list[str]:
    places = [place for place in columns if _PLACE.fullmatch(cells.folded(table.header[place]))]
    label = telling_apart(table, table.rows, places)
    return [] if label is None else [f"the rows were read as one series, but {way_out(table, table.rows, label)}"]


def check_direction(table: Table, clock: Clock, counts: Sequence[bool]) -> list[str]:
    """A file may run forward or backward, but a clock that begins again lacks its year."""
    rows = [row for row, is_kept in zip(table.rows, counts) if is_kept]
    ticks = np.array(clock.ticks)[np.array(counts, bool)]
    steps = np.diff(ticks)
    steps = steps if (steps > 0).sum() >= (steps < 0).sum() else -steps
    for at in np.flatnonzero(steps < 0).tolist() if (steps >= 0).sum() >= _MOSTLY * len(steps) else ():
        if _begins_again(clock, ticks, steps[at], steps[steps > 0]):
            remedy = (
                "name the year's column too" if clock.kind == "number" else "correct the year, or name other columns"
            )
            raise table.error(f"{_turn(table, clock, rows, ticks, at)}; {remedy} with the option `time`")
    turns = np.flatnonzero(steps < 0)
    return [f"{_turn(table, clock, rows, ticks, turns[0])}; the rows were sorted by it"] if turns.size else []


def _turn(table: Table, clock: Clock, rows: list[Row], ticks: np.ndarray, at: int) -> str:
    jump = f"from {clock.shown(ticks[at])} to {clock.shown(ticks[at + 1])}"
    return f"{table.line(rows[at + 1].line)}: the time in '{clock.title}' runs backward, {jump}"


def _begins_again(clock: Clock, ticks: np.ndarray, step: float, usual: np.ndarray) -> bool:
    """Whether a step backward would be an ordinary one forward, had a cycle ended in between."""
    cycles = [cycle for cycle in _CYCLES if ticks.max() <= cycle] if clock.kind == "number" else _YEARS
    longest = 2 * np.median(usual)
    return any(0 < step + cycle <= min(longest, cycle / 2) for cycle in cycles)

"""From a table to the observations of a fit, by model time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol._model.pointwise import Array
from epicontrol._problem.problem import Problem
from epicontrol._studies.fitting.prediction import is_incidence
from epicontrol._tables.table import Table

# Data that begin later than this many times their own span are probably in calendar years, or the like.
_LATE_START = 5


class Reading(NamedTuple):
    """What a fit made of its data."""

    rows: int
    span: tuple[float, float]  # in model time
    step: float  # the commonest one
    left_out: dict[str, int]  # how many, by what they were
    notes: list[str]

    def __str__(self) -> str:
        left_out = "; ".join(f"{what}: {count:,}" for what, count in self.left_out.items()) or "nothing"
        read = f"Read {self.rows:,} rows, from t = {self.span[0]:g} to {self.span[1]:g} with a step of {self.step:g}."
        return " ".join([read, *self.notes, f"Left out {left_out}."])


def observations(
    problem: Problem, table: Table, observe: Mapping[str, str], time: str | None, start: Any, likelihood: str
) -> tuple[pd.DataFrame, Array, Reading]:
    """The observed columns by model time, and the time at which each row's reporting interval begins."""
    columns, clock = (
        {name: table.column(name) for name in observe},
        table.column(time) if time else table.time_column(),
    )
    if clock in columns.values():
        raise table.error("no column of times or dates was found; name it with the option `time`")
    index = pd.Index(table.times(clock, start, problem.time_unit), name="time")
    observed = pd.DataFrame({name: table.numbers(place) for name, place in columns.items()}, index=index).sort_index()
    times, counted = observed.index.to_numpy(), [name for name, text in observe.items() if is_incidence(text)]
    if times[0] < 0 or times[-1] == 0:
        raise table.error(f"the data run from t = {times[0]:g} to {times[-1]:g}, but must follow `start`")
    if start is None and times[0] > _LATE_START * (times[-1] - times[0]) > 0:
        raise table.error(f"the data begin only at t = {times[0]:g}; say with `start` when the model begins")
    if likelihood != "least_squares" and (observed < 0).any(axis=None):
        raise table.error(f"column '{(observed < 0).any().idxmax()}' has a negative count")
    if counted and observed.index.has_duplicates:
        raise table.error(
            f"two rows are for t = {times[observed.index.duplicated()][0]:g}, so their reporting intervals are unclear"
        )
    # The first interval is as long as the second. One that ends at t = 0 lies before the model begins.
    starts = np.append(max(2 * times[0] - times[1], 0) if len(times) > 1 else 0, times[:-1])
    observed.loc[times == 0, counted] = np.nan
    step = pd.Series(np.diff(np.unique(times))).mode().min()
    missing = {"missing values": count} if (count := int(observed.isna().sum(axis=None).sum())) else {}
    return observed, starts, Reading(len(times), (float(times[0]), float(times[-1])), float(step), missing, [])

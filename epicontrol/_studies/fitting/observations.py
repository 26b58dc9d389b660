"""From a table to the observations of a fit, by model time."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol._errors import ProblemError, unknown
from epicontrol._model.pointwise import Array
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import Problem
from epicontrol._studies.fitting.doubts import doubtful_intervals
from epicontrol._studies.fitting.prediction import is_incidence
from epicontrol._studies.fitting.reports import Reports
from epicontrol._studies.fitting.running_totals import looks_cumulative
from epicontrol._tables.clock import DAY, date_of, tick
from epicontrol._tables.periods import period_around, read_period
from epicontrol._tables.table import Table
from epicontrol._tables.timeline import Timeline, Timing, read_timeline

# Data that begin later than this many times their own span are probably in calendar years, or the like.
_LATE_START = 5
_STEP_DIGITS = 9  # steps that agree so far differ by rounding only


class Reading(NamedTuple):
    """What a fit made of its data."""

    rows: int
    span: tuple[float, float]  # in model time
    step: float  # the commonest one
    left_out: dict[str, int]  # how many, by what they were
    notes: list[str]

    def __str__(self) -> str:
        left_out = ", ".join(f"{what} ({count:,})" for what, count in self.left_out.items()) or "nothing"
        read = f"Read {self.rows:,} rows, from t = {self.span[0]:g} to {self.span[1]:g} with a step of {self.step:g}."
        return " ".join([read, *self.notes, f"Left out: {left_out}."])


class Counting(NamedTuple):
    """The options that say which values are fitted, and as what."""

    likelihood: str
    cumulative: Sequence[str] = ()
    corrections: str | None = None
    stop: Any = None


def observations(
    problem: Problem, table: Table, observe: Mapping[str, str], timing: Timing, counting: Counting
) -> tuple[pd.DataFrame, Array, Reading, list[str]]:
    """The observed columns by model time, the beginning of each row's reporting interval, a report, and warnings."""
    counted = [name for name, text in observe.items() if is_incidence(text)]
    _check(counting, observe, counted)
    levels = [name for name in observe if name not in counted]
    found = read_timeline(table, list(observe), timing, levels, counting.cumulative, pools=not counted)
    if counting.stop is not None:
        _stop(found, counting.stop)
    totals = _unannounced_totals(problem, found, observe, counted, counting.cumulative)
    found.warnings += doubtful_intervals(found, [name for name in counted if name not in counting.cumulative])
    # Counts, and totals of them, are known when their week or month is over.
    at_end = bool(counted or totals)
    origin, unit = _origin(found, timing, at_end), found.unit(problem.time_unit)
    reports = Reports(found, counted, counting.cumulative, at_end)
    reports.begin_at(origin, unit)
    times = reports.ends
    if timing.start is None and times[0] > _LATE_START * (times[-1] - times[0]) > 0:
        raise table.error(f"the data begin only at t = {times[0]:g}; say with `start` when the model begins")
    reports.correct(counting.corrections, allows_negative=counting.likelihood == "least_squares")
    observed = reports.values.set_axis(pd.Index(reports.ends, name="time"))
    return observed, reports.starts, _reading(found, reports, origin, unit, at_end), found.cautions()


def _check(counting: Counting, observe: Mapping[str, str], counted: list[str]) -> None:
    if counting.corrections not in (None, "merge", "skip"):
        raise ProblemError("`corrections` is 'merge' or 'skip'")
    for name in counting.cumulative:
        if name not in observe:
            raise ProblemError(f"cumulative: {unknown('observed column', name, observe)}")
        if name not in counted:
            raise ProblemError(
                f"cumulative: the differences of '{name}' are new events, so `observe` it as the integral of a flow, "
                f"such as integral(infection), and not as {observe[name]}"
            )


def _stop(found: Timeline, stop: Any) -> None:
    ticks, last = np.array(found.clock.ticks), found.instant("stop", stop)
    if found.clock.kind != "number" and ":" not in str(stop):  # it takes in its whole day, week or month
        period = read_period(str(stop))
        kind = (period.kind or (found.clock.kind if found.clock.is_periodic else "month")) if period else "day"
        last = tick(period_around(date_of(last), kind, found.clock.calendar)[1]) - 1
    kept = np.flatnonzero(ticks <= last)
    if not kept.size:
        raise found.table.error(f"`stop` is {stop}, but the data begin at {found.clock.shown(found.clock.ticks[0])}")
    found.leave_out("rows after `stop`", len(found.lines) - len(kept))
    found.keep(kept)


def _unannounced_totals(
    problem: Problem, found: Timeline, observe: Mapping[str, str], counted: list[str], announced: Sequence[str]
) -> list[str]:
    """The columns that look cumulative without being called so, each with a warning."""
    totals, infected = [], set(map(base_name, problem.infected))
    for name, text in observe.items():
        mentioned = set(re.findall(r"\w+", text))
        may_rise = found.is_line_list or (name not in counted and (not infected or bool(infected & mentioned)))
        if name in announced or not looks_cumulative(found.values[name], may_rise):
            continue
        totals.append(name)
        harm, remedy = (
            ("but is fitted as new events", "")
            if name in counted
            else ("whose errors are correlated, so the intervals are too narrow", " and observe integral() of a flow")
        )
        found.warnings.append(
            f"'{name}' looks like a cumulative count, {harm}; "
            f"to fit its differences, name it in the option `cumulative`{remedy}"
        )
    return totals


def _origin(found: Timeline, timing: Timing, at_end: bool) -> float:
    """The tick at which t is 0."""
    if timing.start is not None:
        return found.instant("start", timing.start, at_end)
    # A day's count ends at its date, so the model begins a day before the first case.
    lead = found.is_line_list and timing.per == "day" and at_end
    return 0.0 if found.clock.kind == "number" else found.clock.ticks[0] - DAY * lead


def _reading(found: Timeline, reports: Reports, origin: float, unit: float, at_end: bool) -> Reading:
    clock, times = found.clock, reports.ends
    steps = pd.Series(np.diff(np.unique(times))).round(_STEP_DIGITS)
    kind = f"{clock.calendar.upper()} week" if clock.kind == "week" else clock.kind
    note = f"The time is the {kind} in '{clock.title}'"
    if clock.is_periodic:
        note += f", taken at its {'end' if at_end else 'first day'}"
    elif clock.kind == "number" and unit != 1:
        note += f", times {1 / unit:g} for the problem's time_unit"
    span = f"from {clock.shown(reports.ticks[0])} to {clock.shown(reports.ticks[-1])}"
    notes = [f"{note}, {span}; t = 0 is {clock.shown(origin)}.", *found.notes]
    if steps.nunique() > 1 and clock.kind != "month":
        notes.insert(0, f"The steps vary from {steps.min():g} to {steps.max():g}.")
    step = float(steps.mode()[0]) if len(steps) else 0.0
    return Reading(len(times), (float(times[0]), float(times[-1])), step, found.left_out, notes)

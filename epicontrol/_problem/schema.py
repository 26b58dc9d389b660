"""The shape of a problem: which keys exist and what each may hold."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError

from epicontrol._errors import ProblemError, unknown

FORMAT = 1
_LARGEST = 1e308  # about the largest float; Python's integers go beyond it without being infinite


def check_quantity(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ProblemError(f"expected a number or an expression in quotes, not {value!r:.60}")
    if not isinstance(value, str) and not abs(value) < _LARGEST:
        raise ProblemError("expected a finite number")
    return value


def _check_bound(value: Any) -> Any:
    return None if value in (math.inf, -math.inf) else check_quantity(value)


Quantity = Annotated[Any, PlainValidator(check_quantity)]
Bound = Annotated[Any, PlainValidator(_check_bound)]
# Only the first fault is reported, and listing a million of them takes seconds.
_FIRST_FAULT = Field(fail_fast=True)
Texts = Annotated[list[str], _FIRST_FAULT]
Names = Annotated[Texts, BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
Labels = Annotated[Texts, BeforeValidator(lambda value: value if isinstance(value, list) else [value])]
Quantities = Annotated[list[Quantity], _FIRST_FAULT]
Times = Annotated[Quantities, BeforeValidator(lambda value: value if isinstance(value, list) else [value])]
Numbers = Annotated[list[Annotated[float, Field(allow_inf_nan=False)]], _FIRST_FAULT]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class Horizon(_Table):
    min: Quantity
    max: Quantity


class Control(_Table):
    min: Bound = None
    max: Bound = None
    off: Quantity = None
    hold: Quantity = None
    start: Quantity = None
    stop: Quantity = None
    levels: Quantities | None = None
    dwell: Quantity = None
    max_changes: Quantity = None
    rise: Quantity = None
    fall: Quantity = None
    initial: Quantity = None
    label: str = ""


class Decision(_Table):
    min: Quantity
    max: Quantity
    off: Quantity = None
    label: str = ""


class Event(_Table):
    at: Times | None = None
    every: Quantity = None
    when: str | None = None
    start: Quantity = None
    stop: Quantity = None
    set: dict[str, Quantity]


class Flow(_Table):
    source: Names = Field([], alias="from")
    to: str | None = None
    rate: Quantity = None
    flux: Quantity = None


class Series(_Table):
    times: Numbers
    values: Numbers
    interpolation: Literal["linear", "step"] = "linear"


class File(_Table):
    file: str
    column: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    where: dict[str, Labels] = {}


class SeriesFile(File):
    time: Labels = []
    start: str | None = None
    dates: Literal["dmy", "mdy", "ymd"] | None = None
    weeks: Literal["iso", "mmwr"] | None = None
    per: Literal["day", "week", "month"] | None = None
    interpolation: Literal["linear", "step"] = "linear"


class Strategies(_Table):
    effect: str
    cost: Names


def _as_horizon(value: Any) -> Any:
    return value if isinstance(value, dict) else {"min": check_quantity(value), "max": value}


class Schema(_Table):
    title: str = ""
    source: str = ""
    time_unit: str = ""
    horizon: Annotated[Horizon, BeforeValidator(_as_horizon)]
    infected: Names = []
    groups: dict[str, Texts] = {}
    parameters: dict[str, Any] = {}
    decisions: dict[str, Decision] = {}
    series: dict[str, Series] = {}
    states: dict[str, Any]
    history: dict[str, Any] = {}
    controls: dict[str, Control] = {}
    definitions: dict[str, Quantity] = {}
    flows: dict[str, Flow] = {}
    derivatives: dict[str, Quantity] = {}
    events: dict[str, Event] = {}
    minimize: dict[str, Quantity] = {}
    maximize: dict[str, Quantity] = {}
    constraints: dict[str, str] = {}
    scenarios: dict[str, dict[str, Any]] = {}
    strategies: Strategies | None = None
    labels: dict[str, str] = {}


_INNER: Mapping[object, type[_Table]] = {
    "horizon": Horizon,
    "controls": Control,
    "decisions": Decision,
    "events": Event,
    "flows": Flow,
    "series": Series,
    "strategies": Strategies,
}


def validated(shape: type[_Table], data: Any) -> Any:
    """`data` as `shape`, or a ProblemError about its first fault."""
    try:
        return shape.model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the useful report.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    *outer, key = fault["loc"] or ("",)
    if fault["type"] == "extra_forbidden":
        fields = (_INNER[outer[0]] if outer else shape).model_fields
        message = str(unknown("key", key, [field.alias or name for name, field in fields.items()]))
        if key in Schema.model_fields and outer:
            message += " (top-level keys go before the first [table])"
    elif fault["type"] == "missing":
        message = f"'{key}' is required"
    else:
        outer.append(key)
        is_table = fault["type"] in ("model_type", "dict_type")
        message = "expected a table { key = value }" if is_table else fault["msg"].removeprefix("Value error, ")
    place = ".".join(map(str, outer))
    raise ProblemError(f"{place}: {message}" if place else message)

"""Reading the entries of [controls], [decisions] and [events]."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located
from epicontrol._problem import schema
from epicontrol._problem.equations import Control, Decision, Event
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.groups import Bindings
from epicontrol._problem.parser import Node, names_in, number

_CONTROL_NUMBERS = ("min", "max", "off", "hold", "start", "stop", "dwell", "max_changes", "rise", "fall", "initial")


class Reader(Protocol):
    values: dict[str, float]
    decided: set[str]

    def constant(self, value: Any, bindings: Bindings) -> Node: ...

    def instant(self, value: Any, bindings: Bindings) -> Node: ...

    def condition(self, text: str, bindings: Bindings) -> Node: ...

    def assignments(self, text: str, bindings: Bindings) -> dict[str, Bindings]: ...


def _constants(reader: Reader, entry: Any, fields: tuple[str, ...], bindings: Bindings) -> dict[str, Node]:
    nodes = {}
    for field in fields:
        if (written := getattr(entry, field)) is not None:
            with located(field):
                nodes[field] = reader.constant(written, bindings)
    return nodes


def _numbers(nodes: Mapping[str, Node], parameters: Mapping[str, float]) -> dict[str, float]:
    values = {}
    for field, node in nodes.items():
        with located(field):
            values[field] = to_number(node, parameters)
    return values


def read_control(reader: Reader, control: schema.Control, bindings: Bindings, horizon: float) -> Control:
    nodes = _constants(reader, control, _CONTROL_NUMBERS, bindings)
    with located("levels"):
        by_value = {
            to_number(node := reader.constant(level, bindings), reader.values): node for level in control.levels or ()
        }
    levels = tuple(by_value[value] for value in sorted(by_value))
    if control.levels is not None:
        _check_levels(sorted(by_value), _numbers(nodes, reader.values))
        nodes |= {"min": levels[0], "max": levels[-1]}
    values = _numbers(nodes, reader.values)
    _check_range(values)
    _check_periods(values, horizon)
    _check_steps(values, bool(levels))
    nodes["off"] = nodes.get("off") or nodes.get("min") or number(min(0, values.get("max", 0)))
    settings: dict[str, Any] = dict.fromkeys(_CONTROL_NUMBERS) | nodes
    return Control(label=control.label, levels=levels, **settings)


def _check_range(values: dict[str, float]) -> None:
    low, high = values.get("min", -math.inf), values.get("max", math.inf)
    if low > high:
        raise ProblemError(f"min ({low:g}) is above max ({high:g})")
    for field in ("off", "initial"):
        if field in values and not low <= values[field] <= high:
            raise ProblemError(f"{field} ({values[field]:g}) lies outside min and max")


def _check_periods(values: dict[str, float], horizon: float) -> None:
    if values.get("hold", 1) <= 0:
        raise ProblemError("hold must be positive")
    if values.get("start", 0) > values.get("stop", math.inf):
        raise ProblemError("start is after stop")
    limits.require_at_most(horizon / values.get("hold", horizon), limits.JUMPS, "held periods")


def _check_levels(levels: list[float], values: dict[str, float]) -> None:
    if not levels:
        raise ProblemError("levels: give at least one")
    limits.require_at_most(len(levels), limits.LEVELS, "levels")
    if "hold" not in values:
        raise ProblemError("levels need `hold`, the time between chances to change level, such as hold = 7")
    if values.get("min", levels[0]) != levels[0] or values.get("max", levels[-1]) != levels[-1]:
        raise ProblemError("min and max follow from levels; leave them out")
    if values.get("off", levels[0]) not in levels:
        raise ProblemError(f"off ({values['off']:g}) is none of the levels")


def _check_steps(values: dict[str, float], has_levels: bool) -> None:
    for field in ("dwell", "max_changes", "rise", "fall"):
        if values.get(field, 0) < 0:
            raise ProblemError(f"{field} cannot be negative")
        if field in values and field in ("dwell", "max_changes") and not has_levels:
            raise ProblemError(f"{field} needs `levels`")
    if values.get("max_changes", 0) % 1:
        raise ProblemError("max_changes must be a whole number")


def read_decision(reader: Reader, decision: schema.Decision, bindings: Bindings) -> Decision:
    nodes = _constants(reader, decision, ("min", "max", "off"), bindings)
    return Decision(nodes["min"], nodes["max"], nodes.get("off", nodes["min"]), decision.label)


def check_decision(decision: Decision, parameters: Mapping[str, float]) -> None:
    _check_range(_numbers({field: getattr(decision, field) for field in ("min", "max", "off")}, parameters))


def read_event(reader: Reader, event: schema.Event, bindings: Bindings, horizon: float) -> Event:
    if sum(timing is not None for timing in (event.at, event.every, event.when)) != 1:
        raise ProblemError("give one of `at` (times), `every` (a period) and `when` (a condition)")
    if event.at is not None and (event.start is not None or event.stop is not None):
        raise ProblemError("`start` and `stop` go with `every` or `when`, not with `at`")
    nodes = _constants(reader, event, ("every", "start", "stop"), bindings)
    values = _numbers(nodes, reader.values)
    if values.get("every", 1) <= 0:
        raise ProblemError("every must be positive")
    start, stop = values.get("start", 0), values.get("stop", math.inf)
    if start > stop and reader.decided.isdisjoint(name for node in nodes.values() for name in names_in(node)):
        raise ProblemError("start is after stop")
    limits.require_at_most((min(stop, horizon) - start) / values.get("every", math.inf), limits.JUMPS, "firings")
    with located("at"):
        times = tuple(reader.constant(time, bindings) for time in limits.listed(event.at or (), limits.JUMPS, "times"))
        earliest = min([start, *(to_number(time, reader.values) for time in times)])
    if earliest < 0:
        raise ProblemError("an event cannot come before t = 0")
    with located("when"):
        when = None if event.when is None else reader.condition(event.when, bindings)
    changes = _new_values(reader, event.set, bindings)
    return Event(changes, times, nodes.get("every"), when, nodes.get("start"), nodes.get("stop"))


def _new_values(reader: Reader, written: Mapping[str, Any], bindings: Bindings) -> dict[str, Node]:
    if not written:
        raise ProblemError('set: give the new value of a state, as in set = { S = "0.5 * S" }')
    targets = {}
    for text in written:
        with located(f"set.{text}"):
            targets[text] = reader.assignments(text, bindings)
    changes, widths = {}, dict[str, int]()
    # As in any section, an entry for one element overrides its group's.
    for text, states in sorted(targets.items(), key=lambda entry: -len(entry[1])):
        with located(f"set.{text}"):
            for state, own in states.items():
                if widths.get(state) == len(states):
                    raise ProblemError(f"'{state}' is set twice")
                changes[state], widths[state] = reader.instant(written[text], own), len(states)
    return changes

"""The rules that an entry must obey beyond its shape."""

import graphlib
import math
from collections.abc import Mapping

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._problem import schema
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import TOTALS, Node, names_in, walk


def first_total(node: Node) -> Node | None:
    return next((part for part in walk(node) if part.op in TOTALS), None)


def varying_names(node: Node, constants: set[str]) -> list[str]:
    return [name for name in names_in(node, skip=TOTALS) if name not in constants]


def constant_names(parameters: Mapping[str, Node], definitions: Mapping[str, Node]) -> set[str]:
    constants = set(parameters)
    for name, node in definitions.items():
        if not varying_names(node, constants):
            constants.add(name)
    return constants


def check_numbers(node: Node) -> Node:
    """Refuse a power of plain numbers that is not finite, wherever it stands."""
    for part in walk(node):
        if part.op in ("number", "^", "exp") and all(inner.op not in ("name", "sum", *TOTALS) for inner in walk(part)):
            to_number(part, {})
    return node


def check_instant(node: Node) -> Node:
    if total := first_total(node):
        raise ProblemError(f"{total.op}() belongs in objectives and constraints only")
    return node


def check_overall(node: Node, constants: set[str]) -> Node:
    """Require an expression that has one value for the whole run."""
    if varying := varying_names(node, constants):
        raise ProblemError(f"'{varying[0]}' varies in time; put it inside integral(), final() or peak()")
    if any(part.op in TOTALS and first_total(part.args[0]) for part in walk(node)):
        raise ProblemError("integral(), final() and peak() cannot be nested")
    return node


def in_order(entries: dict[str, Node], section: str) -> dict[str, Node]:
    needs = {name: [used for used in names_in(node) if used in entries] for name, node in entries.items()}
    try:
        return {name: entries[name] for name in graphlib.TopologicalSorter(needs).static_order()}
    except graphlib.CycleError as error:
        cycle = " -> ".join(reversed(error.args[1]))
        raise ProblemError(f"{section}: circular definition, {cycle}") from None


def check_control(values: dict[str, float], horizon: float) -> None:
    low, high = values.get("min", -math.inf), values.get("max", math.inf)
    if low > high:
        raise ProblemError(f"min ({low:g}) is above max ({high:g})")
    if "off" in values and not low <= values["off"] <= high:
        raise ProblemError(f"off ({values['off']:g}) lies outside min and max")
    if values.get("hold", 1) <= 0:
        raise ProblemError("hold must be positive")
    if values.get("start", 0) > values.get("stop", math.inf):
        raise ProblemError("start is after stop")
    limits.require_at_most(horizon / values.get("hold", horizon), limits.JUMPS, "held periods")


def check_series(series: schema.Series, horizon: float) -> schema.Series:
    times = series.times
    if len(times) != len(series.values) or not times:
        raise ProblemError(f"{len(times)} times but {len(series.values)} values")
    limits.require_at_most(len(times), limits.JUMPS, "times")
    for earlier, later in zip(times, times[1:]):
        if later <= earlier:
            raise ProblemError(f"times must increase, but {later:g} follows {earlier:g}")
    if times[0] > 0 or times[-1] < horizon * (1 - limits.TIME_ROUNDING):
        raise ProblemError(f"covers t = {times[0]:g} to {times[-1]:g}, not the horizon 0 to {horizon:g}")
    return series


def check_states(equations: Equations) -> None:
    if not equations.states:
        raise ProblemError("states: at least one state is required")
    if not equations.transfers and not equations.derivatives:
        raise ProblemError("the states have no dynamics; add [flows] or [derivatives]")
    for name in equations.derivatives:
        if name not in equations.states:
            raise ProblemError(f"derivatives.{name}: {unknown('state', name, equations.states)}")
    compartments = {name for part in equations.transfers for name in (part.source, part.target)}
    for name, node in equations.states.items():
        with located(f"states.{name}"):
            if (value := to_number(node, equations.values)) < 0 and name in compartments:
                raise ProblemError(f"a compartment cannot start negative ({value:g})")

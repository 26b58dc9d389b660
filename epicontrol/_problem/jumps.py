"""The rules that let a run find every jump in time: for rounding, for values at one time, and for triggers."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import TOTALS, Node, names_in, walk
from epicontrol._problem.rewriting import dependents

_ROUNDINGS = ("floor", "ceil", "%")
_STEPPED = ("floor", "ceil", "if")  # a condition may switch between constants


def check_jumps(equations: Equations) -> None:
    check_expressions(equations, _entries(equations))
    _check_triggers(equations)


def _entries(equations: Equations) -> Iterator[tuple[str, Node]]:
    flows = {part.flow for part in equations.transfers}
    for name, node in equations.definitions.items():
        yield f"{'flows' if name in flows else 'definitions'}.{name}", node
    for name, node in equations.derivatives.items():
        yield f"derivatives.{name}", node
    for name, event in equations.events.items():
        yield from ((f"events.{name}", node) for node in (*event.set.values(), event.when) if node)
    for name, node in equations.terms.items():
        yield f"{'maximize' if equations.maximize else 'minimize'}.{name}", node
    for name, constraint in equations.constraints.items():
        yield from ((f"constraints.{name}", side) for side in (constraint.quantity, constraint.bound))


def check_expressions(equations: Equations, entries: Iterable[tuple[str, Node]]) -> None:
    """Each entry is a tree, after the place that an error about it names."""
    parts = [(place, part) for place, tree in entries for part in walk(tree) if part.op in (*_ROUNDINGS, "final")]
    if not parts:
        return
    varying = dependents([*equations.states, *equations.controls], equations.definitions)
    decided = dependents(equations.decisions, equations.parameters)
    horizon = to_number(equations.horizon[1], equations.values)
    for place, part in parts:
        with located(place):
            if part.op in _ROUNDINGS:
                _check_rounding(part, varying, equations.values, horizon)
            elif len(part.args) > 1 and decided.isdisjoint(names_in(part.args[1]) + names_in(equations.horizon[1])):
                time = to_number(part.args[1], equations.values)
                if time > horizon * (1 + limits.TIME_ROUNDING):
                    raise ProblemError(f"{names_in(part)[0]} is read at t = {time:g}, after the horizon {horizon:g}")


def _check_rounding(part: Node, varying: set[str], parameters: dict[str, float], horizon: float) -> None:
    # A rounded state would jump at times that no schedule can know.
    if found := [name for name in names_in(part) if name in varying]:
        raise ProblemError(f"{part.op} applies to time and parameters, not to '{found[0]}'")
    if any(inner.op in TOTALS or inner.op == "delay" for inner in walk(part)):
        return
    if all(name == "t" or name in parameters for name in names_in(part)):
        if part.op == "%" and "t" not in names_in(part.args[1]) and not to_number(part.args[1], parameters):
            raise ProblemError("the period after % is zero")
        rounded, steps = Node("chain", part.args, ("/",)) if part.op == "%" else part.args[0], 0.0
        with suppress(ProblemError):  # it may stand in a branch that is not taken at an end
            steps = abs(to_number(rounded, parameters | {"t": horizon}) - to_number(rounded, parameters | {"t": 0}))
        limits.require_at_most(steps, limits.JUMPS, "jumps in time")


def _check_triggers(equations: Equations) -> None:
    """What moves smoothly passes through a value between two samples, so `==` would never fire."""
    if not (triggers := {name: event.when for name, event in equations.events.items() if event.when}):
        return
    moving = {"t", *equations.derivatives, *(end for part in equations.transfers for end in (part.source, part.target))}
    moving.update(name for name, series in equations.series.items() if series.interpolation == "linear")
    for name, node in equations.definitions.items():
        if moving.intersection(_smooth_names(node)):
            moving.add(name)
    for event, when in triggers.items():
        equal = [name for part in walk(when) if part.op == "==" for name in _smooth_names(part)]
        if found := [name for name in equal if name in moving]:
            advice = "give the times by `at` or `every`" if found[0] == "t" else "write >= or <="
            raise ProblemError(f"events.{event}: when: '{found[0]}' passes through a value, so == misses it; {advice}")


def _smooth_names(node: Node) -> list[str]:
    return names_in(node, skip=_STEPPED)

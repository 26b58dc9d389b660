"""The rules that an entry must obey beyond its shape."""

import graphlib
from collections.abc import Mapping

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._problem import schema
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.notation import key_hint, product_hint
from epicontrol._problem.parser import TOTALS, Node, names_in, walk
from epicontrol._problem.rewriting import substituted

_ROUNDING = 5e-16  # of a sum's largest term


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
        if part.op in ("number", "^", "exp") and all(
            inner.op not in ("name", "sum", "change", *TOTALS) for inner in walk(part)
        ):
            to_number(part, {})
    return node


def check_instant(node: Node) -> Node:
    if (total := first_total(node)) and len(total.args) > 1:
        name = names_in(total)[0]
        raise ProblemError(
            f"the value of '{name}' at one time belongs in objectives and constraints only; {product_hint(name)}"
        )
    if total:
        raise ProblemError(f"{total.op}() belongs in objectives and constraints only")
    return node


def check_overall(node: Node, constants: set[str]) -> Node:
    """Require an expression that has one value for the whole run."""
    if varying := varying_names(node, constants):
        raise ProblemError(f"'{varying[0]}' varies in time; put it inside integral(), final() or peak()")
    if any(part.op in TOTALS and first_total(part.args[0]) for part in walk(node)):
        raise ProblemError("integral(), final(), peak() and values at one time cannot be nested")
    return node


def in_order(entries: dict[str, Node], section: str) -> dict[str, Node]:
    needs = {name: [used for used in names_in(node) if used in entries] for name, node in entries.items()}
    try:
        return {name: entries[name] for name in graphlib.TopologicalSorter(needs).static_order()}
    except graphlib.CycleError as error:
        cycle = " -> ".join(reversed(error.args[1]))
        raise ProblemError(f"{section}: circular definition, {cycle}") from None


def with_initial_values(states: dict[str, Node]) -> dict[str, Node]:
    """Each initial value in terms of parameters alone."""
    written, sizes = dict[str, Node](), dict[str, int]()
    for name, node in in_order(states, "states").items():
        sizes[name] = sum(sizes.get(used, 1) for used in names_in(node))
        limits.require_at_most(sizes[name], limits.EXPRESSION_LENGTH, f"terms in the initial value of {name}")
        written[name] = substituted(node, written)
    limits.require_at_most(sum(sizes.values()), limits.OPERATIONS, "operations")
    return {name: written[name] for name in states}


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
            raise ProblemError(f"derivatives.{name}: {unknown('state', name, equations.states)}{key_hint(name)}")
    compartments = {name for part in equations.transfers for name in (part.source, part.target)}
    for name, node in equations.states.items():
        with located(f"states.{name}"):
            if (value := to_number(node, equations.values)) < -rounding_of(
                node, equations.values
            ) and name in compartments:
                raise ProblemError(f"a compartment cannot start negative ({value:g})")


def rounding_of(node: Node, parameters: Mapping[str, float]) -> float:
    """How far from zero rounding may leave an initial value such as 1 - 0.9 - 0.1."""
    is_sum = node.op == "chain" and node.value[0] in "+-"
    return _ROUNDING * max(abs(to_number(term, parameters)) for term in node.args) if is_sum else 0.0

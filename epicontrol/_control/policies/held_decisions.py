"""Decisions as controls that are held over the whole run. Initial values that use them are set by an event at t = 0.

That is exact for a decision on which the equations depend smoothly. One that moves a jump needs a search of its own.
"""

from collections.abc import Iterator
from dataclasses import replace

from epicontrol._problem.equations import Control, Equations, Event
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import COMPARISONS, FUNCTIONS, TOTALS, Node, names_in, number, reference, walk
from epicontrol._problem.rewriting import dependents, expressions_of, parts_of, settings_of

_ABRUPT = (*COMPARISONS, "floor", "ceil", "%")
_SHAPING_TIME = (*FUNCTIONS, "min", "max", "^")  # of t and a decision, these make a pulse or a ramp that moves
_START = "the decided start"  # no name in a file has a space


def timing_decisions(equations: Equations) -> list[str]:
    """Those that move a jump, a pulse, a delay or a control's settings."""
    if not equations.decisions:
        return []
    used = {name for tree in _timing_trees(equations) for name in names_in(tree)}
    ordered = equations.parameters, equations.definitions
    return [name for name in equations.decisions if used & dependents([name], *ordered)]


def _timing_trees(equations: Equations) -> Iterator[Node]:
    yield from (*equations.horizon, *equations.history.values())
    for control in equations.controls.values():
        yield from settings_of(control)
    for event in equations.events.values():
        yield from (*event.at, *(node for node in (event.every, event.start, event.stop) if node))
    if parts_of(expressions_of(equations), "delay"):  # the initial values are the history too
        yield from equations.states.values()
    of_time = dependents(["t", *equations.series], equations.definitions)
    of_time -= dependents([*equations.states, *equations.controls], equations.definitions)
    for part in (part for tree in expressions_of(equations) for part in walk(tree)):
        if part.op in _ABRUPT or part.op in _SHAPING_TIME and of_time.intersection(names_in(part)):
            yield part
        elif part.op in ("delay", "final"):
            yield from part.args[1:]


def with_held_decisions(equations: Equations, names: list[str]) -> Equations:
    """These decisions become controls of the same names, and the parameters that follow them become definitions."""
    if not names:
        return equations
    moved = dependents(names, equations.parameters)
    varying = dependents(moved, equations.definitions)
    starts = {name: node for name, node in equations.states.items() if moved.intersection(names_in(node))}
    controls = {
        name: Control(*equations.decisions[name][:3], equations.horizon[1], None, None, equations.decisions[name].label)
        for name in names
    }
    derived = {name: node for name, node in equations.parameters.items() if name in moved and name not in names}
    return replace(
        equations,
        parameters={name: node for name, node in equations.parameters.items() if name not in moved},
        values={name: value for name, value in equations.values.items() if name not in moved},
        decisions={name: decision for name, decision in equations.decisions.items() if name not in names},
        controls=equations.controls | controls,
        history=equations.history | {name: reference(name) for name in names},  # in force before t = 0 too
        definitions=derived | equations.definitions,
        states=equations.states | {name: number(to_number(node, equations.values)) for name, node in starts.items()},
        events=({_START: Event(starts, (number(0),))} if starts else {}) | equations.events,
        terms={name: _read_at_end(node, varying) for name, node in equations.terms.items()},
        constraints={
            name: c
            if c.at_every_instant
            else c._replace(quantity=_read_at_end(c.quantity, varying), bound=_read_at_end(c.bound, varying))
            for name, c in equations.constraints.items()
        },
    )


def _read_at_end(node: Node, varying: set[str]) -> Node:
    """Outside integrals, finals and peaks only constants may stand, which a control is not."""
    if node.op == "name" and node.value[0] in varying:
        return Node("final", (node,))
    return node if node.op in TOTALS else node._replace(args=tuple(_read_at_end(arg, varying) for arg in node.args))

"""The controls in force while the data arose, where they depend on the parameters that are estimated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from epicontrol._problem.equations import Control, Equations
from epicontrol._problem.expand import resolve_alone
from epicontrol._problem.parser import Node, names_in, number, reference
from epicontrol._problem.rewriting import dependents, settings_of
from epicontrol._simulation.given import by_name


class Inlined(NamedTuple):
    """A policy holds numbers, so a control that moves with the parameters becomes a definition instead."""

    equations: Equations
    controls: Any  # what is left for the policy
    ordered: list[tuple[str, Node, Node]]  # for a control, a value that may not exceed another


def given_to(equations: Equations, controls: Any) -> dict[str, Any]:
    """What each control is given: a tree where it has one, and None if it is left off."""
    if not hasattr(controls, "items"):
        return dict.fromkeys(equations.controls, controls)
    given = by_name([*equations.controls, *equations.decisions], controls)
    return {name: _tree(equations, given.get(name)) for name in equations.controls}


def can_inline(equations: Equations, controls: Any, names: list[str]) -> bool:
    """False if the parameters move something that has no tree, such as the window around a Series."""
    moved = dependents(names, equations.parameters)
    decisions = by_name([*equations.controls, *equations.decisions], controls) if hasattr(controls, "items") else {}
    texts = [value for name, value in decisions.items() if name in equations.decisions and isinstance(value, str)]
    if any(moved.intersection(names_in(_tree(equations, text))) for text in texts):
        return False
    return all(given is None or isinstance(given, Node) for given in _moving(equations, controls, names).values())


def inlined(equations: Equations, controls: Any, names: list[str]) -> Inlined:
    moving = _moving(equations, controls, names)
    if not moving:
        return Inlined(equations, controls, [])
    definitions = {name: _course(equations.controls[name], given) for name, given in moving.items()}
    kept = {name: control for name, control in equations.controls.items() if name not in moving}
    given = by_name([*equations.controls, *equations.decisions], {} if controls is None else controls)
    return Inlined(
        replace(equations, controls=kept, definitions=definitions | equations.definitions),
        {name: value for name, value in given.items() if name in kept},
        [(name, *pair) for name in moving for pair in ordered(equations.controls[name], [reference(name)])],
    )


def ordered(control: Control, values: list[Node]) -> list[tuple[Node, Node]]:
    """For a control that takes these values, the pairs of which the first may not exceed the second."""
    pairs = [(control.start, control.stop)]
    for value in filter(None, (*values, control.off, control.initial)):
        pairs += [(control.min, value), (value, control.max)]
    return [(low, high) for low, high in pairs if low and high]


def _tree(equations: Equations, given: Any) -> Any:
    if isinstance(given, str):
        return resolve_alone(equations, given, overall=False)
    return number(given) if hasattr(given, "__float__") and not hasattr(given, "__len__") else given


def _moving(equations: Equations, controls: Any, names: list[str]) -> Mapping[str, Any]:
    moved, found = dependents(names, equations.parameters), {}
    for name, given in given_to(equations, controls).items():
        trees = [*settings_of(equations.controls[name]), *[given] * isinstance(given, Node)]
        if any(moved.intersection(names_in(tree)) for tree in trees):
            found[name] = given
    return found


def _course(control: Control, given: Node | None) -> Node:
    if given is None:
        return control.off
    for relation, time in ((">=", control.start), ("<", control.stop)):
        if time:
            given = Node("if", (Node(relation, (reference("t"), time)), given, control.off))
    return given

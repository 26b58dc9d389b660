"""The trees of a problem's entries: with their indices where all elements of each are alike, or else one by one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from epicontrol._problem import schema
from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import Key, label_key, parse_key
from epicontrol._problem.parser import Node, parse, parse_relation, reference, sides_of, walk

_SETTINGS = ("min", "max", "off", "hold", "start", "stop")


class Transfer(NamedTuple):
    flow: Key
    source: Node | None
    target: Node | None
    flux: Node


class Constraint(NamedTuple):
    key: Key
    side: str  # " (lower)" or " (upper)" for one of a pair
    relation: Node


class Entries(NamedTuple):
    states: list[Key]
    controls: dict[Key, dict[str, Node]]
    definitions: dict[Key, Node]
    transfers: list[Transfer]
    derivatives: dict[Key, Node]
    terms: dict[Key, Node]
    constraints: list[Constraint]

    def trees(self) -> list[Node]:
        tables = (self.definitions, self.derivatives, self.terms)
        listed = [*(part.flux for part in self.transfers), *(each.relation for each in self.constraints)]
        return [*(tree for table in tables for tree in table.values()), *listed]


def one_by_one(equations: Equations) -> Entries:
    def keyed(trees: Mapping[str, Node]) -> dict[Key, Node]:
        return {Key(name, ()): tree for name, tree in trees.items()}

    def state(name: str | None) -> Node | None:
        return reference(name) if name else None

    flows = {part.flow for part in equations.transfers}
    return Entries(
        [Key(name, ()) for name in equations.states],
        {Key(name, ()): _settings(control) for name, control in equations.controls.items()},
        keyed({name: equations.definitions[name] for name in equations.reported if name not in flows}),
        [Transfer(Key(flow, ()), state(source), state(to), flux) for flow, source, to, flux in equations.transfers],
        keyed(equations.derivatives),
        keyed(equations.terms),
        [
            Constraint(Key(name, ()), "", Node(each.relation, (each.quantity, each.bound)))
            for name, each in equations.constraints.items()
        ],
    )


def with_indices(problem: schema.Schema, equations: Equations) -> Entries | None:
    """None if one element has equations of its own, or a name is read at a set time."""

    def keyed(table: Mapping[str, Any], read: Any = parse_key) -> dict[Key, Any]:
        return {read(text, equations.groups): value for text, value in table.items()}

    def parsed(table: Mapping[Key, Any]) -> dict[Key, Node]:
        return {key: parse(value) for key, value in table.items()}

    flows, constraints = keyed(problem.flows), keyed(problem.constraints, label_key)
    entries = Entries(
        [key for key in keyed(problem.states) if not key.is_element],
        {key: _written_settings(control) for key, control in keyed(problem.controls).items()},
        parsed(keyed(problem.definitions)),
        [part for key, flow in flows.items() for part in _transfers(key, flow)],
        parsed(keyed(problem.derivatives)),
        parsed(keyed(problem.minimize or problem.maximize, label_key)),
        [
            Constraint(key, *side)
            for key, text in constraints.items()
            for side in sides_of(parse_relation(text)).items()
        ],
    )
    keys = [*entries.controls, *entries.definitions, *flows, *entries.derivatives, *entries.terms, *constraints]
    times = {part.args[1] for tree in entries.trees() for part in walk(tree) if part.op == "call"}
    are_whole = all(key.groups == equations.shapes[key.name] for key in entries.derivatives)
    return entries if are_whole and times <= {reference("t")} and not any(key.is_element for key in keys) else None


def _settings(control: Any) -> dict[str, Any]:
    return {field: value for field in _SETTINGS if (value := getattr(control, field)) is not None}


def _written_settings(control: schema.Control) -> dict[str, Node]:
    settings = {field: parse(value) for field, value in _settings(control).items()}
    without_min = Node("min", (parse(0), settings["max"])) if "max" in settings else parse(0)
    return {"off": settings.get("min", without_min)} | settings


def _transfers(key: Key, flow: schema.Flow) -> list[Transfer]:
    sources, target = [parse(text) for text in flow.source], parse(flow.to) if flow.to else None
    if flow.flux is not None:
        return [Transfer(key, sources[0] if sources else None, target, parse(flow.flux))]
    return [Transfer(key, source, target, Node("chain", (parse(flow.rate), source), ("*",))) for source in sources]

"""The compartments and flows of a problem as it was written, so that a grouped entry appears once."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from epicontrol import _limits as limits
from epicontrol._diagram.inference import Derivative, inferred_flows
from epicontrol._diagram.products import summands, without_present
from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import Groups, Key, base_name, element_name, parse_key
from epicontrol._problem.labels import label_of
from epicontrol._problem.parser import Node, names_in, parse, reference, walk
from epicontrol._problem.rewriting import settings_of

# Far more than a page can show legibly.
MOST_BOXES = 40
MOST_FLOWS = 200
_MOST_NAMES = 5_000  # in [derivatives], whose terms are compared with each other


class Flow(NamedTuple):
    """Its ends are names of states, without groups."""

    source: str | None
    target: str | None
    flux: Node  # in heads per time unit, also where a rate per head was written
    name: str = ""  # none if it was inferred from [derivatives]
    label: str = ""
    elements: str = ""  # which ones it moves, unless it is each to its like


def states_of(equations: Equations) -> list[str]:
    states = list(dict.fromkeys(map(base_name, equations.states)))
    limits.require_at_most(len(states), MOST_BOXES, "boxes for a diagram (a grouped state is one)")
    return states


def flows_of(equations: Equations, data: Mapping[str, Any]) -> list[Flow]:
    flows = limits.listed(_declared(equations, data.get("flows", {})), MOST_FLOWS, "flows for a diagram")
    flows += _inferred(equations, data.get("derivatives", {}))
    limits.require_at_most(len(flows), MOST_FLOWS, "flows for a diagram")
    return flows


def tree(written: str | float) -> Node:
    return without_present(parse(written))


def _declared(equations: Equations, entries: Mapping[str, Mapping[str, Any]]) -> Iterator[Flow]:
    keys = [parse_key(text, equations.groups) for text in entries]
    for key, entry in zip(keys, entries.values()):
        written = entry.get("from") or [None]
        target = parse(entry["to"]) if entry.get("to") else None
        label = label_of(equations, element_name(key.name, key.groups) if key.is_element else key.name)
        for text in [written] if isinstance(written, str) else written:
            source = parse(text) if text else None
            is_per_head = source and entry.get("rate") is not None
            flux = (
                Node("chain", (tree(entry["rate"]), source), ("*",)) if source and is_per_head else tree(entry["flux"])
            )
            elements = _elements(source, target, _overridden(key, keys), equations.groups)
            yield Flow(source and source.value[0], target and target.value[0], flux, key.name, label, elements)


def _inferred(equations: Equations, entries: Mapping[str, str | float]) -> Iterator[Flow]:
    trees = list(map(tree, entries.values()))
    limits.require_at_most(sum(len(names_in(each)) for each in trees), _MOST_NAMES, "names in [derivatives] to draw")
    limits.require_at_most(sum(len(summands(each)) for each in trees), 2 * MOST_FLOWS, "terms in [derivatives] to draw")
    keys = [parse_key(text, equations.groups) for text in entries]
    apart = [_overridden(key, keys) for key in keys]
    scopes = [(frozenset(axis for axis in key.axes if axis[0]), own) for key, own in zip(keys, apart)]
    derivatives = [Derivative(key.name, scope, each) for key, scope, each in zip(keys, scopes, trees)]
    states = [reference(key.name, *(index or f'"{label}"' for index, label in key.axes)) for key in keys]
    infected = set(map(base_name, equations.infected))
    for *ends, flux in inferred_flows(derivatives, set(states_of(equations)), infected):
        source, target = (None if end is None else states[end] for end in ends)
        elements = _elements(source, target, next(apart[end] for end in ends if end is not None), equations.groups)
        yield Flow(source and source.value[0], target and target.value[0], flux, elements=elements)


def _overridden(key: Key, keys: Iterable[Key]) -> tuple[str, ...]:
    """The elements for which a grouped entry does not hold, since they have their own."""
    own = (other for other in keys if other.name == key.name and other.is_element and not key.is_element)
    return tuple(sorted(", ".join(other.groups) for other in own))


def _elements(source: Node | None, target: Node | None, overridden: tuple[str, ...], groups: Groups) -> str:
    ends = [end.value[1:] for end in (source, target) if end]
    texts = [", ".join(index.strip('"') for index in end) for end in ends]
    if len(set(texts)) > 1:
        moved = " → ".join(texts) if all(texts) else f"from {texts[0]}" if texts[0] else f"into {texts[1]}"
    else:
        moved = "" if all(index in groups for index in ends[0]) else f"for {texts[0]}"
    return " ".join([moved] * bool(moved) + [f"except {'; '.join(overridden)}"] * bool(overridden))


class Dependence:
    """Which of some names an expression depends on, also through parameters, definitions and a control's settings."""

    def __init__(self, equations: Equations, names: Iterable[str]) -> None:
        self.names = list(names)
        self.found: dict[str, set[str]] = defaultdict(set, {name: {name} for name in self.names})
        settings = {name: Node("max", tuple(settings_of(control))) for name, control in equations.controls.items()}
        for name, node in (equations.parameters | settings | equations.definitions).items() if self.names else ():
            used = {base_name(name)}.intersection(self.names).union(*map(self._behind, set(names_in(node))))
            self.found[name] |= used
            self.found[base_name(name)] |= used

    def _behind(self, name: str) -> set[str]:
        return self.found[name if name in self.found else base_name(name)]

    def of(self, *trees: Node) -> list[str]:
        parts = (part.value for each in trees for part in walk(each) if part.op == "name")
        written = (element_name(name, tuple(index.strip('"') for index in indices)) for name, *indices in parts)
        used = set[str]().union(*map(self._behind, written))
        return [name for name in self.names if name in used]

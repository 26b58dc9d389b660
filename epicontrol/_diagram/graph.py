"""The compartments and flows of a problem as it was written, so that a grouped entry appears once."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from epicontrol import _limits as limits
from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import Groups, Key, base_name, element_name, parse_key
from epicontrol._problem.inference import Derivative, inferred_flows
from epicontrol._problem.labels import label_of
from epicontrol._problem.parser import Node, parse, reference
from epicontrol._problem.products import without_present

# Far more than a page can show legibly.
_MOST_BOXES = 40
_MOST_FLOWS = 200
_MOST_WRITTEN = 2_000  # flows, before those of ageing are joined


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
    limits.require_at_most(len(states), _MOST_BOXES, "boxes for a diagram (a grouped state is one)")
    return states


def flows_of(equations: Equations, data: Mapping[str, Any]) -> list[Flow]:
    flows = limits.listed(_declared(equations, data.get("flows", {})), _MOST_WRITTEN, "written flows for a diagram")
    flows = _with_ageing_joined([*flows, *_inferred(equations, data.get("derivatives", {}))], equations)
    limits.require_at_most(len(flows), _MOST_FLOWS, "flows for a diagram")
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
    keys = [parse_key(text, equations.groups) for text in entries]
    apart = [_overridden(key, keys) for key in keys]
    scopes = [(frozenset(axis for axis in key.axes if axis[0]), own) for key, own in zip(keys, apart)]
    derivatives = [Derivative(key.name, scope, tree(each)) for key, scope, each in zip(keys, scopes, entries.values())]
    states = [reference(key.name, *(index or f'"{label}"' for index, label in key.axes)) for key in keys]
    infected = set(map(base_name, equations.infected))
    for *ends, flux in inferred_flows(derivatives, set(states_of(equations)), infected):
        source, target = (None if end is None else states[end] for end in ends)
        elements = _elements(source, target, next(apart[end] for end in ends if end is not None), equations.groups)
        yield Flow(source and source.value[0], target and target.value[0], flux, elements=elements)


def _overridden(key: Key, keys: Iterable[Key]) -> tuple[str, ...]:
    """The elements for which a grouped entry does not hold, since they have their own."""
    own = () if key.is_element else (other for other in keys if other.name == key.name and other.is_element)
    return tuple(sorted(", ".join(other.groups) for other in own))


def _elements(source: Node | None, target: Node | None, overridden: tuple[str, ...], groups: Groups) -> str:
    ends = {word: end.value[1:] for word, end in (("from", source), ("into", target)) if end and end.value[1:]}
    texts = [", ".join(index.strip('"') for index in end) for end in ends.values()]
    is_each = all(index in groups for end in ends.values() for index in end)
    if len(set(texts)) > 1:
        moved = " → ".join(texts)
    elif len(ends) == 1 and (not is_each or (source and target)):
        moved = f"{next(iter(ends))} {'each ' * is_each}{texts[0]}"
    else:
        moved = "" if is_each else f"for {texts[0]}"
    return " ".join([moved] * bool(moved) + [f"except {'; '.join(overridden)}"] * bool(overridden))


def _with_ageing_joined(flows: list[Flow], equations: Equations) -> list[Flow]:
    """One loop for the flows that take each element of a state to the next by the same formula."""
    for state in dict.fromkeys(flow.source for flow in flows if flow.source and flow.source == flow.target):
        group = equations.shapes[state][0]
        steps = {f"{label} → {following}": label for label, following in pairwise(equations.groups[group])}
        own = [flow for flow in flows if flow.source == flow.target == state and flow.elements in steps]
        fluxes = {_for_group(flow.flux, steps[flow.elements], group, equations.shapes) for flow in own}
        if len(fluxes) == 1 and sorted(flow.elements for flow in own) == sorted(steps) and len(own) > 1:
            label = own[0].label * (len({flow.label for flow in own}) == 1)
            joined = own[0]._replace(flux=fluxes.pop(), label=label, elements=f"each {group} to the next")
            flows = [*(flow for flow in flows if flow not in own), joined]
    return flows


def _for_group(node: Node, label: str, group: str, shapes: Mapping[str, tuple[str, ...]]) -> Node:
    """With the group in place of one of its labels."""
    if node.op != "name":
        return node._replace(args=tuple(_for_group(arg, label, group, shapes) for arg in node.args))
    name, *indices = node.value
    axes = zip(indices, shapes.get(name, ()))
    return reference(name, *(group if (index.strip('"'), own) == (label, group) else index for index, own in axes))

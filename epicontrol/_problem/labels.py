"""What figures, tables and reports call the names of a problem."""

from collections.abc import Mapping
from contextlib import suppress

from epicontrol._errors import ProblemError, located, unknown
from epicontrol._problem.equations import Control, Decision, Equations
from epicontrol._problem.groups import Groups, base_name, element_name, parse_key


def read_labels(written: Mapping[str, str], groups: Groups, shapes: Mapping[str, tuple[str, ...]]) -> dict[str, str]:
    """Each text by its name without groups, or by the one element that it is for."""
    labels: dict[str, str] = {}
    for text, label in written.items():
        with located(f"labels.{text}"):
            name = _labelled(text, groups, shapes)
            if name in labels:
                raise ProblemError(f"'{name}' has a label already")
            labels[name] = " ".join(label.split())
    return labels


def still_valid(written: Mapping[str, str], equations: Equations) -> dict[str, str]:
    """The entries of [labels] that name something in these equations."""
    kept = {}
    for text, label in written.items():
        with suppress(ProblemError):
            _labelled(text, equations.groups, equations.shapes)
            kept[text] = label
    return kept


def _labelled(text: str, groups: Groups, shapes: Mapping[str, tuple[str, ...]]) -> str:
    key, known = parse_key(text, groups), [name for name in shapes if name != "t"]
    if key.name not in known:
        raise unknown("name", key.name, known)
    shape = shapes[key.name]
    if not key.axes or key.groups == shape:
        return key.name
    if len(key.axes) == len(shape) and all(
        index is None and label in groups[group] for (index, label), group in zip(key.axes, shape)
    ):
        return element_name(key.name, key.groups)
    one = f", or one element such as {element_name(key.name, tuple(groups[group][0] for group in shape))}"
    raise ProblemError(f"write {key.name} alone{one * bool(shape)}")


def label_of(equations: Equations, name: str) -> str:
    """The label of a name or an element, or "". An element without its own has its entry's, and then its groups."""
    if name in equations.labels:
        return equations.labels[name]
    base = base_name(name)
    shared = equations.labels.get(base) or _setting(equations, name)
    return f"{shared}, {name[len(base) + 1 : -1]}" if shared and base != name else shared


def caption(equations: Equations, name: str, *, summed: bool = False) -> str:
    """A name with its label, as every figure writes it. `summed` says that a grouped name stands for its total."""
    label = label_of(equations, name)
    return (f"{name}: {label}" if label else name) + ", all groups" * bool(summed and equations.shapes.get(name))


def label_of_strategy(equations: Equations, strategy: str) -> str:
    """The labels of controls and decisions that are joined by " + ". Empty if none has one, or for any other text."""
    names = strategy.split(" + ")
    if not set(names) <= set(map(base_name, [*equations.controls, *equations.decisions])):
        return ""
    labels = [label_of(equations, name) for name in names]
    return " + ".join(label or name for name, label in zip(names, labels)) * any(labels)


def _setting(equations: Equations, name: str) -> str:
    """The `label` in the entry of a control or a decision."""
    entries: dict[str, Control | Decision] = {**equations.controls, **equations.decisions}
    if name in entries:
        return entries[name].label
    return next((entry.label for own, entry in entries.items() if base_name(own) == name), "")

"""Groups: from entries over ages or patches to one plain entry for each label."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, unknown
from epicontrol._problem.notation import product_hint
from epicontrol._problem.parser import CALLS, Node, number, reference, unknown_function
from epicontrol._text import plain

Groups = Mapping[str, list[str]]
Bindings = Mapping[str, str]

_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_ALSO_NAMES = ("ln", "floor", "ceil", "change")  # functions that a state or a control may well be called
_KEY = re.compile(r"([^\[\]]*+)\[(.*)\]")


class Labels(list[str]):
    """A group's labels. Each element looks its own up, so searching the list would take quadratic time."""

    def __init__(self, labels: Iterable[str]) -> None:
        super().__init__(labels)
        self._places = {label: place for place, label in enumerate(self)}

    def __contains__(self, label: object) -> bool:
        return label in self._places

    def index(self, label: str, *_: Any) -> int:
        return self._places[label]


class Key(NamedTuple):
    """The left side of an entry. Each axis is (index, group), or (None, label) for one element."""

    name: str
    axes: tuple[tuple[str | None, str], ...]

    @property
    def is_element(self) -> bool:
        return any(index is None for index, _ in self.axes)

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(group for _, group in self.axes)


def tidy_groups(groups: Groups) -> dict[str, list[str]]:
    tidy: dict[str, list[str]] = {
        plain(name): Labels(plain(label).strip() for label in labels) for name, labels in groups.items()
    }
    for name, labels in tidy.items():
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        if not labels or repeated:
            cause = f"the label '{repeated[0]}' appears twice" if repeated else "needs at least one label"
            raise ProblemError(f"groups.{name}: {cause}")
    return tidy


def parse_key(text: str, groups: Groups) -> Key:
    """Read `beta`, `S[age]`, `K[i in age, j in age]` or `I["0-4"]`."""
    limits.require_at_most(len(text), limits.EXPRESSION_LENGTH, "characters in one name")
    text = plain(text).strip()
    match = _KEY.fullmatch(text)
    if not match:
        return Key(text, ())
    parts = re.findall(r"""\s*("[^"]*"|'[^']*'|[^,]+)""", match[2])
    return Key(match[1].rstrip(), tuple(_parse_axis(part.strip(), groups) for part in parts))


def label_key(text: str, groups: Groups) -> Key:
    """The key of a term or a constraint, in which brackets that name no group are just text."""
    try:
        key = parse_key(text, groups)
    except ProblemError:
        return Key(text, ())
    return key if key.axes else Key(text, ())


def _parse_axis(text: str, groups: Groups) -> tuple[str | None, str]:
    index, _, group = text.rpartition(" in ")
    if group.strip() in groups:
        return index.strip() or group, group.strip()
    label = text.strip("\"'")
    if any(label in labels for labels in groups.values()):
        return None, label
    raise unknown("group or label", group, itertools.chain(groups, *groups.values()))


def element_name(name: str, labels: tuple[str, ...]) -> str:
    return f"{name}[{','.join(labels)}]" if labels else name


def base_name(name: str) -> str:
    return name.partition("[")[0]


def elements(key: Key, groups: Groups) -> Iterator[tuple[str, tuple[str, ...], Bindings]]:
    """The name, the labels and the index bindings of each element of an entry."""
    choices = [groups[axis] if index else [axis] for index, axis in key.axes]
    limits.require_at_most(math.prod(map(len, choices)), limits.ENTRIES, "elements")
    indices = [index for index, _ in key.axes]
    for labels in itertools.product(*choices):
        # In C[age, age] the word `age` could mean either axis, so it binds neither.
        bindings = {i: label for i, label in zip(indices, labels) if i and indices.count(i) == 1}
        yield element_name(key.name, labels), labels, bindings


def pick(value: Any, key: Key, labels: tuple[str, ...], groups: Groups) -> Any:
    """One element of a value given as nested lists, as tables by label, or as one value for all."""
    for (index, group), label in zip(key.axes, labels):
        if index and isinstance(value, list | dict) and len(value) != len(groups[group]):
            raise ProblemError(f"{len(value)} values for the {len(groups[group])} labels of '{group}'")
        if index and isinstance(value, list):
            value = value[groups[group].index(label)]
        elif index and isinstance(value, dict):
            if label not in value:
                raise ProblemError(f"no value for the label '{label}' of '{group}'")
            value = value[label]
    return value


class Resolver:
    """Replaces indices and sums by plain element names, and refuses names that do not exist."""

    def __init__(
        self, groups: Groups, shapes: Mapping[str, tuple[str, ...]], flows: set[str], varying: Container[str]
    ) -> None:
        self.groups, self.shapes, self.flows, self.varying = groups, shapes, flows, varying
        self.operations = 0

    def resolve(self, node: Node, bindings: Bindings, repeats: int = 1) -> Node:
        """`repeats` is how many such trees will follow, so that a huge model is refused at once."""
        size = self.size(node)
        limits.require_at_most(max(self.operations + size, size * repeats), limits.OPERATIONS, "operations")
        self.operations += size
        return self._resolve(node, bindings)

    def size(self, node: Node) -> int:
        if node.op == "name" and len(node.value) == 1 and node.value[0] in self.flows:  # its total over all groups
            return math.prod(len(self.groups[group]) for group in self.shapes[node.value[0]])
        copies = math.prod(len(self._labels(group)) for _, group in node.value) if node.op == "sum" else 1
        return 1 + copies * sum(map(self.size, node.args))

    def _labels(self, group: str) -> list[str]:
        if group not in self.groups:
            raise unknown("group", group, self.groups)
        return self.groups[group]

    def _resolve(self, node: Node, bindings: Bindings) -> Node:
        if node.op == "name":
            return self._name(node.value[0], node.value[1:], bindings)
        if node.op == "sum":
            indices = [index for index, _ in node.value]
            combinations = itertools.product(*(self.groups[group] for _, group in node.value))
            return add([self._resolve(node.args[0], {**bindings, **dict(zip(indices, c))}) for c in combinations])
        if (word := node.value or node.op) in _ALSO_NAMES and word in self.varying and _reads_as_time(node.args[0]):
            raise ProblemError(f"{word}(t) could be the function or your own '{word}'; give yours another name")
        if node.op == "call" and (name := node.args[0].value[0]) not in self.shapes:
            raise (
                ProblemError(product_hint(name))
                if name in _CONSTANTS
                else unknown_function(name, [*CALLS, *self.shapes])
            )
        return Node(node.op, tuple(self._resolve(arg, bindings) for arg in node.args), node.value)

    def _name(self, name: str, indices: tuple[str, ...], bindings: Bindings) -> Node:
        if name not in self.shapes:
            if name in _CONSTANTS and not indices:
                return number(_CONSTANTS[name])
            raise unknown("name", name, self.shapes)
        shape = self.shapes[name]
        if shape and not indices and name in self.flows:
            every = itertools.product(*(self.groups[group] for group in shape))
            return add([reference(element_name(name, labels)) for labels in every])
        if len(indices) != len(shape):
            raise ProblemError(
                f"write '{name}' as {name}[{', '.join(shape)}]"
                if shape
                else f"'{name}' has no groups to index; {product_hint(name)}"
            )
        labels = tuple(self._label(index, group, bindings) for index, group in zip(indices, shape))
        return reference(element_name(name, labels))

    def _label(self, index: str, group: str, bindings: Bindings) -> str:
        label = bindings.get(index, index.strip('"'))
        if label in self.groups[group]:
            return label
        if index in self.groups and index not in bindings:
            raise ProblemError(
                f"'{index}' stands for no single label here; write sum(... for j in {index}), "
                f"or give this entry the index: name[{index}] or name[i in {index}, j in {index}]"
            )
        raise unknown(f"label of '{group}'", label, self.groups[group])


def _reads_as_time(node: Node) -> bool:
    """Whether it is `t` or `t - ...`."""
    return (node.args[0] if node.op == "chain" and node.value[0] == "-" else node) == reference("t")


def add(nodes: list[Node]) -> Node:
    return Node("chain", tuple(nodes), ("+",) * (len(nodes) - 1)) if nodes[1:] else nodes[0]

"""The lines below a diagram: its interventions, long formulas, definitions and events."""

from collections.abc import Iterator, Mapping
from typing import Any

from epicontrol._diagram.dependence import Dependence
from epicontrol._diagram.formulas import broken, formula, symbol
from epicontrol._diagram.graph import Flow, tree
from epicontrol._diagram.text import Line, math, words, wrapped
from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import base_name, parse_key
from epicontrol._problem.labels import label_of
from epicontrol._problem.parser import names_in, parse_condition
from epicontrol._problem.rewriting import interventions

_KEY_WORDS, _KEY_FORMULA = 90, 56  # letters or glyphs to a line
_MOST_TIMES = 4  # of one event
_MOST_KEY_LINES = 6  # of one formula
_MOST_DEFINITIONS = 6
_MOST_LISTED = 20  # interventions, events, and settings of one event


class Notes:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.controls = Dependence(equations, interventions(equations))
        self.marked: set[str] = set()  # the interventions that the figure shows at work
        self.lines: list[Line] = []
        self.count = 0

    def next_mark(self) -> str:
        self.count += 1
        return f"[{self.count}]"

    def add(self, mark: str, flow: Flow) -> None:
        title = ", ".join(filter(None, (title_of(flow), flow.elements)))
        self.lines += _sentence(f"{mark} {title}:" if title else mark, formula(flow.flux))

    def events(self, entries: Mapping[str, Mapping[str, Any]]) -> Iterator[Line]:
        for name, entry in list(entries.items())[:_MOST_LISTED]:
            changes = [(tree(state), tree(value)) for state, value in entry["set"].items()]
            written = [self.equations.events[own] for own in self.equations.events if base_name(own) == base_name(name)]
            parts = [part for event in written for part in (*event.set.values(), *event.at, *event[2:]) if part]
            controls = self.controls.of(*parts)
            self.marked.update(controls)
            texts = [rf"{formula(state)}\leftarrow{{}} {formula(value)}" for state, value in changes[:_MOST_LISTED]]
            effect = r",\;\; ".join(texts + [r"\ldots"] * (len(changes) > _MOST_LISTED))
            yield from _sentence(f"Event “{name}”,", rf"{_timing(entry)}{{:}}\;\; {effect}", bool(controls))
        if len(entries) > _MOST_LISTED:
            yield (words(f"and {len(entries) - _MOST_LISTED} more events"),)

    def interventions(self) -> list[Line]:
        """The controls and decisions, each with its label."""
        lines: list[Line] = []
        for name in self.controls.names[:_MOST_LISTED]:
            is_marked = name in self.marked
            is_decision = name in map(base_name, self.equations.decisions)
            kind = ("decision" if is_decision else "control") + ", on no arrow" * (not is_marked)
            label = label_of(self.equations, name)
            first, *rest = wrapped(f"{label} ({kind})" if label else kind, _KEY_WORDS)
            lines += [(math(symbol(name, *self.equations.shapes[name]), is_marked), *first), *rest]
        more = len(self.controls.names) - _MOST_LISTED
        return lines + [(words(f"and {more} more"),)] * (more > 0)


def definitions_of(equations: Equations, entries: Mapping[str, str | float], flows: list[Flow]) -> Iterator[Line]:
    """Those that the arrows name, such as a force of infection, unless they are so many as to crowd the figure."""
    used = {name for flow in flows for name in names_in(flow.flux)}
    keys = [(parse_key(text, equations.groups), value) for text, value in entries.items() if base_name(text) in used]
    for key, value in keys if len(keys) <= _MOST_DEFINITIONS else ():
        name = symbol(key.name, *(index or label for index, label in key.axes))
        label = label_of(equations, key.name)
        yield from _sentence(label and f"{label}:", f"{name}= {formula(tree(value))}")


def title_of(flow: Flow) -> str:
    return flow.label or flow.name.replace("_", " ").strip()


def _timing(event: Mapping[str, Any]) -> str:
    parts = []
    for key, word in {"at": "at", "every": "every", "when": "when", "start": "from", "stop": "until"}.items():
        if (value := event.get(key)) is not None:
            trees = (
                [parse_condition(value)] if key == "when" else map(tree, value if isinstance(value, list) else [value])
            )
            texts = list(map(formula, trees))
            shown = texts if len(texts) <= _MOST_TIMES else [*texts[:2], r"\ldots", texts[-1]]
            parts.append(rf"\mathrm{{{word}}}\; " + ", ".join(shown))
    return r"\; ".join(parts)


def _sentence(head: str, text: str, is_controlled: bool = False) -> list[Line]:
    """Words and then a formula, over as many lines as they need."""
    *before, last = wrapped(head, _KEY_WORDS // 2, is_controlled) or [()]
    lines = broken(text, _KEY_FORMULA)
    if len(lines) > _MOST_KEY_LINES:
        lines = [*lines[: _MOST_KEY_LINES - 1], r"\ldots"]
    first, *rest = (math(line, is_controlled) for line in lines)
    return [*before, (*last, first), *((span,) for span in rest)]

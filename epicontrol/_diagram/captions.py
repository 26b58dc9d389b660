"""What the diagram says: in each box, beside each arrow, and in the key below."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from epicontrol._diagram.formulas import broken, formula, glyph_count, symbol
from epicontrol._diagram.graph import Dependence, Flow, flows_of, states_of, tree
from epicontrol._diagram.text import SYMBOL_SIZE, Block, Line, block, math, words, wrapped
from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import base_name
from epicontrol._problem.labels import label_of
from epicontrol._problem.parser import names_in, parse_condition
from epicontrol._problem.rewriting import interventions

# In letters or glyphs to a line.
_BOX_WORDS, _ARROW_WORDS, _ARROW_FORMULA, _KEY_WORDS, _KEY_FORMULA = 16, 16, 21, 90, 56
_MOST_KEY_LINES = 6  # of one formula
_MOST_PARALLEL = 3  # more flows than this between two boxes share an arrow
_MOST_STACKED = 4  # more flows than this on one arrow are listed in the key
_MOST_LISTED = 20  # events, and settings of one event


class Box(NamedTuple):
    text: Block
    is_infected: bool


class Arrow(NamedTuple):
    source: str | None
    target: str | None
    text: Block
    kind: str  # "flow", "controlled" or "influence"


class Chart(NamedTuple):
    boxes: dict[str, Box]
    arrows: list[Arrow]
    key: list[tuple[str, Block]]  # each after the kind of its sample: that of an arrow, "infected" or ""


def chart_of(equations: Equations, data: Mapping[str, Any]) -> Chart:
    states, flows = states_of(equations), flows_of(equations, data)
    captions = _Captions(equations)
    boxes = {state: captions.box(state) for state in states}
    arrows = [captions.arrow(bundle) for bundle in captions.bundles(flows)]
    arrows += _influences(flows, Dependence(equations, states))
    events = list(captions.events(data.get("events", {})))
    kinds = {arrow.kind for arrow in arrows} | {"infected" for box in boxes.values() if box.is_infected}
    origin = ", inferred from the equations" * any(not flow.name for flow in flows)
    meanings: dict[str, list[Line]] = {
        "infected": [(words("infected"),)],
        "flow": [(words(f"total flow per {' '.join(data.get('time_unit', '').split()) or 'unit of time'}{origin}"),)],
        "influence": [(words("drives an inflow of the state it points to"),)],
    }
    key = [(kind, lines) for kind, lines in meanings.items() if kind in kinds]
    key += [("controlled" * ("controlled" in kinds), captions.levers()), ("", captions.notes + events)]
    return Chart(boxes, arrows, [(kind, block(lines, is_centred=False)) for kind, lines in key if lines])


def _influences(flows: list[Flow], states: Dependence) -> list[Arrow]:
    """What drives a state that no flow joins to another, such as a virus: it would otherwise seem to stand apart."""
    pairs = [(flow.source, flow.target) for flow in flows if flow.source and flow.target and flow.source != flow.target]
    joined = {end for pair in pairs for end in pair}
    inflows = (flow for flow in flows if not flow.source and flow.target not in joined)
    found = dict.fromkeys((state, flow.target) for flow in inflows for state in states.of(flow.flux))
    return [Arrow(source, target, block([]), "influence") for source, target in found if source != target]


class _Captions:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.controls = Dependence(equations, interventions(equations))
        self.marked: set[str] = set()
        self.notes: list[Line] = []
        self.note_count = 0

    def symbol(self, name: str) -> str:
        return symbol(name, *self.equations.shapes[name])

    def box(self, state: str) -> Box:
        infected = [name for name in self.equations.infected if base_name(name) == state]
        lines = [(math(self.symbol(state), size=SYMBOL_SIZE),), *wrapped(label_of(self.equations, state), _BOX_WORDS)]
        if 0 < len(infected) < sum(base_name(name) == state for name in self.equations.states):
            lines += wrapped(f"(infected: {'; '.join(name[len(state) + 1 : -1] for name in infected)})", _BOX_WORDS)
        return Box(block(lines), bool(infected))

    def bundles(self, flows: list[Flow]) -> Iterator[list[Flow]]:
        """The flows of each arrow. A box has one inflow and one loop at most, and two outflows."""
        parallel = defaultdict(list)
        for flow in flows:
            parallel[flow.source, flow.target].append(flow)
        for (source, target), own in parallel.items():
            if not source or source == target:
                yield own
            elif len(own) <= (_MOST_PARALLEL if target else 2):
                yield from ([flow] for flow in own)
            else:
                controlled = [flow for flow in own if self.controls.of(flow.flux)]
                yield from filter(None, ([flow for flow in own if flow not in controlled], controlled))

    def arrow(self, flows: list[Flow]) -> Arrow:
        controls = self.controls.of(*(flow.flux for flow in flows))
        self.marked.update(controls)
        if len(flows) > _MOST_STACKED:
            mark = self.next_mark()
            for flow in flows:
                self.note(mark, flow)
            lines: list[Line] = [(words(f"{len(flows)} flows {mark}", bool(controls)),)]
        else:
            lines = [line for place, flow in enumerate(flows) for line in self.caption(flow, is_first=not place)]
        return Arrow(flows[0].source, flows[0].target, block(lines), "controlled" if controls else "flow")

    def caption(self, flow: Flow, is_first: bool) -> list[Line]:
        text, controls = formula(flow.flux), self.controls.of(flow.flux)
        is_controlled, shown = bool(controls), names_in(flow.flux)
        if glyph_count(text) <= _ARROW_FORMULA:
            lines = wrapped(flow.label, _ARROW_WORDS, is_controlled)
            lines.append((math("{+}\\," * (not is_first and not flow.elements) + text, is_controlled),))
        else:
            mark, shown = self.next_mark(), []
            self.note(mark, flow)
            lines = wrapped(f"{_title(flow) or 'flow'} {mark}", _ARROW_WORDS, is_controlled)
        if hidden := [self.symbol(name) for name in controls if name not in shown]:
            first, *rest = broken(r",\, ".join(hidden), _ARROW_FORMULA)
            lines += [(words("with", True), math(first, True)), *((math(line, True),) for line in rest)]
        return lines + wrapped(flow.elements, _ARROW_WORDS, is_controlled)

    def next_mark(self) -> str:
        self.note_count += 1
        return f"[{self.note_count}]"

    def note(self, mark: str, flow: Flow) -> None:
        title = ", ".join(filter(None, (_title(flow), flow.elements)))
        self.notes += _sentence(f"{mark} {title}:" if title else mark, formula(flow.flux))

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

    def levers(self) -> list[Line]:
        """The controls and decisions, each with its label."""
        lines: list[Line] = [(words("depends on an intervention:"),)] * bool(self.marked)
        for name in self.controls.names[:_MOST_LISTED]:
            is_marked = name in self.marked
            is_decision = name in map(base_name, self.equations.decisions)
            kind = ("decision" if is_decision else "control") + ", on no arrow" * (not is_marked)
            label = label_of(self.equations, name)
            first, *rest = wrapped(f"{label} ({kind})" if label else kind, _KEY_WORDS)
            lines += [(math(self.symbol(name), is_marked), *first), *rest]
        more = len(self.controls.names) - _MOST_LISTED
        return lines + [(words(f"and {more} more"),)] * (more > 0)


def _title(flow: Flow) -> str:
    return flow.label or flow.name.replace("_", " ").strip()


def _timing(event: Mapping[str, Any]) -> str:
    parts = []
    for key, word in {"at": "at", "every": "every", "when": "when", "start": "from", "stop": "until"}.items():
        if (value := event.get(key)) is not None:
            trees = (
                [parse_condition(value)] if key == "when" else map(tree, value if isinstance(value, list) else [value])
            )
            texts = list(map(formula, trees))
            shown = texts if len(texts) <= _MOST_STACKED else [*texts[:2], r"\ldots", texts[-1]]
            parts.append(rf"\mathrm{{{word}}}\; " + ", ".join(shown))
    return r"\; ".join(parts)


def _sentence(head: str, text: str, is_controlled: bool = False) -> list[Line]:
    """Words and then a formula, over as many lines as they need."""
    *before, last = wrapped(head, _KEY_WORDS // 2, is_controlled)
    lines = broken(text, _KEY_FORMULA)
    if len(lines) > _MOST_KEY_LINES:
        lines = [*lines[: _MOST_KEY_LINES - 1], r"\ldots"]
    first, *rest = (math(line, is_controlled) for line in lines)
    return [*before, (*last, first), *((span,) for span in rest)]

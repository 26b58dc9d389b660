"""What the diagram says: in each box, beside each arrow, and in the key below."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from epicontrol._diagram.dependence import Dependence
from epicontrol._diagram.formulas import broken, formula, glyph_count, symbol
from epicontrol._diagram.graph import Flow, flows_of, states_of
from epicontrol._diagram.notes import Notes, definitions_of, title_of
from epicontrol._diagram.text import SYMBOL_SIZE, Block, Line, block, math, words, wrapped
from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import base_name
from epicontrol._problem.labels import label_of
from epicontrol._problem.parser import names_in

# In letters or glyphs to a line.
_BOX_WORDS, _ARROW_WORDS, _ARROW_FORMULA = 17, 18, 21
_MOST_INFLUENCES = 12  # more would be a tangle, and the formulas tell the same
_MOST_PARALLEL = 3  # more flows than this between two boxes share an arrow
_MOST_STACKED = 4  # more flows than this on one arrow are listed in the key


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
    notes = Notes(equations)
    captions = _Captions(equations, notes)
    boxes = {state: captions.box(state) for state in states}
    arrows = [captions.arrow(bundle) for bundle in captions.bundles(flows)]
    arrows += _influences(flows, Dependence(equations, states))
    events = list(notes.events(data.get("events", {})))
    kinds = {arrow.kind for arrow in arrows} | {"infected" for box in boxes.values() if box.is_infected}
    kinds.update(["flow"] * bool(flows))  # its meaning holds for the controlled ones too
    origin = ", inferred from the equations" * any(not flow.name for flow in flows)
    meanings: dict[str, list[Line]] = {
        "infected": [(words("infected"),)],
        "flow": [(words(f"total flow per {' '.join(data.get('time_unit', '').split()) or 'unit of time'}{origin}"),)],
        "influence": [(words("drives an inflow of the state it points to"),)],
        "controlled": [(words("depends on an intervention:"),)],
    }
    key = [(kind, lines) for kind, lines in meanings.items() if kind in kinds]
    definitions = list(definitions_of(equations, data.get("definitions", {}), flows))
    key += [("", lines) for lines in (notes.interventions(), notes.lines + definitions + events)]
    return Chart(boxes, arrows, [(kind, block(lines, is_centred=False)) for kind, lines in key if lines])


def _influences(flows: list[Flow], states: Dependence) -> list[Arrow]:
    """What drives a state that no flow joins to another, such as a virus: it would otherwise seem to stand apart."""
    pairs = [(flow.source, flow.target) for flow in flows if flow.source and flow.target and flow.source != flow.target]
    joined = {end for pair in pairs for end in pair}
    inflows = (flow for flow in flows if not flow.source and flow.target not in joined)
    found = dict.fromkeys((state, flow.target) for flow in inflows for state in states.of(flow.flux))
    arrows = [Arrow(source, target, block([]), "influence") for source, target in found if source != target]
    return arrows if len(arrows) <= _MOST_INFLUENCES else []


class _Captions:
    def __init__(self, equations: Equations, notes: Notes) -> None:
        self.equations, self.notes, self.controls = equations, notes, notes.controls

    def symbol(self, name: str) -> str:
        return symbol(name, *self.equations.shapes[name])

    def box(self, state: str) -> Box:
        infected = [name for name in self.equations.infected if base_name(name) == state]
        lines = [(math(self.symbol(state), size=SYMBOL_SIZE),), *wrapped(label_of(self.equations, state), _BOX_WORDS)]
        if 0 < len(infected) < sum(base_name(name) == state for name in self.equations.states):
            lines += wrapped(f"(infected: {'; '.join(name[len(state) + 1 : -1] for name in infected)})", _BOX_WORDS)
        starts = (node for name, node in self.equations.states.items() if base_name(name) == state)
        if decisions := self.controls.of(*starts):
            self.notes.marked.update(decisions)
            lines += self.dependence("starts with", decisions)
        if any(base_name(name) == state for event in self.equations.events.values() for name in event.set):
            lines.append((words("(jumps at events)"),))
        return Box(block(lines), bool(infected))

    def dependence(self, head: str, controls: list[str]) -> list[Line]:
        first, *rest = broken(r",\, ".join(map(self.symbol, controls)), _ARROW_FORMULA)
        return [(words(head, True), math(first, True)), *((math(line, True),) for line in rest)]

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
        self.notes.marked.update(controls)
        if len(flows) > _MOST_STACKED:
            mark = self.notes.next_mark()
            for flow in flows:
                self.notes.add(mark, flow)
            lines: list[Line] = [(words(f"{len(flows)} flows {mark}", bool(controls)),)]
        else:
            lines = [line for place, flow in enumerate(flows) for line in self.caption(flow, is_first=not place)]
        return Arrow(flows[0].source, flows[0].target, block(lines), "controlled" if controls else "flow")

    def caption(self, flow: Flow, is_first: bool) -> list[Line]:
        text, controls = formula(flow.flux), self.controls.of(flow.flux)
        is_controlled, shown = bool(controls), names_in(flow.flux)
        plus = "" if is_first or flow.elements else "+"
        if glyph_count(text) <= _ARROW_FORMULA:
            lines = wrapped(flow.label, _ARROW_WORDS, is_controlled)
            lines.append((math(r"{+}\," * bool(plus) + text, is_controlled),))
        else:
            mark, shown = self.notes.next_mark(), []
            self.notes.add(mark, flow)
            lines = wrapped(f"{plus} {title_of(flow) or 'flow'}\N{NO-BREAK SPACE}{mark}", _ARROW_WORDS, is_controlled)
        if hidden := [name for name in controls if name not in shown]:
            lines += self.dependence("with", hidden)
        return lines + wrapped(flow.elements, _ARROW_WORDS, is_controlled)

"""From a problem's entries to its equations, checking the meaning of each entry on the way."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._problem import schema
from epicontrol._problem.equations import Constraint, Decision, Equations, Transfer
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.groups import (
    Bindings,
    Key,
    Resolver,
    add,
    base_name,
    elements,
    label_key,
    parse_key,
    pick,
    tidy_groups,
)
from epicontrol._problem.interventions import check_decision, read_control, read_decision, read_event
from epicontrol._problem.jumps import check_expressions, check_jumps
from epicontrol._problem.labels import read_labels
from epicontrol._problem.meaning import (
    check_instant,
    check_numbers,
    check_overall,
    check_series,
    check_states,
    constant_names,
    first_total,
    in_order,
    varying_names,
    with_initial_values,
)
from epicontrol._problem.notation import fraction_hint, key_hint
from epicontrol._problem.parser import (
    MIRRORED,
    Node,
    names_in,
    parse,
    parse_condition,
    parse_relation,
    reference,
    sides_of,
)
from epicontrol._problem.rewriting import dependents
from epicontrol._problem.times import with_initial_names, with_times
from epicontrol._text import plain

T = TypeVar("T")

_NAMED = ("parameters", "decisions", "series", "states", "controls", "definitions", "flows")
_CONSTANT = ("parameters", "decisions")
_WITH_EXPRESSIONS = (
    "parameters",
    "states",
    "flows",
    "definitions",
    "derivatives",
    "minimize",
    "maximize",
    "constraints",
)


def expand(problem: schema.Schema) -> Equations:
    return _Expansion(problem).equations()


def check_parameters(problem: schema.Schema) -> None:
    _Expansion(problem).parameters()


def resolve_alone(equations: Equations, text: str, overall: bool) -> Node:
    """An expression given outside the problem, with a value for the whole run or for each instant."""
    flows = {base_name(part.flow) for part in equations.transfers}
    varying = equations.shapes.keys() - map(base_name, equations.values)
    node = Resolver(equations.groups, equations.shapes, flows, varying).resolve(parse(schema.check_quantity(text)), {})
    node = with_times(node, equations.values, equations.states, equations.controls)
    check_expressions(equations, [("", node)])
    return (
        check_overall(node, constant_names(equations.parameters, equations.definitions))
        if overall
        else check_instant(node)
    )


class _Expansion:
    def __init__(self, problem: schema.Schema) -> None:
        self.problem = problem
        self.groups = tidy_groups(problem.groups)
        self.sections: dict[str, str] = {"t": "time"}
        self.shapes: dict[str, tuple[str, ...]] = {"t": ()}
        for section in _NAMED:
            self.declare(section)
        varying = {name for name, home in self.sections.items() if home not in _CONSTANT}
        self.resolver = Resolver(self.groups, self.shapes, set(self.named("flows")), varying)
        self.values: dict[str, float] = {}
        self.constants: set[str] = set()
        self.decisions: dict[str, Decision] = {}
        self.initial: dict[str, Node] = {}
        self.controls: set[str] = set()
        self.decided: set[str] = set()  # the decisions, and the constants that depend on them
        self.repeats = 1

    def named(self, section: str) -> list[str]:
        return [name for name, home in self.sections.items() if home == section]

    def size(self, shape: tuple[str, ...]) -> int:
        return math.prod(len(self.groups.get(group, [group])) for group in shape)

    def declare(self, section: str) -> None:
        for text in getattr(self.problem, section):
            with located(f"{section}.{text}"):
                key = parse_key(text, self.groups)
                if key.is_element:
                    continue
                if not key.name.isidentifier():
                    advice = f"; leave out {key.name[key.name.index('(') :]}" if "(" in key.name else ""
                    raise ProblemError(f"a name is made of letters, digits and _, and starts with no digit{advice}")
                if key.name in self.sections:
                    raise ProblemError(f"the name '{key.name}' is already taken by {self.sections[key.name]}")
                self.sections[key.name], self.shapes[key.name] = section, key.groups
        count = sum(self.size(self.shapes[name]) for name in self.named(section))
        limits.require_at_most(count, limits.STATES if section == "states" else limits.ENTRIES, section)

    def each(self, section: str, read: Callable[[Any, Bindings], T]) -> dict[str, T]:
        """Apply `read` to every element of a section. An entry for one element overrides its group's."""
        result: dict[str, T] = {}
        count = sum(self.size(key.groups) for key in self.keys(section) if not key.is_element)
        limits.require_at_most(count, limits.ENTRIES, f"elements in [{section}]")
        for text, value in sorted(getattr(self.problem, section).items(), key=lambda e: self.is_element(section, e[0])):
            with located(f"{section}.{text}"):
                key = self.key(section, text)
                self.repeats = self.size(key.groups)
                for name, labels, bindings in elements(key, self.groups):
                    if key.is_element and section in _NAMED and name not in result:
                        raise ProblemError(f"'{name}' is not an element of a grouped entry in [{section}]")
                    result[name] = read(pick(value, key, labels, self.groups), bindings)
        self.repeats = 1
        return result

    def key(self, section: str, text: str) -> Key:
        if section in (*_NAMED, "derivatives", "history"):
            return parse_key(text, self.groups)
        return label_key(text, self.groups)

    def keys(self, section: str) -> Iterator[Key]:
        for text in getattr(self.problem, section):
            with located(f"{section}.{text}"):
                key = self.key(section, text)
            yield key

    def is_element(self, section: str, text: str) -> bool:
        with located(f"{section}.{text}"):
            return self.key(section, text).is_element

    def resolved(self, node: Node, bindings: Bindings) -> Node:
        node = self.resolver.resolve(check_numbers(node), bindings, self.repeats)
        return with_times(node, self.values, self.initial, self.controls)

    def tree(self, value: Any, bindings: Bindings) -> Node:
        try:
            return self.resolved(parse(schema.check_quantity(value)), bindings)
        except ProblemError as error:
            raise ProblemError(f"{error}{fraction_hint(value)}") from None

    def instant(self, value: Any, bindings: Bindings) -> Node:
        """An expression that has a value at each instant."""
        return check_instant(self.tree(value, bindings))

    def condition(self, text: str, bindings: Bindings) -> Node:
        return check_instant(self.resolved(parse_condition(text), bindings))

    def constant(self, value: Any, bindings: Bindings, also: str = "") -> Node:
        """An expression of parameters, and of the names in the section `also`."""
        node = self.resolver.resolve(check_numbers(parse(schema.check_quantity(value))), bindings, self.repeats)
        node = check_instant(with_initial_names(node, lambda name: self.sections[base_name(name)] == "states" == also))
        for name in names_in(node):
            if (home := self.sections[base_name(name)]) not in (*_CONSTANT, also):
                raise ProblemError(f"only numbers and parameters may appear here, and '{name}' belongs to {home}")
        return node

    def parameters(self) -> dict[str, Node]:
        """With each decision at its `off`."""
        self.decisions = self.each("decisions", lambda decision, bindings: read_decision(self, decision, bindings))
        # A decision comes after all that its range depends on, since it may be set to either end.
        ranges = {name: add(list(decision[:3])) for name, decision in self.decisions.items()}
        ordered = in_order(self.each("parameters", self.constant) | ranges, "parameters")
        parameters = ordered | {name: decision.off for name, decision in self.decisions.items()}
        for name, node in parameters.items():
            with located(f"{self.sections[base_name(name)]}.{name}"):
                self.values[name] = to_number(node, self.values)
        self.decided = dependents(self.decisions, parameters)
        for name, decision in self.decisions.items():
            with located(f"decisions.{name}"):
                if self.decided.intersection(names_in(ranges[name])):
                    raise ProblemError("its range cannot depend on a decision; relate the two by a constraint")
                check_decision(decision, self.values)
        return parameters

    def require_small(self) -> None:
        """Count what groups and sums will write out before any is written, so that a huge model is refused at once."""
        count = 0
        for section, text, expression in self.expressions() if self.groups else ():
            with located(f"{section}.{text}"):
                tree = parse_relation(expression) if section == "constraints" else parse(expression)
                count += self.size(self.key(section, text).groups) * self.resolver.size(tree)
                limits.require_at_most(count, limits.OPERATIONS, "operations")

    def expressions(self) -> Iterator[tuple[str, str, str]]:
        for section in _WITH_EXPRESSIONS:
            for text, value in getattr(self.problem, section).items():
                if isinstance(expression := value.rate or value.flux if section == "flows" else value, str):
                    yield section, text, expression

    def equations(self) -> Equations:
        self.require_small()
        parameters, horizon = self.parameters(), self.horizon()
        end = to_number(horizon[1], self.values)
        states = self.initial = with_initial_values(self.each("states", partial(self.constant, also="states")))
        controls = self.each("controls", lambda control, bindings: read_control(self, control, bindings, end))
        self.controls = set(controls)
        flows = self.each("flows", self.flow)
        written = self.each("definitions", self.instant)
        written |= {name: add([part.flux for part in parts]) for name, parts in flows.items()}
        definitions = in_order(written, "definitions and flows")
        self.constants = constant_names(parameters, definitions)
        self.decided = dependents(self.decided, definitions) & self.constants
        equations = Equations(
            horizon=horizon,
            parameters=parameters,
            values=self.values,
            series=self.series(end),
            states=states,
            infected=self.infected(states),
            controls=controls,
            definitions=definitions,
            reported=list(written),
            transfers=[part._replace(flow=name) for name, parts in flows.items() for part in parts],
            derivatives=self.each("derivatives", self.instant),
            terms=self.terms(),
            maximize=bool(self.problem.maximize),
            constraints=self.constraints(),
            groups=self.groups,
            shapes=self.shapes,
            decisions=self.decisions,
            events=self.each("events", lambda event, bindings: read_event(self, event, bindings, end)),
            history=self.history(),
            labels=read_labels(self.problem.labels, self.groups, self.shapes),
        )
        check_states(equations)
        check_jumps(equations)
        return equations

    def horizon(self) -> tuple[Node, Node]:
        with located("horizon"):
            low, high = (self.constant(self.problem.horizon.min, {}), self.constant(self.problem.horizon.max, {}))
            if to_number(high, self.values) <= 0:
                raise ProblemError("must be positive")
            if not 0 <= to_number(low, self.values) <= to_number(high, self.values):
                raise ProblemError("min must lie between 0 and max")
        return low, high

    def series(self, horizon: float) -> dict[str, schema.Series]:
        entries = zip(self.keys("series"), self.problem.series.values())
        count = sum(self.size(key.groups) * len(series.times) for key, series in entries)
        limits.require_at_most(count, limits.VALUES, "times over all series")
        return self.each("series", lambda series, _: check_series(series, horizon))

    def infected(self, states: Mapping[str, Node]) -> list[str]:
        chosen: set[str] = set()
        with located("infected"):
            for text in dict.fromkeys(self.problem.infected):
                key = parse_key(text, self.groups)
                key = key if key.axes else Key(key.name, tuple((g, g) for g in self.shapes.get(key.name, ())))
                chosen.update(name for name, _, _ in elements(key, self.groups))
            if missing := sorted(chosen - set(states)):
                raise unknown("state", missing[0], states)
        return [name for name in states if name in chosen]

    def state(self, text: str, bindings: Bindings) -> str:
        node = parse(text)
        if node.op != "name" or self.sections.get(node.value[0]) != "states":
            raise unknown("state", text, self.named("states"))
        return str(self.resolver.resolve(node, bindings).value[0])

    def flow(self, flow: schema.Flow, bindings: Bindings) -> list[Transfer]:
        if not flow.source and not flow.to:
            raise ProblemError("a flow needs `from`, `to` or both")
        if (flow.rate is None) == (flow.flux is None):
            raise ProblemError("give either `rate` (per head of `from`) or `flux` (heads per time unit)")
        sources = [self.state(text, bindings) for text in flow.source]
        target = self.state(flow.to, bindings) if flow.to else None
        if len(set(sources)) < len(sources) or (target in sources and not bindings):
            raise ProblemError("a state appears twice in `from` and `to`")
        if flow.flux is not None:
            if len(sources) > 1:
                raise ProblemError("`from` may be a list only with `rate`")
            return [Transfer("", sources[0] if sources else None, target, self.instant(flow.flux, bindings))]
        if not sources:
            raise ProblemError("`rate` is per head of `from`; a flow with no `from` needs `flux`")
        rates = {name: self.instant(flow.rate, bindings) for name in sources}  # each copy counts towards the limit
        return [Transfer("", name, target, Node("chain", (rates[name], reference(name)), ("*",))) for name in sources]

    def assignments(self, text: str, bindings: Bindings) -> dict[str, Bindings]:
        """The states that a key of `set` stands for. A group that the event's own key leaves open means all labels."""
        node = parse(text)
        indices = node.value[1:] if node.op == "name" else ()
        key = Key("", tuple((index, index) for index in indices if index in self.groups and index not in bindings))
        every = [{**bindings, **own} for _, _, own in elements(key, self.groups)]
        return {self.state(text, own): own for own in every}

    def history(self) -> dict[str, Node]:
        history = self.each("history", self.before_start)
        for name in history:
            if name not in self.initial and name not in self.controls:
                known = [*self.initial, *sorted(self.controls)]
                raise ProblemError(f"history.{name}: {unknown('state or control', name, known)}{key_hint(name)}")
        return history

    def before_start(self, value: Any, bindings: Bindings) -> Node:
        """An expression of t and parameters, in which `I(0)` is an initial value."""
        node = self.instant(value, bindings)
        for name in names_in(node):
            if (home := self.sections[base_name(name)]) not in (*_CONSTANT, "time"):
                raise ProblemError(
                    f"only t, parameters and initial values may appear here, and '{name}' belongs to {home}"
                )
        return node

    def terms(self) -> dict[str, Node]:
        if self.problem.minimize and self.problem.maximize:
            raise ProblemError("give [minimize] or [maximize], not both; a term may carry a minus sign")
        section = "maximize" if self.problem.maximize else "minimize"
        return self.each(section, lambda value, bindings: check_overall(self.tree(value, bindings), self.constants))

    def constraints(self) -> dict[str, Constraint]:
        sides = self.each("constraints", self.sides)
        found = {name + side: constraint for name, own in sides.items() for side, constraint in own.items()}
        if len(found) < sum(map(len, sides.values())):
            raise ProblemError("constraints: a name is taken by the lower or upper side of another constraint")
        return found

    def sides(self, text: str, bindings: Bindings) -> dict[str, Constraint]:
        node = self.resolved(parse_relation(text), bindings)
        return {side: self.constraint(own, text) for side, own in sides_of(node).items()}

    def constraint(self, node: Node, text: str) -> Constraint:
        is_on_decisions = not varying_names(node, self.constants) and self.decided.intersection(names_in(node))
        at_every_instant = not first_total(node) and not is_on_decisions
        if not at_every_instant:
            check_overall(node, self.constants)
        left, right = node.args
        if (
            not varying_names(left, self.constants)
            and not self.decided.intersection(names_in(left))
            and not first_total(left)
        ):
            return Constraint(right, MIRRORED[node.op], left, at_every_instant, plain(text))
        return Constraint(left, node.op, right, at_every_instant, plain(text))

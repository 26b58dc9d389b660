"""From a problem's entries to its equations, checking the meaning of each entry on the way."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._problem import schema
from epicontrol._problem.equations import Constraint, Control, Equations, Transfer
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.groups import Bindings, Key, Resolver, add, base_name, elements, parse_key, pick, tidy_groups
from epicontrol._problem.meaning import (
    check_control,
    check_instant,
    check_numbers,
    check_overall,
    check_series,
    check_states,
    constant_names,
    first_total,
    in_order,
    varying_names,
)
from epicontrol._problem.parser import Node, names_in, number, parse, parse_relation, reference
from epicontrol._text import plain

T = TypeVar("T")

_NAMED = ("parameters", "series", "states", "controls", "definitions", "flows")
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
_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}


def expand(problem: schema.Schema) -> Equations:
    return _Expansion(problem).equations()


def check_parameters(problem: schema.Schema) -> None:
    _Expansion(problem).parameters()


def resolve_alone(equations: Equations, text: str, overall: bool) -> Node:
    """An expression given outside the problem, with a value for the whole run or for each instant."""
    flows = {base_name(part.flow) for part in equations.transfers}
    node = Resolver(equations.groups, equations.shapes, flows).resolve(parse(schema.check_quantity(text)), {})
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
        self.resolver = Resolver(self.groups, self.shapes, set(self.named("flows")))
        self.values: dict[str, float] = {}
        self.constants: set[str] = set()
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
                    raise ProblemError("a name is made of letters, digits and _, and starts with no digit")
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
        if section in (*_NAMED, "derivatives"):
            return parse_key(text, self.groups)
        # Terms and constraints are labels: brackets that name no group are just text.
        try:
            key = parse_key(text, self.groups)
        except ProblemError:
            return Key(text, ())
        return key if key.axes else Key(text, ())

    def keys(self, section: str) -> Iterator[Key]:
        for text in getattr(self.problem, section):
            with located(f"{section}.{text}"):
                key = self.key(section, text)
            yield key

    def is_element(self, section: str, text: str) -> bool:
        with located(f"{section}.{text}"):
            return self.key(section, text).is_element

    def tree(self, value: Any, bindings: Bindings) -> Node:
        return self.resolver.resolve(check_numbers(parse(schema.check_quantity(value))), bindings, self.repeats)

    def instant(self, value: Any, bindings: Bindings) -> Node:
        """An expression that has a value at each instant."""
        return check_instant(self.tree(value, bindings))

    def constant(self, value: Any, bindings: Bindings) -> Node:
        node = self.instant(value, bindings)
        for name in names_in(node):
            if (home := self.sections[base_name(name)]) != "parameters":
                raise ProblemError(f"only numbers and parameters may appear here, and '{name}' belongs to {home}")
        return node

    def parameters(self) -> dict[str, Node]:
        parameters = in_order(self.each("parameters", self.constant), "parameters")
        for name, node in parameters.items():
            with located(f"parameters.{name}"):
                self.values[name] = to_number(node, self.values)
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
        parameters, states = self.parameters(), self.each("states", self.constant)
        flows = self.each("flows", self.flow)
        written = self.each("definitions", self.instant)
        written |= {name: add([part.flux for part in parts]) for name, parts in flows.items()}
        definitions = in_order(written, "definitions and flows")
        self.constants = constant_names(parameters, definitions)
        horizon = self.horizon()
        equations = Equations(
            horizon=horizon,
            parameters=parameters,
            values=self.values,
            series=self.series(to_number(horizon[1], self.values)),
            states=states,
            infected=self.infected(states),
            controls=self.each("controls", lambda control, bindings: self.control(control, bindings, horizon[1])),
            definitions=definitions,
            reported=list(written),
            transfers=[part._replace(flow=name) for name, parts in flows.items() for part in parts],
            derivatives=self.each("derivatives", self.instant),
            terms=self.terms(),
            maximize=bool(self.problem.maximize),
            constraints=self.each("constraints", self.constraint),
            groups=self.groups,
            shapes=self.shapes,
        )
        check_states(equations)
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

    def control(self, control: schema.Control, bindings: Bindings, horizon: Node) -> Control:
        nodes, values = {}, {}
        for field in ("min", "max", "off", "hold", "start", "stop"):
            if (written := getattr(control, field)) is not None:
                with located(field):
                    nodes[field] = self.constant(written, bindings)
                    values[field] = to_number(nodes[field], self.values)
        check_control(values, to_number(horizon, self.values))
        off = nodes.get("off") or nodes.get("min") or number(min(0, values.get("max", 0)))
        get = nodes.get
        return Control(get("min"), get("max"), off, get("hold"), get("start"), get("stop"), control.label)

    def terms(self) -> dict[str, Node]:
        if self.problem.minimize and self.problem.maximize:
            raise ProblemError("give [minimize] or [maximize], not both; a term may carry a minus sign")
        section = "maximize" if self.problem.maximize else "minimize"
        return self.each(section, lambda value, bindings: check_overall(self.tree(value, bindings), self.constants))

    def constraint(self, text: str, bindings: Bindings) -> Constraint:
        node = self.resolver.resolve(check_numbers(parse_relation(text)), bindings, self.repeats)
        at_every_instant = not first_total(node)
        if not at_every_instant:
            check_overall(node, self.constants)
        left, right = node.args
        if not varying_names(left, self.constants) and not first_total(left):
            return Constraint(right, _MIRRORED[node.op], left, at_every_instant, plain(text))
        return Constraint(left, node.op, right, at_every_instant, plain(text))

"""Questions about a problem's equations, and variants of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

from epicontrol._errors import ProblemError
from epicontrol._problem.equations import Control, Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.groups import base_name
from epicontrol._problem.parser import Node, names_in, number, walk


def substituted(node: Node, trees: Mapping[str, Node]) -> Node:
    """With these trees in place of their names."""
    if node.op == "name":
        return trees.get(node.value[0], node)
    return node._replace(args=tuple(substituted(arg, trees) for arg in node.args))


def dependents(names: Iterable[str], *ordered: Mapping[str, Node]) -> set[str]:
    """These names, and those of the parameters or definitions that depend on them."""
    found = set(names)
    for entries in ordered if found else ():
        for name, node in entries.items():
            if found.intersection(names_in(node)):
                found.add(name)
    return found


def settings_of(control: Control) -> list[Node]:
    return [*(part for part in control if isinstance(part, Node)), *control.levels]


def dynamics_of(equations: Equations) -> Iterator[Node]:
    """The trees that move the states. The fluxes are among the definitions."""
    yield from equations.definitions.values()
    yield from equations.derivatives.values()
    for event in equations.events.values():
        yield from event.set.values()
        yield from [event.when] if event.when else []


def expressions_of(equations: Equations) -> Iterator[Node]:
    """The trees of the dynamics, the cost and the constraints."""
    yield from dynamics_of(equations)
    yield from equations.terms.values()
    for constraint in equations.constraints.values():
        yield from (constraint.quantity, constraint.bound)


def parts_of(trees: Iterable[Node], op: str) -> list[Node]:
    """The different operations of one kind."""
    return list(dict.fromkeys(part for tree in trees for part in walk(tree) if part.op == op))


def mapped(equations: Equations, change: Callable[[Node], Node]) -> Equations:
    """With `change` applied to each tree of the dynamics, the cost and the constraints."""

    def table(entries: Mapping[str, Node]) -> dict[str, Node]:
        return {name: change(node) for name, node in entries.items()}

    return replace(
        equations,
        definitions=table(equations.definitions),
        derivatives=table(equations.derivatives),
        transfers=[part._replace(flux=change(part.flux)) for part in equations.transfers],
        events={
            name: event._replace(set=table(event.set), when=event.when and change(event.when))
            for name, event in equations.events.items()
        },
        terms=table(equations.terms),
        constraints={
            name: c._replace(quantity=change(c.quantity), bound=change(c.bound))
            for name, c in equations.constraints.items()
        },
    )


def interventions(equations: Equations) -> list[str]:
    """The controls and decisions, without indices. A starting value that an equality settles is no intervention."""
    settled = {name for names in periodic_starts(equations).values() for name in names}
    names = [name for name in (*equations.controls, *equations.decisions) if name not in settled]
    return list(dict.fromkeys(map(base_name, names)))


def periodic_starts(equations: Equations) -> dict[str, list[str]]:
    """Each equality that ties a state's later value to its start, with the decisions that this start is made of."""
    found = {}
    for name, c in equations.constraints.items() if equations.decisions else ():
        if c.relation == "==":
            sides = c.quantity, c.bound
            later = [used for part in parts_of(sides, "final") for used in names_in(part.args[0])]
            starts = [
                used
                for state in sources_of(later, equations.definitions) & equations.states.keys()
                for used in names_in(equations.states[state])
            ]
            beside = [used for side in sides for used in names_in(side)]
            shared = sources_of(starts, equations.parameters) & sources_of(
                beside, equations.parameters, equations.definitions
            )
            found[name] = [decision for decision in equations.decisions if decision in shared]
    return {name: decisions for name, decisions in found.items() if decisions}


def sources_of(names: Iterable[str], *ordered: Mapping[str, Node]) -> set[str]:
    """These names, and all that they depend on among the parameters or definitions."""
    found = set(names)
    for entries in reversed(ordered):
        for name in reversed(list(entries)):
            if name in found:
                found.update(names_in(entries[name]))
    return found


def decision_values(equations: Equations) -> dict[str, float]:
    return {name: equations.values[name] for name in equations.decisions}


def decided(equations: Equations, decisions: Mapping[str, float]) -> Equations:
    """With these values of some decisions, which stay decisions. Parameters that are derived from them follow."""
    if not decisions:
        return equations
    parameters, values = dict(equations.parameters), dict[str, float]()
    for name, value in decisions.items():
        # A decision that rests on a bound moves with it, which sensitivities must know.
        bounds = [node for node in equations.decisions[name][:2] if to_number(node, equations.values) == value]
        parameters[name] = bounds[0] if bounds else number(value)
    moved = dependents(decisions, parameters)
    for name, node in parameters.items():
        values[name] = to_number(node, values) if name in moved else equations.values[name]
    return replace(equations, parameters=parameters, values=values)


def with_values(equations: Equations, changed: Mapping[str, float]) -> Equations:
    """With these values of some parameters. Those that are derived from them follow."""
    parameters = equations.parameters | {name: number(value) for name, value in changed.items()}
    moved, values = dependents(changed, parameters), dict(equations.values)
    for name in filter(moved.__contains__, parameters):
        values[name] = to_number(parameters[name], values)
    return replace(equations, parameters=parameters, values=values)


def has_delays(equations: Equations) -> bool:
    return any(to_number(part.args[1], equations.values) for part in parts_of(expressions_of(equations), "delay"))


def nil_delay_parameters(equations: Equations) -> set[str]:
    """Those behind a delay that is zero. The model leaves such a delay out, and so cannot show what they do to it."""
    delays = [part.args[1] for part in parts_of(expressions_of(equations), "delay")]
    names = [name for delay in delays if not to_number(delay, equations.values) for name in names_in(delay)]
    return sources_of(names, equations.parameters)


def lags_in_rates(equations: Equations, op: str) -> list[Node]:
    """Each "change", or each "delay" that is not zero, on which the rate of a state depends."""
    trees = [*equations.derivatives.values(), *(part.flux for part in equations.transfers)]
    used = sources_of((name for tree in trees for name in names_in(tree)), equations.definitions)
    parts = parts_of([*trees, *(node for name, node in equations.definitions.items() if name in used)], op)
    return [part for part in parts if op == "change" or to_number(part.args[1], equations.values)]


def require_plain_dynamics(equations: Equations, analysis: str, *, delays: bool = False, events: bool = False) -> None:
    """For an analysis that takes neither delays nor events, unless it says so."""
    if equations.events and not events:
        name = next(iter(equations.events))
        raise ProblemError(f"{analysis} cannot take [events], such as '{name}'; remove them, or use simulate")
    for op, feature in {"change": "change() in the dynamics", **({} if delays else {"delay": "delays"})}.items():
        if found := lags_in_rates(equations, op):
            name = names_in(found[0])[0]
            raise ProblemError(f"{analysis} cannot take {feature}, such as that of '{name}'; use simulate")

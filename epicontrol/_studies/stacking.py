"""Many samples of a problem as one: a copy of every state for each, with the controls and decisions shared."""

from dataclasses import replace
from typing import Any

from epicontrol._deadline import checkpoint
from epicontrol._errors import ProblemError
from epicontrol._problem.equations import Equations, Event
from epicontrol._problem.groups import add
from epicontrol._problem.parser import Node, number, reference
from epicontrol._problem.rewriting import dependents, settings_of, substituted

_TABLES = ("states", "definitions", "derivatives", "history")
_LISTS = ("infected", "transfers", "reported")


def stacked(nominal: Equations, samples: list[Equations], objective: str) -> Equations:
    """Its cost is the "mean" or the "worst" of theirs."""
    for place, sample in enumerate(samples):
        if _shared(sample) != _shared(nominal):
            raise ProblemError(
                f"sample {place} changes the horizon, a control's settings or a decision's range, which one policy "
                "must share"
            )
    copies = [_renamed(sample, f" in sample {place}") for place, sample in enumerate(samples)]
    costs = [add(list(copy.terms.values())) for copy in copies]
    mean = Node("chain", (add(costs), number(len(costs))), ("/",))
    worst = Node("min" if nominal.maximize else "max", tuple(costs))
    joined: dict[str, Any] = {
        key: {name: value for copy in copies for name, value in getattr(copy, key).items()} for key in _TABLES
    }
    joined |= {key: [item for copy in copies for item in getattr(copy, key)] for key in _LISTS}
    # A constraint on the controls alone reads the same in every sample, and is kept once.
    distinct = {c[:3]: (name, c) for copy in reversed(copies) for name, c in copy.constraints.items()}
    return replace(
        nominal,
        terms={"cost": mean if objective == "mean" else worst},
        constraints=dict(sorted(distinct.values(), key=lambda item: item[0])),
        events=_joined_events(copies),
        **joined,
    )


def _parameter_trees(equations: Equations) -> dict[str, Node]:
    """Each parameter but the decisions as a number, or as an expression of the decisions if it follows them."""
    moved, trees = dependents(equations.decisions, equations.parameters), dict[str, Node]()
    for name, node in equations.parameters.items():
        if name not in equations.decisions:
            trees[name] = substituted(node, trees) if name in moved else number(equations.values[name])
    return trees


def _shared(equations: Equations) -> list[Node]:
    nodes = [*equations.horizon, *(end for decision in equations.decisions.values() for end in decision[:2])]
    nodes += [node for control in equations.controls.values() for node in settings_of(control)]
    nodes += [node for name, node in equations.history.items() if name in equations.controls]
    trees = _parameter_trees(equations)
    return [substituted(node, trees) for node in nodes]


def _renamed(equations: Equations, suffix: str) -> Equations:
    """A copy with `suffix` on every state, definition and constraint, and no parameters but the decisions."""
    checkpoint()
    own = {name: name + suffix for name in (*equations.states, *equations.definitions)}
    trees = _parameter_trees(equations) | {name: reference(new) for name, new in own.items()}

    def tree(node: Node) -> Node:
        return substituted(node, trees)

    def table(entries: dict[str, Node]) -> dict[str, Node]:
        return {own.get(name, name): tree(node) for name, node in entries.items()}

    def event(old: Event) -> Event:
        timing = {key: tree(node) for key in ("every", "when", "start", "stop") if (node := getattr(old, key))}
        return old._replace(set=table(old.set), at=tuple(map(tree, old.at)), **timing)

    return replace(
        equations,
        **{key: table(getattr(equations, key)) for key in (*_TABLES, "terms")},  # type: ignore[arg-type]
        infected=[own[name] for name in equations.infected],
        reported=[own[name] for name in equations.reported],
        transfers=[
            part._replace(
                flow=part.flow + suffix,
                source=part.source and own[part.source],
                target=part.target and own[part.target],
                flux=tree(part.flux),
            )
            for part in equations.transfers
        ],
        constraints={
            name + suffix: c._replace(quantity=tree(c.quantity), bound=tree(c.bound))
            for name, c in equations.constraints.items()
        },
        events={name: event(old) for name, old in equations.events.items()},
    )


def _joined_events(copies: list[Equations]) -> dict[str, Event]:
    """In the order written. An event that fires at the same times in every sample stays one event."""
    events = {}
    for name in copies[0].events:
        own = [copy.events[name] for copy in copies]
        if len({each[1:] for each in own}) == 1:
            events[name] = own[0]._replace(set={state: node for each in own for state, node in each.set.items()})
        else:
            events |= {f"{name} in sample {place}": each for place, each in enumerate(own)}
    return events

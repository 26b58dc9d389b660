"""What is left of a problem at a later time, as a problem that starts at t = 0 and means the same."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.schedule import merged, midpoints
from epicontrol._problem.equations import Constraint, Equations, Event
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.meaning import first_total
from epicontrol._problem.parser import Node, names_in, number, reference
from epicontrol._problem.rewriting import dependents, expressions_of, has_delays, mapped, parts_of
from epicontrol._simulation.policy import Policy
from epicontrol._studies.replanning.carried import SAME_TIME, Carried, carried
from epicontrol._studies.replanning.history import history_from
from epicontrol._studies.replanning.splicing import on_edges
from epicontrol._studies.replanning.world import Present

_TIME = reference("t")


class Remainder(NamedTuple):
    equations: Equations
    controls: dict[str, Carried]

    def in_force(self, policy: Policy, whole: Model) -> Policy:
        """The controls that a policy for these equations leads to, with those that are still bound by the past."""
        releases = np.array([each.release for each in self.controls.values()])
        unbounded = on_edges(policy, merged(np.append(policy.edges, releases), policy.end))
        pieces, places = np.nonzero(midpoints(unbounded.edges)[:, None] < releases)
        unbounded.coefficients[pieces, :, places] = 0
        unbounded.coefficients[pieces, 0, places] = np.array([each.value for each in self.controls.values()])[places]
        return replace(unbounded, lower=whole.lower, upper=whole.upper)


def remainder(whole: Equations, present: Present, end: float) -> Remainder:
    """From the present until `end`. Its cost and its budgets include the past."""
    now, past = present.time, present.run.policy if present.run else None
    priced = {names_in(part)[0] for part in parts_of(expressions_of(whole), "change")}
    controls = {name: carried(whole, name, past, end, name in priced) for name in whole.controls}
    caps = {name: _as_cap(constraint) for name, constraint in whole.constraints.items()}
    equations = mapped(replace(whole, constraints=caps), _Shift(whole, present, end, controls))
    chosen = dependents(whole.decisions, whole.parameters)
    equations = replace(
        equations,
        horizon=(number(end - now), number(end - now)),
        states={
            name: node if chosen.intersection(names_in(node)) else number(present.states[name])
            for name, node in whole.states.items()
        },
        controls={name: each.control for name, each in controls.items()} if not chosen else whole.controls,
    )
    return Remainder(_later(equations, whole, present) if now else equations, controls)


def _later(equations: Equations, whole: Equations, present: Present) -> Equations:
    assert present.run
    now, gap = present.time, SAME_TIME * to_number(whole.horizon[1], whole.values)
    events = {name: _still_to_come(event, whole, now, gap) for name, event in equations.events.items()}
    return replace(
        equations,
        series={
            name: series.model_copy(update={"times": [time - now for time in series.times]})
            for name, series in whole.series.items()
        },
        events={name: event for name, event in events.items() if event.at or event.every},
        history=history_from(Model(whole), present.run) if has_delays(whole) else {},
        # One on values that have all been read already is past mending.
        constraints={
            name: c
            for name, c in equations.constraints.items()
            if c.at_every_instant or first_total(c.quantity) or first_total(c.bound)
        },
    )


def _as_cap(constraint: Constraint) -> Constraint:
    """A cap on a peak goes on holding at every instant, also after it has once been broken."""
    if constraint.quantity.op == "peak" and constraint.relation == "<=" and not first_total(constraint.bound):
        return constraint._replace(quantity=constraint.quantity.args[0], at_every_instant=True)
    return constraint


def _still_to_come(event: Event, whole: Equations, now: float, gap: float) -> Event:
    times = [to_number(time, whole.values) - now for time in event.at]
    if not event.every:
        return event._replace(at=tuple(number(time * (time > gap)) for time in times if time > -gap))
    period, first = to_number(event.every, whole.values), to_number(event.start or number(0), whole.values) - now
    first += period * max(math.ceil(-(first + gap) / period), 0)
    stop = to_number(event.stop, whole.values) - now if event.stop else math.inf
    if first > stop - gap:
        return Event(event.set)
    return event._replace(start=number(first * (first > gap)), stop=event.stop and number(stop))


class _Shift:
    """Rewrites a tree for the plan's own time."""

    def __init__(self, whole: Equations, present: Present, end: float, controls: dict[str, Carried]) -> None:
        self._values, self._present, self._end, self._controls = whole.values, present, end, controls
        self._gap = SAME_TIME * end

    def __call__(self, node: Node) -> Node:
        if node.op == "name":
            return self._name(node)
        if node.op == "change":
            own = self._controls[names_in(node)[0]]
            return _until(own.period_end, own.change, node)
        if node.op == "final" and len(node.args) > 1:
            return self._value_at(node)
        shifted = node._replace(args=tuple(map(self, node.args)))
        if not self._present.time or node.op not in ("integral", "peak"):
            return shifted
        so_far = number(self._present.totals[node])
        if node.op == "integral":
            return Node("chain", (so_far, shifted), ("+",))
        # As a value at one instant, the peak so far is one more row for the optimiser; a max() would be a corner.
        return Node("peak", (Node("if", (Node("==", (_TIME, number(0))), so_far, *shifted.args)),))

    def _name(self, node: Node) -> Node:
        if node == _TIME and self._present.time:
            return Node("chain", (node, number(self._present.time)), ("+",))
        own = self._controls.get(node.value[0])
        return _until(own.release, own.value, node) if own else node

    def _value_at(self, node: Node) -> Node:
        """One that lies beyond the plan is read at its end."""
        time, now, value = to_number(node.args[1], self._values), self._present.time, self(node.args[0])
        if time < now - self._gap:
            return number(self._present.totals[node])
        if time > self._end + self._gap:
            return Node("final", (value,))
        return Node("final", (value, number(min(max(time, now), self._end) - now) if now else node.args[1]))


def _until(time: float, value: float, later: Node) -> Node:
    if time <= 0:
        return later
    test = Node("and", (Node(">=", (_TIME, number(0))), Node("<", (_TIME, number(time)))))
    return Node("if", (test, number(value), later))

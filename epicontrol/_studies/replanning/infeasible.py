"""What becomes of the constraints that a plan cannot meet.

A rough solve with a high price on violations finds the least that is needed. The limits are then moved out that far,
and the problem is solved as any other, so that the price leaves no mark on the plan's accuracy.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epicontrol._problem.equations import Constraint, Control, Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import Node, names_in, number, reference
from epicontrol._problem.rewriting import dependents, expressions_of, parts_of
from epicontrol._simulation.run import Run
from epicontrol._simulation.violations import own_sizes, violations
from epicontrol._studies.replanning.limits import constant_runs

_ROOM = 1e-8  # of a constraint's size: what an interior-point method is left where the past has used up all
_PENALTY = 1e3  # times the cost, for a violation as large as its bound: far above any shadow price
_STEPS = 30  # of a control in the rough solve
_MARGIN = 2e-3  # of the least violation, on top of it: at the very least, only one policy would be left
_TIME_MARGINS = 0.02, 2e-3  # likewise, of its duration and of the plan's


def _sizes(run: Run) -> dict[str, float]:
    model = run.model
    return dict(zip([*model.path.names, *model.overall.names], np.concatenate(own_sizes(run)).tolist()))


def forgiving(run: Run, allowed: float) -> Equations:
    """The run's equations, with each limit moved out to where the run has it, if that is no further than `allowed`.

    A plan meets its limits only within the tolerance, which must not leave the next one without any feasible policy.
    """
    equations, sizes = run.model.equations, _sizes(run)
    constraints = dict(equations.constraints)
    for name, excess in violations(run, own_sizes(run)):
        if -_ROOM < excess <= allowed and (c := constraints[name]).relation != "==":
            constraints[name] = _moved(c, number((excess + _ROOM) * sizes[name]))
    return replace(equations, constraints=constraints)


def _moved(constraint: Constraint, excess: Node) -> Constraint:
    sign = "+" if constraint.relation == ">=" else "-"
    return constraint._replace(quantity=Node("chain", (constraint.quantity, excess), (sign,)))


def softened(equations: Equations, run: Run) -> Iterator[Equations]:
    """With a high price in place of ever more constraints: the caps, then all others on states, then the budgets."""
    of_states = dependents(equations.states, equations.definitions)
    on_states = [
        name for name, c in equations.constraints.items() if of_states & {*names_in(c.quantity), *names_in(c.bound)}
    ]
    caps = [name for name in on_states if equations.constraints[name].at_every_instant]
    cost = max(abs(each.objective) for each in (run, *constant_runs(run.model)) if np.isfinite(each.objective))
    for names in dict.fromkeys(map(tuple, (caps, on_states, equations.constraints))):
        if names:
            yield _priced(_in_steps(equations), names, run, _PENALTY * (cost or 1.0))


def _in_steps(equations: Equations) -> Equations:
    """Under such a price a control jumps, which steps follow far sooner than a curve does."""
    priced = {names_in(part)[0] for part in parts_of(expressions_of(equations), "change")}
    hold = number(to_number(equations.horizon[1], equations.values) / _STEPS)
    controls = {
        name: control if control.hold or control.rise or control.fall or name in priced else control._replace(hold=hold)
        for name, control in equations.controls.items()
    }
    return replace(equations, controls=controls)


def _priced(equations: Equations, names: tuple[str, ...], run: Run, price: float) -> Equations:
    """The price is on the mean excess over time for a cap, so that the plan gets back under it soon."""
    controls, constraints, penalties = dict(equations.controls), dict(equations.constraints), []
    sizes, excesses = _sizes(run), dict(violations(run, own_sizes(run)))
    for name in names:
        c = constraints.pop(name)
        sides = {"<=": [(c.quantity, c.bound)], ">=": [(c.bound, c.quantity)]}
        for place, pair in enumerate(sides.get(c.relation, sides["<="] + sides[">="])):
            excess = Node("chain", (*pair, number(sizes[name])), ("-", "/"))
            if c.at_every_instant:
                total = Node("integral", (Node("max", (excess, number(0))),))
                penalties.append(Node("chain", (total, number(run.policy.end)), ("/",)))
            else:
                slack, most = f"excess {place} of {name}", number(2 * max(excesses[name], 0) + 1)
                controls[slack] = Control(number(0), most, number(0), equations.horizon[1], None, None, "")
                penalties.append(Node("final", (reference(slack),)))
                over = Node("chain", (excess, penalties[-1], number(1)), ("-", "+"))
                constraints[slack] = Constraint(over, "<=", number(1), False, c.text)
    weight = number(-price if equations.maximize else price)
    terms = {f"penalty {place} ": Node("chain", (weight, each), ("*",)) for place, each in enumerate(penalties)}
    return replace(equations, controls=controls, constraints=constraints, terms=equations.terms | terms)


def widened(equations: Equations, run: Run) -> Equations:
    """With each limit that the run breaks moved out just beyond it: a cap only for as long as it is broken."""
    model, constraints, sizes = run.model, dict(equations.constraints), _sizes(run)
    for name, excess in zip(model.overall.names, run.outcome.excess):
        if excess > 0 or constraints[name].relation == "==":
            constraints[name] = _moved(constraints[name], number((1 + _MARGIN) * excess))
    for place, name in enumerate(model.path.names):
        times, _, values = run.heights(place)
        if values.max() > 0 and constraints[name].relation != "==":
            first, last = np.sort(times[values > _MARGIN * values.max()])[[0, -1]]
            spare = _TIME_MARGINS[0] * (last - first) + _TIME_MARGINS[1] * run.policy.end
            tests = tuple(
                Node(op, (reference("t"), number(at))) for op, at in ((">", first - spare), ("<", last + spare))
            )
            height = number((1 + _MARGIN) * values.max() + _ROOM * sizes[name])
            constraints[name] = _moved(constraints[name], Node("if", (Node("and", tests), height, number(0))))
    return replace(equations, constraints=constraints)

"""The constraints of one plan: which of them it can see, and what becomes of those that it cannot meet."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epicontrol._control.preparation.efforts import at_effort
from epicontrol._errors import ModelError
from epicontrol._model.model import Model
from epicontrol._problem.equations import Constraint, Control, Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import Node, names_in, number, reference, walk
from epicontrol._problem.rewriting import dependents
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import ROUGH, Run
from epicontrol._simulation.violations import own_sizes, violations

_EFFORTS = (0.0, 0.3, 1.0)  # of the constant policies that show how a problem behaves
_NOISE = 1e-5  # of a quantity's range: a rough run may turn back by this much through its own error
_ROOM = 1e-8  # of a constraint's size: what an interior-point method is left where the past has used up all
_PENALTY = 1e3  # times the cost, for a violation as large as its bound: far above any shadow price


def constant_runs(model: Model) -> list[Run]:
    integrator, runs = Integrator(model), []
    for effort in _EFFORTS:
        with suppress(ModelError):
            runs.append(
                Run(integrator, Policy.constant(model, at_effort(model, effort), model.schedule.horizon), ROUGH)
            )
    return runs


def lasting_sides(model: Model) -> dict[str, str]:
    """The relation that must hold all along, for each overall constraint that time cannot mend, as with a budget."""
    if not model.overall.names:
        return {}
    grows, shrinks = np.ones((2, len(model.overall.names)), bool)
    for run in constant_runs(model):
        parts = run.values[:, len(model.states) :], run.sampled.finals, np.maximum.accumulate(run.sampled.peaks)
        constants = run.samples.constants[-1]
        course = (
            np.array([model.outcome(totals, constants).excess for totals in np.hstack(parts)[1:]]) * model.overall.sign
        )
        noise = _NOISE * np.ptp(course, axis=0)
        grows &= (np.maximum.accumulate(course) - course <= noise).all(axis=0)
        shrinks &= (course - np.minimum.accumulate(course) <= noise).all(axis=0)
    return {
        name: side
        for name, *trends in zip(model.overall.names, grows, shrinks)
        for side, is_lasting in zip((">=", "<="), trends[::-1])
        if is_lasting and model.equations.constraints[name].relation in (side, "==")
    }


def in_sight(whole: Equations, end: float, lasting: dict[str, str]) -> Equations:
    """With the constraints that apply to a plan which ends at this time."""
    horizon, kept = to_number(whole.horizon[1], whole.values), {}
    for name, c in whole.constraints.items():
        times = [
            to_number(part.args[1], whole.values) if part.op == "final" and len(part.args) > 1 else horizon
            for side in (c.quantity, c.bound)
            for part in walk(side)
            if part.op in ("integral", "final", "peak")
        ]
        if max(times, default=0) <= end:
            kept[name] = c
        elif name in lasting:
            kept[name] = c._replace(relation=lasting[name])
    return replace(whole, constraints=kept)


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
            shift = number((excess + _ROOM) * sizes[name])
            constraints[name] = c._replace(
                quantity=Node("chain", (c.quantity, shift), ("-" if c.relation == "<=" else "+",))
            )
    return replace(equations, constraints=constraints)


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
            yield _priced(equations, names, run, _PENALTY * (cost or 1.0))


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

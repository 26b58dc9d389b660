"""The optimality system in the words and the order of a paper."""

from collections.abc import Iterator, Mapping

import sympy as sp

from epicontrol._problem.labels import label_of
from epicontrol._symbolic.indexed import at, change, indices_of, integral, mean, name_of
from epicontrol._symbolic.pontryagin.conditions import Conditions
from epicontrol._symbolic.pontryagin.laws import Law, Shape
from epicontrol._symbolic.printing.passage import Block, Display, Line, Passage, Sentence
from epicontrol._symbolic.printing.style import COST, HAMILTONIAN, Style, optimal, slope_in
from epicontrol._symbolic.translation import Translator, relation

ZERO = sp.S.Zero


def section(conditions: Conditions, laws: list[Law]) -> Passage:
    blocks = [*_problem(conditions), *_hamiltonian(conditions), *_costates(conditions), *_multipliers(conditions)]
    blocks += [block for law in laws for block in _law(law, conditions)]
    multipliers = [name_of(each) for each in (*conditions.costates.values(), *conditions.multipliers.values())]
    return Passage("Optimality system", blocks, Style(conditions.statement.equations, multipliers, conditions.end))


def _lines(entries: Mapping[sp.Expr, sp.Expr], left: Mapping[sp.Expr, sp.Expr]) -> Display:
    return Display([Line(left[head], "=", value, indices_of(head)) for head, value in entries.items()])


def _problem(conditions: Conditions) -> Iterator[Block]:
    statement = conditions.statement
    yield Sentence("The problem is to ", "minimise" if statement.sense > 0 else "maximise")
    yield Display([Line(COST, "=", _with_one_integral(statement.objective))])
    yield Sentence("where the states start from given values and follow")
    yield _lines(conditions.dynamics, {state: change(state) for state in statement.states})
    if definitions := _used_definitions(conditions):
        yield Sentence("with")
        yield _lines(definitions, {head: head for head in definitions})
    bounds = [line for head, settings in statement.controls.items() if (line := _bounds(head, settings))]
    if lines := bounds + [_constraint(each.relation, each.indices) for each in statement.constraints]:
        yield Sentence("subject to")
        yield Display(lines)


def _with_one_integral(objective: sp.Expr) -> sp.Expr:
    integrals = [term for term in sp.Add.make_args(objective) if isinstance(term, integral)]
    merged = integral(sp.Add(*(term.args[0] for term in integrals))) if integrals else ZERO
    return objective - sp.Add(*integrals) + merged


def _bounds(control: sp.Expr, settings: Mapping[str, sp.Expr]) -> Line | None:
    low, high, indices = settings.get("min"), settings.get("max"), indices_of(control)
    if low is None:
        return None if high is None else Line(control, "<=", high, indices)
    return Line(low, "<=", control if high is None else relation("<=", control, high), indices)


def _constraint(stated: sp.Basic, indices: tuple[sp.Symbol, ...]) -> Line:
    return Line(stated.lhs, stated.rel_op.replace("==", "="), stated.rhs, indices)


def _used_definitions(conditions: Conditions) -> dict[sp.Expr, sp.Expr]:
    statement, found = conditions.statement, dict[sp.Expr, sp.Expr]()
    used = statement.objective.free_symbols.union(
        *(move.flux.free_symbols for move in statement.moves),
        *(each.relation.free_symbols for each in statement.constraints),
    )
    for name, (head, body) in reversed(statement.definitions.items()):
        if sp.Symbol(name) in used:
            found[head], used = body, used | body.free_symbols
    return dict(reversed(found.items()))


def _hamiltonian(conditions: Conditions) -> Iterator[Block]:
    multipliers = " and a multiplier for each constraint" * bool(conditions.multipliers)
    yield Sentence(f"With a costate for each state{multipliers}, the Hamiltonian is", starts_paragraph=True)
    yield Display([Line(HAMILTONIAN, "=", conditions.hamiltonian)])


def _costates(conditions: Conditions) -> Iterator[Block]:
    costates, end = conditions.costates, conditions.end
    yield Sentence("By Pontryagin's principle, the costates of an optimal solution satisfy the adjoint equations")
    yield _lines(conditions.adjoints, {state: change(costate) for state, costate in costates.items()})
    if any(each.has(sp.Heaviside, sp.sign) for each in conditions.adjoints.values()):
        yield Sentence("While the run stays on a corner, a step function takes a value between those on its two sides.")
    priced = {state: value for state, value in conditions.transversality.items() if value != 0}
    if priced:
        yield Sentence("The transversality conditions, with all values taken at ", end, ", are")
        yield _lines(priced, {state: at(costate, end) for state, costate in costates.items()})
    if len(priced) < len(costates):
        yield Sentence(
            "The other" if priced else "By the transversality conditions, all", " costates are zero at ", end, "."
        )
    for time, jumps in conditions.jumps.items():
        yield Sentence("At the time ", time, " these costates jump. The value just before exceeds that just after by")
        yield Display([Line(costates[state], ":", jump, indices_of(state)) for state, jump in jumps.items()])
    yield from _end(conditions)


def _end(conditions: Conditions) -> Iterator[Block]:
    equations, end = conditions.statement.equations, conditions.end
    low, high = (Translator(equations).expression(node, {}, 0) for node in equations.horizon)
    if conditions.free_end is None:
        yield Sentence("The end is fixed at ", relation("==", end, high), ".")
    else:
        yield Sentence("The end is free. If it lies strictly between ", low, " and ", high, ", then at that time")
        yield Display([Line(HAMILTONIAN, "=", -conditions.free_end)])


def _multipliers(conditions: Conditions) -> Iterator[Block]:
    for place, (constraint, multiplier) in enumerate(conditions.multipliers.items()):
        kind = "a function of time" if constraint.at_every_instant else "a constant"
        if constraint.is_equality:
            rule = [", of either sign."]
        else:
            slack = relation("<" if constraint.relation.rel_op == "<=" else ">", *constraint.relation.args)
            rule = [", never negative, and zero if ", slack, "."]
        yield Sentence("The multiplier ", multiplier, " is ", kind, *rule, starts_paragraph=not place)
        if multiplier in conditions.peaks:
            yield Sentence("Its integral over the run is ", conditions.peaks[multiplier], ".")
    if any(each.at_every_instant and _may_have_impulses(each.relation, conditions) for each in conditions.multipliers):
        yield Sentence(
            "Where a constraint that no control can act on at once starts or stops binding, or binds at the end, its "
            "multiplier may hold an impulse. The costates then jump as the adjoint equations say."
        )


def _may_have_impulses(stated: sp.Basic, conditions: Conditions) -> bool:
    free = [
        head for head, settings in conditions.statement.controls.items() if not {"hold", "start", "stop"} & {*settings}
    ]
    return not stated.has(*(sp.Symbol(name_of(head)) for head in free))


def _law(law: Law, conditions: Conditions) -> Iterator[Block]:
    control, indices = law.control, indices_of(law.control)
    label, pointwise = label_of(conditions.statement.equations, name_of(control)), conditions.slopes[control]
    slope, best = slope_in(control), "least" if law.sense > 0 else "greatest"
    yield Sentence(
        "The slope of the Hamiltonian in the control ",
        control,
        f" ({label})" * bool(label),
        " is",
        starts_paragraph=True,
    )
    yield Display([Line(slope, "=", pointwise, indices)])
    if "hold" in law.settings:
        yield Sentence(
            "This control is constant over periods of length ", law.settings["hold"], ", so what counts is the mean ",
            "of its slope over each period, written ", mean(slope), ".",
        )  # fmt: skip
        slope = mean(slope)
    if law.shape is Shape.LINEAR:
        yield from _bang_bang(law, slope)
    elif law.shape is Shape.CONCAVE:
        yield _better_bound(law, "No value between its bounds is optimal, so", best)
    elif law.stationary is None:
        yield from _without_law(law, slope, best)
    else:
        yield from _closed_form(law, best)
    yield from _window(law)


def _bang_bang(law: Law, slope: sp.Expr) -> Iterator[Block]:
    if branches := law.bounds_by_sign(slope):
        yield Sentence("It enters linearly, and its slope is the switching function:")
        yield Display(
            [Line(optimal(law.control), "=", sp.Piecewise(*branches, evaluate=False), indices_of(law.control))]
        )
    yield Sentence(
        "Otherwise " if branches else "It enters linearly and has no bounds, so ",
        relation("==", slope, ZERO),
        ". If that lasts, the arc is singular or follows a constraint, and this condition alone does not settle it.",
    )


def _without_law(law: Law, slope: sp.Expr, best: str) -> Iterator[Block]:
    corners = " and away from corners" * (law.shape is Shape.CORNERED)
    yield Sentence(
        "No law in closed form was found. Between its bounds", corners, ", ", relation("==", slope, ZERO), "."
    )
    if "hold" not in law.settings:
        candidates = "those values, the bounds and the corners" if corners else "those values and the bounds"
        yield Sentence(f"Of {candidates}, the optimal one makes the Hamiltonian {best}.")


def _closed_form(law: Law, best: str) -> Iterator[Block]:
    bounds = ", within the bounds," * bool({"min", "max"} & {*law.settings})
    slope = "that mean" if "hold" in law.settings else "it"
    if law.shape is Shape.QUADRATIC:
        is_convex = relation(">" if law.sense > 0 else "<", law.curvature, ZERO)
        yield Sentence("Where ", is_convex, f", setting the slope to zero{bounds} gives")
    else:
        yield Sentence(f"Setting {slope} to zero{bounds} gives", " the implicit law" * (law.shape is Shape.IMPLICIT))
    yield Display([Line(optimal(law.control), "=", law.clipped(law.stationary), indices_of(law.control))])
    if law.shape is Shape.QUADRATIC:
        yield _better_bound(law, "Elsewhere", best)


def _better_bound(law: Law, start: str, best: str) -> Sentence:
    low, high = law.settings["min"], law.settings["max"]
    return Sentence(f"{start} it is whichever of ", low, " and ", high, f" makes the Hamiltonian {best}.")


def _window(law: Law) -> Iterator[Block]:
    times = [
        [word, law.settings[end]]
        for word, end in (("before the time ", "start"), ("from the time ", "stop"))
        if end in law.settings
    ]
    if times:
        when = times[0] + ([" and ", *times[1]] if times[1:] else [])
        yield Sentence("The control is off, at ", law.settings["off"], ", ", *when, ".")

"""Controls with `rise`, `fall` or a price on `change(u)`, rewritten so that the optimiser needs to know of none.

A held control stays one, and two states remember its last two values. Any other becomes a state of the same name, and
its rate of change is the control.
"""

from dataclasses import replace
from typing import Any

from epicontrol._problem.equations import Constraint, Control, Equations, Event, Role
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.parser import Node, names_in, number, reference
from epicontrol._problem.rewriting import expressions_of, mapped, parts_of

_ZERO, _TIME = number(0), reference("t")


def rate_name(name: str) -> str:
    return f"change of {name}"  # no name in a file has a space


def first_name(name: str) -> str:
    return f"first value of {name}"


def with_rates(equations: Equations) -> Equations:
    """The same problem, with no limit or price on the change of a control that the optimiser cannot take."""
    priced = {names_in(part)[0] for part in parts_of(expressions_of(equations), "change")}
    changes = {}
    for name, control in equations.controls.items():
        if name in priced or control.rise or control.fall:
            if control.hold:
                equations, changes[name] = _with_memory(equations, name)
            else:
                equations, changes[name] = _as_state(equations, name, name in priced), reference(rate_name(name))

    def written_out(node: Node) -> Node:
        if node.op == "change":
            return changes[names_in(node)[0]]
        return node._replace(args=tuple(map(written_out, node.args)))

    return mapped(equations, written_out) if priced else equations


def _with_memory(equations: Equations, name: str) -> tuple[Equations, Node]:
    """The equations, and change(u) in them."""
    control, previous, present = equations.controls[name], f"previous {name}", f"present {name}"
    assert control.hold
    start = _start(equations, control)
    second = Node("chain", (start, control.hold), ("+",))
    events = {
        f"first period of {name}": Event(
            {previous: control.initial or reference(name), present: reference(name)}, (start,)
        ),
        f"next period of {name}": Event(
            {previous: reference(present), present: reference(name)}, (), control.hold, None, second, control.stop
        ),
    }
    step = Node("chain", (reference(name), reference(previous)), ("-",))
    limited = control.start if control.initial else second
    constraints = {
        f"{key} of {name}": _limit(control, side, Node("chain", (limit, control.hold), ("*",)), limited)
        for key, side, limit in (("rise", step, control.rise), ("fall", Node("neg", (step,)), control.fall))
        if limit
    }
    rewritten = _extended(equations, states=dict.fromkeys([previous, present], control.off), constraints=constraints)
    change = _between(control.start, control.stop, Node("chain", (step, control.hold), ("/",)), _ZERO)
    return replace(rewritten, events=events | equations.events), change


def _as_state(equations: Equations, name: str, is_priced: bool) -> Equations:
    control = equations.controls[name]
    # It may jump from `initial` in a direction that has neither a limit nor a price.
    low = control.initial if control.initial and (control.fall or is_priced) else control.min
    high = control.initial if control.initial and (control.rise or is_priced) else control.max
    rate = Control(
        control.fall and Node("neg", (control.fall,)), control.rise, _ZERO, None, control.start, control.stop, ""
    )
    controls = {rate_name(name): rate._replace(room=_room(equations, control, low, high))}
    if control.initial and low == high:
        first = control.initial
    else:
        first, off = reference(first_name(name)), control.initial or control.off
        controls[first_name(name)] = Control(low, high, off, equations.horizon[1], None, None, "")
    events = {f"start of {name}": Event({name: first}, (_start(equations, control),))}
    events |= {f"stop of {name}": Event({name: control.off}, (control.stop,))} if control.stop else {}
    rewritten = _extended(
        equations,
        states={name: control.off},
        history={name: equations.history.get(name, control.off)},
        derivatives={name: reference(rate_name(name))},
        constraints=_bounds(name, control),
    )
    others = {other: each for other, each in equations.controls.items() if other != name}
    return replace(rewritten, controls=others | controls, events=events | equations.events)


def _room(equations: Equations, control: Control, low: Node | None, high: Node | None) -> tuple[float, float]:
    """For the initial guesses: what is left to the rate, where the first value lies between `low` and `high`."""

    def way(bound: Node | None, first: Node | None, sign: float) -> float:
        if first is None:
            return 0.0
        start = to_number(first, equations.values)
        return to_number(bound, equations.values) - start if bound else sign * (abs(start) or 1.0)

    return way(control.min, low, -1), way(control.max, high, 1)


def _bounds(name: str, control: Control) -> dict[str, Constraint]:
    """A control that moves one way passes a bound at its end, if at all. More rows would have no unique multipliers."""
    found = {}
    for key, bound, toward, away in (
        ("min", control.min, control.fall, control.rise),
        ("max", control.max, control.rise, control.fall),
    ):
        if not bound or toward == _ZERO:
            continue
        is_at_end = away == _ZERO and not control.stop
        value = Node("final", (reference(name),)) if is_at_end else reference(name)
        excess = Node("chain", (bound, value) if key == "min" else (value, bound), ("-",))
        found[f"{key} of {name}"] = (
            Constraint(excess, "<=", _ZERO, False, "", Role.LIMIT)
            if is_at_end
            else _limit(control, excess, _ZERO, control.start)
        )
    return found


def _extended(equations: Equations, **entries: Any) -> Equations:
    return replace(equations, **{key: getattr(equations, key) | more for key, more in entries.items()})


def _start(equations: Equations, control: Control) -> Node:
    return control.start if control.start and to_number(control.start, equations.values) >= 0 else _ZERO


def _between(start: Node | None, stop: Node | None, inside: Node, outside: Node) -> Node:
    tests = tuple(Node(op, (_TIME, edge)) for op, edge in ((">=", start), ("<", stop)) if edge)
    return Node("if", (Node("and", tests), inside, outside)) if tests else inside


def _limit(control: Control, quantity: Node, bound: Node, start: Node | None) -> Constraint:
    """Where it does not apply it is met with room to spare, which an interior-point method needs."""
    spare = Node("chain", (control.min, control.max), ("-",)) if control.min and control.max else number(-1)
    return Constraint(_between(start, control.stop, quantity, spare), "<=", bound, True, "", Role.LIMIT)

"""Names with a time in brackets: `I(t)`, the delay `I(t - tau)`, and the value `I(30)` at one time."""

from collections.abc import Callable, Container, Mapping

from epicontrol._errors import ProblemError
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.notation import product_hint
from epicontrol._problem.parser import Node, names_in, number, reference, walk

_TIME = reference("t")


def with_times(
    node: Node, parameters: Mapping[str, float], initial: Mapping[str, Node], controls: Container[str]
) -> Node:
    """Each "call" becomes the name itself, a "delay" by a lag, a "final" at a time, or a state's initial value."""

    def rewritten(node: Node) -> Node:
        node = node._replace(args=tuple(map(rewritten, node.args)))
        if node.op == "change" and not (node.args[0].op == "name" and node.args[0].value[0] in controls):
            raise ProblemError("change() takes the name of a control")
        return _timed(node.args[0], node.args[1], parameters, initial) if node.op == "call" else node

    return rewritten(node) if any(part.op in ("call", "change") for part in walk(node)) else node


def with_initial_names(node: Node, is_state: Callable[[str], bool]) -> Node:
    """For a constant. No name takes a time there, but among initial values `S(0)` is `S`."""
    if node.op == "call":
        name = names_in(node)[0]
        if node.args[1] != number(0) or not is_state(name):
            raise ProblemError(f"'{name}' takes no time in a constant; {product_hint(name)}")
        return node.args[0]
    return node._replace(args=tuple(with_initial_names(arg, is_state) for arg in node.args)) if node.args else node


def _timed(value: Node, time: Node, parameters: Mapping[str, float], initial: Mapping[str, Node]) -> Node:
    name = names_in(value)[0]
    if name in parameters or name == "t":
        raise ProblemError(f"'{name}' is no function of time; {product_hint(name)}, or leave the brackets out")
    if time == _TIME:
        return value
    if all(used in parameters for used in names_in(time)):
        if time == number(0) and name in initial:
            return initial[name]
        if to_number(time, parameters) < 0:
            raise ProblemError(f"{name}(...) is read before t = 0; {product_hint(name)}")
        return Node("final", (value, time))
    rest = _without_time(time)
    if rest is None or not all(used in parameters for used in names_in(rest)):
        raise ProblemError(
            f"{name}(...) takes t, a time, or t less a constant delay; other delays are not supported. "
            f"Otherwise, {product_hint(name)}"
        )
    if to_number(rest, parameters) > 0:
        raise ProblemError(f"{name}(...) looks into the future; a delay is written {name}(t - tau), with tau >= 0")
    return Node("delay", (value, Node("neg", (rest,))))


def _without_time(node: Node) -> Node | None:
    """What a sum adds to t. None if t is not one of its added terms."""
    if node == _TIME:
        return number(0)
    if node.op == "chain" and node.value[0] in "+-":
        for place, (sign, term) in enumerate(zip(("+", *node.value), node.args)):
            if sign == "+" and (rest := _without_time(term)) is not None:
                return node._replace(args=(*node.args[:place], rest, *node.args[place + 1 :]))
    return None

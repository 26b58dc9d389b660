"""The grammar of expressions.

Python's own parser is not used: it reserves words that modellers need (`lambda`), gives `^` the wrong
precedence, and has no usable limit on depth.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, unknown
from epicontrol._problem.notation import function_hint, hint, product_hint
from epicontrol._text import plain

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs")
TOTALS = ("integral", "final", "peak")
COMPARISONS = ("<=", ">=", "==", "<", ">")
MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}
CALLS = (*FUNCTIONS, "ln", "floor", "ceil", "min", "max", "sum", "change", *TOTALS)
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"""
    r"""|(?P<label>"[^"]*"|'[^']*')|(?P<sign>\*\*|<=|>=|==|[-+*/%^()\[\],<>])|(?P<other>\S))"""
)


class Node(NamedTuple):
    """One operation. `value` holds a number, a name with its indices, the signs of a chain, or a function's alias.

    A "final" may have a time as its second argument, and a "delay" has its lag there.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def number(value: float) -> Node:
    return Node("number", value=float(value))


def reference(name: str, *indices: str) -> Node:
    return Node("name", value=(name, *indices))


def walk(node: Node, skip: tuple[str, ...] = ()) -> Iterator[Node]:
    """Every node of a tree, without looking inside the operations in `skip`."""
    stack = [node]
    while stack:
        node = stack.pop()
        yield node
        if node.op not in skip:
            stack.extend(reversed(node.args))


def names_in(node: Node, skip: tuple[str, ...] = ()) -> list[str]:
    return [part.value[0] for part in walk(node, skip) if part.op == "name"]


def unknown_function(name: str, known: Iterable[str]) -> ProblemError:
    return ProblemError(advice) if (advice := function_hint(name)) else unknown("function", name, known)


def parse(source: str | float) -> Node:
    """The tree of a number or an expression."""
    return _parse(source, "expression") if isinstance(source, str) else number(source)


def parse_relation(source: str) -> Node:
    """The tree of `a <= b`, `a >= b` or `a == b`; for `a <= x <= b`, the "and" of two."""
    return _parse(source, "relation")


def sides_of(relation: Node) -> dict[str, Node]:
    """Each limit of a relation, by what it adds to the constraint's name. The middle of a <= x <= b is on the left."""
    if relation.op != "and":
        return {"": relation}
    first, second = relation.args
    sides = Node(MIRRORED[first.op], first.args[::-1]), second
    return {" (lower)" if side.op == ">=" else " (upper)": side for side in sides}


def parse_condition(source: str) -> Node:
    """The tree of what may follow `if`."""
    return _parse(source, "condition")


@lru_cache(maxsize=4096)
def _parse(source: str, rule: str) -> Node:
    limits.require_at_most(len(source), limits.EXPRESSION_LENGTH, "characters in one expression")
    parser = _Parser(plain(source))
    node: Node = getattr(parser, rule)()
    if parser.next.kind != "end":
        raise parser.error("an operator")
    return node


class _Parser:
    """Recursive descent: one method for each level of precedence, the loosest first."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens = [
            _Token(match.lastgroup or "", match[0].strip(), match.end() - len(match[0].strip()))
            for match in _TOKEN.finditer(source.rstrip())
        ] + [_Token("end", "", len(source))]
        self.at = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def take(self, *texts: str) -> str | None:
        if self.next.text not in texts:
            return None
        self.at += 1
        return self.tokens[self.at - 1].text

    def expect(self, text: str) -> None:
        if not self.take(text):
            raise self.error(f"'{text}'")

    def word(self, wanted: str, *kinds: str) -> _Token:
        if self.next.kind not in kinds:
            raise self.error(wanted)
        self.at += 1
        return self.tokens[self.at - 1]

    def error(self, wanted: str) -> ProblemError:
        found = f"'{self.next.text[:30]}'" if self.next.text else "the end"
        excerpt = self.source[max(self.next.position - 40, 0) : self.next.position + 40]
        message = f'expected {wanted} but found {found} at character {self.next.position + 1} of "{excerpt}"'
        starts_factor = self.next.kind in ("name", "number") or self.next.text == "("
        advice = hint(self.source, self.next.text, starts_factor and wanted in ("an operator", "')'"))
        return ProblemError(f"{message}; {advice}" if advice else message)

    def deeper(self) -> None:
        self.depth += 1
        limits.require_at_most(self.depth, limits.EXPRESSION_DEPTH, "levels of nesting")

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.deeper()
        node = rule()
        self.depth -= 1
        return node

    def relation(self) -> Node:
        left = self.expression()
        op = self.take("<=", ">=", "==")
        if not op:
            raise self.error("<=, >= or ==")
        right = self.expression()
        if self.next.text not in COMPARISONS:
            return Node(op, (left, right))
        if op != "==" and self.take(op):
            both = Node("and", (Node(op, (left, right)), Node(op, (right, self.expression()))))
            if self.next.text not in COMPARISONS:
                return both
        raise ProblemError("a constraint is one relation, or a <= x <= b; write two constraints")

    def expression(self) -> Node:
        value = self.addition()
        if not self.take("if"):
            return value
        condition = self.condition()
        self.expect("else")
        return Node("if", (condition, value, self.nested(self.expression)))

    def condition(self) -> Node:
        return self.joined("or", lambda: self.joined("and", self.comparison))

    def joined(self, word: str, rule: Callable[[], Node]) -> Node:
        parts = [rule()]
        while self.take(word):
            parts.append(rule())
        return parts[0] if len(parts) == 1 else Node(word, tuple(parts))

    def comparison(self) -> Node:
        if self.brackets_hold_condition():
            self.expect("(")
            node = self.nested(self.condition)
            self.expect(")")
            return node
        left, parts = self.addition(), []
        while op := self.take(*COMPARISONS):
            right = self.addition()
            parts.append(Node(op, (left, right)))
            left = right
        if not parts:
            raise self.error("a comparison such as t < 30")
        return parts[0] if len(parts) == 1 else Node("and", tuple(parts))

    def brackets_hold_condition(self) -> bool:
        """Tell `(t < 30) and ...` from `(t - 5) < 30` by what follows the closing bracket."""
        depth = 0
        for at in range(self.at, len(self.tokens) - 1):
            depth += (self.tokens[at].text == "(") - (self.tokens[at].text == ")")
            if depth <= 0:
                return at > self.at and self.tokens[at + 1].text in ("and", "or", "else", ")", "")
        return False

    def addition(self) -> Node:
        return self.chain(("+", "-"), self.product)

    def product(self) -> Node:
        node, depth = self.chain(("*", "/"), self.signed), self.depth
        while self.take("%"):
            self.deeper()
            node = self.chain(("*", "/"), self.signed, Node("%", (node, self.signed())))
        self.depth = depth
        return node

    def chain(self, signs: tuple[str, str], rule: Callable[[], Node], first: Node | None = None) -> Node:
        # One flat node, so that a long sum is not a deep tree.
        args, ops = [first or rule()], []
        while op := self.take(*signs):
            ops.append(op)
            args.append(rule())
        return Node("chain", tuple(args), tuple(ops)) if ops else args[0]

    def signed(self) -> Node:
        if sign := self.take("-", "+"):
            operand = self.nested(self.signed)
            return Node("neg", (operand,)) if sign == "-" else operand
        base = self.atom()
        return Node("^", (base, self.nested(self.signed))) if self.take("^", "**") else base

    def atom(self) -> Node:
        if self.take("("):
            node = self.nested(self.expression)
            self.expect(")")
            return node
        token = self.word("a number, a name or '('", "number", "name")
        if token.kind == "number":
            return number(float(token.text))
        if token.text in CALLS and self.take("("):
            return self.nested(lambda: self.call(token.text))
        name = reference(token.text, *(self.indices() if self.take("[") else ()))
        return self.nested(lambda: self.with_time(name)) if self.next.text == "(" else name

    def with_time(self, name: Node) -> Node:
        """`I(t - 3)`. After a space, the bracket is far more likely a factor."""
        before, word = self.tokens[self.at - 1], name.value[0]
        if self.next.position > before.position + len(before.text) and self.tokens[self.at + 1].text != "t":
            raise ProblemError(f"'{word} (' lacks an operator; {product_hint(word)}")
        self.expect("(")
        time = None if self.next.kind == "label" else self.expression()
        if time is None or self.next.text == ",":
            raise unknown_function(word, CALLS)
        self.expect(")")
        return Node("call", (name, time))

    def indices(self) -> list[str]:
        indices: list[str] = []
        while not indices or self.take(","):
            token = self.word('a group, an index or a "label"', "name", "label", "number")
            indices.append(f'"{token.text[1:-1]}"' if token.kind == "label" else token.text)
        if not self.take("]"):
            raise self.error(
                "']' (put a label such as \"0-4\" in quotes; group with round brackets, as in a * (1 - u))"
            )
        return indices

    def call(self, function: str) -> Node:
        args = [self.expression()]
        if function == "sum":
            return self.summation(args[0])
        while self.take(","):
            args.append(self.expression())
        self.expect(")")
        if (len(args) > 1) != (function in ("min", "max")):
            wanted = "two or more arguments" if function in ("min", "max") else "one argument"
            raise ProblemError(f"{function}() takes {wanted}")
        return Node("log", tuple(args), "ln") if function == "ln" else Node(function, tuple(args))

    def summation(self, body: Node) -> Node:
        loops: list[tuple[str, str]] = []
        while not loops or self.next.text == "for":
            self.expect("for")
            index = self.word("an index", "name").text
            self.expect("in")
            loops.append((index, self.word("a group", "name").text))
        self.expect(")")
        return Node("sum", (body,), tuple(loops))

"""Expressions as MathML, which browsers draw without scripts or fonts from elsewhere."""

import unicodedata
from collections.abc import Mapping
from html import escape
from itertools import pairwise
from typing import Any

from markupsafe import Markup

from epicontrol._problem.parser import Node, parse, parse_condition, parse_relation

_SIGNS = {"-": "−", "*": "·", "<=": "≤", ">=": "≥", "==": "=", "<": "&lt;", ">": "&gt;"}
_RELATIONS = ("<=", ">=", "==", "<", ">")
_D = "<mtext>d</mtext>"
_FENCES = {"floor": "⌊⌋", "ceil": "⌈⌉"}
_MOST_ITEMS = 12  # of a list; the problem file at the foot of the page has them all


def formula(source: Any) -> Markup:
    """An expression, or a grouped entry's list or table of them."""
    return _displayed(_value(source))


def relation(source: str) -> Markup:
    return _displayed(_tree(parse_relation(source)))


def condition(source: str) -> Markup:
    return _displayed(_tree(parse_condition(source)))


def _displayed(content: str) -> Markup:
    return Markup(f'<math displaystyle="true">{content}</math>')


def _value(source: Any) -> str:
    if isinstance(source, Mapping):
        items = [f"<mtext>{escape(label)}:&nbsp;</mtext>{_value(item)}" for label, item in source.items()]
    elif isinstance(source, list | tuple):
        items = list(map(_value, source))
    else:
        return _tree(parse(source))
    return "<mo>,</mo>".join(items[:_MOST_ITEMS] + ["<mo>…</mo>"] * (len(items) > _MOST_ITEMS))


def symbol(key: str) -> Markup:
    """The left side of an entry, such as `S[age]`."""
    name, _, indices = key.rstrip("]").partition("[")
    return Markup(f"<math>{_name(name.strip(), [index.strip() for index in indices.split(',') if index])}</math>")


def _greek(word: str) -> str:
    try:
        case = "CAPITAL" if word.istitle() else "SMALL"
        return unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    except KeyError:
        return word


def _name(name: str, indices: list[str]) -> str:
    stem, _, subscript = name.partition("_")
    if not stem or len(_greek(stem)) > 1:
        stem, subscript = name, ""
    lowered = ",".join(filter(None, [subscript, *(index.strip('"') for index in indices)]))
    letter = f"<mi>{escape(_greek(stem))}</mi>"
    return f"<msub>{letter}<mtext>{escape(lowered)}</mtext></msub>" if lowered else letter


def _sign(op: str) -> str:
    return f"<mo>{_SIGNS.get(op, op)}</mo>"


def _word(text: str) -> str:
    return f"<mtext>&nbsp;{text}&nbsp;</mtext>"


def _bracketed(inner: str, fences: str = "()") -> str:
    return f"<mrow><mo>{fences[0]}</mo>{inner}<mo>{fences[1]}</mo></mrow>"


def _factor(node: Node) -> str:
    is_loose = node.op in ("if", "neg", "sum", "%") or node.op == "chain" and node.value[0] in "+-"
    return _bracketed(_tree(node)) if is_loose else _tree(node)


def _tree(node: Node) -> str:
    return f"<mrow>{_content(node)}</mrow>"


def _content(node: Node) -> str:
    op, args = node.op, node.args
    if op == "number":
        return f"<mn>{node.value:.10g}</mn>"
    if op == "name":
        return _name(node.value[0], list(node.value[1:]))
    if op == "chain":
        return _chain(node)
    if op == "^":
        base = _tree(args[0]) if args[0].op in ("name", "number", "call", *_FENCES) else _bracketed(_tree(args[0]))
        return f"<msup>{base}{_tree(args[1])}</msup>"
    if op == "neg":
        return _sign("-") + _factor(args[0])
    if op == "sum":
        loops = ", ".join(f"{index} ∈ {group}" for index, group in node.value)
        return f"<munder><mo>∑</mo><mtext>{escape(loops)}</mtext></munder>{_factor(args[0])}"
    if op == "integral":
        return f"<msubsup><mo>∫</mo><mn>0</mn><mi>T</mi></msubsup>{_factor(args[0])}<mtext>&nbsp;d</mtext><mi>t</mi>"
    if op == "if":
        return _factor(args[1]) + _word("if") + _tree(args[0]) + _word("else") + _tree(args[2])
    if op in _RELATIONS:
        return _sign(op).join(map(_tree, args))
    return _joined(node) if op in ("and", "or") else _applied(node)


def _joined(node: Node) -> str:
    """Relations that share their sides are one chain, as in a ≤ x ≤ b."""
    parts = node.args
    are_relations = node.op == "and" and all(part.op in _RELATIONS for part in parts)
    if are_relations and all(one.args[1] == other.args[0] for one, other in pairwise(parts)):
        return _tree(parts[0].args[0]) + "".join(_sign(part.op) + _tree(part.args[1]) for part in parts)
    return _word(node.op).join(_bracketed(_tree(part)) for part in parts)


def _applied(node: Node) -> str:
    op, args = node.op, node.args
    if op == "call":
        return _tree(args[0]) + _bracketed(_tree(args[1]))
    if op == "change":
        return f"<mfrac><mrow>{_D}{_tree(args[0])}</mrow><mrow>{_D}<mi>t</mi></mrow></mfrac>"
    if op == "%":
        sides = (_bracketed(_tree(arg)) if arg.op == "chain" else _factor(arg) for arg in args)
        return _word("mod").join(sides)
    if op in _FENCES:
        return _bracketed(_tree(args[0]), _FENCES[op])
    return f"<mi>{node.value or op}</mi>" + _bracketed("<mo>,</mo>".join(map(_tree, args)))


def _chain(node: Node) -> str:
    if node.value[0] in "+-":
        return _tree(node.args[0]) + "".join(_sign(op) + _factor(arg) for op, arg in zip(node.value, node.args[1:]))
    above, below = ([arg for op, arg in zip(("*", *node.value), node.args) if op == wanted] for wanted in "*/")
    if not below:
        return _sign("*").join(map(_factor, above))
    sides = (_tree(side[0]) if len(side) == 1 else _sign("*").join(map(_factor, side)) for side in (above, below))
    return "<mfrac>" + "".join(f"<mrow>{side}</mrow>" for side in sides) + "</mfrac>"

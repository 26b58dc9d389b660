"""Expressions as written, in Matplotlib's mathtext. A formula has a space only where a line may break."""

import re

from epicontrol._problem.parser import Node, number
from epicontrol._problem.products import is_sum, products
from epicontrol._problem.typesetting import latex_of, split_name

_JOINTS = {
    "<": "<",
    ">": ">",
    "<=": r"\leq{}",
    ">=": r"\geq{}",
    "==": "=",
    "and": r"\;\mathrm{and}\;",
    "or": r"\;\mathrm{or}\;",
    "%": r"\;\mathrm{mod}\;",
}
_LONGEST_NAME = 40  # letters; half the width of a page
_WORD = (r"\mathrm", r"\mathit", r"\text")
_TIMES = (r"\, ", r"\; ", r"{\cdot} ")  # by how many of two factors are words, which would run together
_NO_GLYPH = re.compile(r"\\(?:mathrm|mathit|text|[,;])|[{}_^ ]")


def symbol(name: str, *indices: str) -> str:
    return latex_of(split_name(_shortened(name)), [*map(_index, indices)])


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…"


def _index(text: str) -> str:
    if len(text) == 1 and text.isascii() and text.isalpha():
        return text
    # Braces keep signs, as in 65+, from being spaced as operators.
    signs = {"-": "\u2010", " ": r"\,", "\\": r"\backslash{}", "^": r"{\wedge}", "~": r"{\sim}"}
    glyphs = (
        c if c.isalnum() else signs.get(c, f"\\{c}" if c in "$%#_{}" else f"{{{c}}}")
        for c in _shortened(text.strip('"'))
    )
    return rf"\mathrm{{{''.join(glyphs)}}}"


def formula(node: Node) -> str:
    args = node.args
    if node.op == "number":
        digits, _, exponent = f"{node.value:.12g}".partition("e")
        return rf"{digits}{{\times}}10^{{{int(exponent)}}}".removeprefix(r"1{\times}") if exponent else digits
    if node.op == "name":
        return symbol(*node.value)
    if is_sum(node):
        rest = (f"{op} {_bracketed(arg, _is_loose(arg) or arg.op == 'neg')}" for op, arg in zip(node.value, args[1:]))
        return _bracketed(args[0], _is_loose(args[0])) + "".join(rest)
    if node.op in ("chain", "neg"):
        return _product(node)
    if node.op == "^":
        base = _bracketed(args[0], args[0].op not in ("name", "number") or "^" in formula(args[0]))
        return f"{base}^{{{formula(args[1]).replace(' ', '')}}}"
    if node.op in _JOINTS:
        is_tight = node.op == "%"
        parts = (_bracketed(arg, arg.op in ("if", "or") or (is_tight and bool(arg.args))) for arg in args)
        return f"{_JOINTS[node.op]} ".join(parts)
    if node.op == "if":
        value = _bracketed(args[1], args[1].op == "if")
        return rf"{value}\;\mathrm{{if}}\; {formula(args[0])}\;\mathrm{{else}}\; {formula(args[2])}"
    if node.op == "sum":
        indices = ",".join(_index(index) for index, _ in node.value)
        return rf"\Sigma_{{{indices}}}\,{_bracketed(args[0], _is_loose(args[0]))}"
    if node.op == "call":
        return f"{formula(args[0])}({formula(args[1])})"
    return rf"\mathrm{{{node.value or node.op}}}({', '.join(map(formula, args))})"


def _is_loose(node: Node) -> bool:
    return is_sum(node) or node.op in ("if", "%")


def _bracketed(node: Node, is_needed: bool) -> str:
    return f"({formula(node)})" if is_needed else formula(node)


def _product(node: Node) -> str:
    """On one line, since a built-up fraction is small: all that multiplies, and then all that divides."""
    ((sign, factors),) = products(node, lambda _: False)
    above = [part for op, part in factors if op == "*" and part != number(1)] or [number(1)]
    below = [part for op, part in factors if op == "/"]
    text = "{-}" * (sign < 0) + _side_by_side(above, is_last=not below)
    if len(below) > 1:
        return f"{text}/({_side_by_side(below, is_last=True)})"
    return f"{text}/{_bracketed(below[0], below[0].op in ('chain', 'neg', 'if', '%', 'sum'))}" if below else text


def _side_by_side(factors: list[Node], is_last: bool) -> str:
    text = ""
    for place, factor in enumerate(factors, start=1):
        is_followed = place < len(factors) or not is_last
        own = _bracketed(factor, _is_loose(factor) or (factor.op == "sum" and is_followed))
        words = own.startswith(_WORD) + text.rpartition(" ")[2].startswith(_WORD)
        text += _TIMES[-1 if own[0].isdigit() else words] * bool(text) + own
    return text


def glyph_count(text: str) -> int:
    return len(re.sub(r"\\[a-zA-Z]+", "x", _NO_GLYPH.sub(" ", text)).replace(" ", ""))


def broken(text: str, glyphs: int) -> list[str]:
    """A formula in lines of about this length."""
    lines = [""]
    for piece in text.split():
        if lines[-1] and glyph_count(lines[-1] + piece) > glyphs:
            lines.append("")
        lines[-1] += piece
    return lines

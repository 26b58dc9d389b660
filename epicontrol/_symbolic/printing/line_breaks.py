"""Breaking a long formula into lines, which LaTeX does not do in a display."""

import re
from typing import NamedTuple

# Widths are in letters. A line of an article at 10 pt holds about 60.
_SCRIPT = 0.72
_OPERATOR, _BRACE = 2.1, 3.5
_WIDTHS = {r"\,": 0.3, r"\sum": 2.8, r"\int": 2.2, r"\min": 3, r"\max": 3.4, r"\ln": 1.7, r"\sqrt": 1.8, ",": 0.7}
_FONTS = (r"\mathrm", r"\mathit", r"\text", r"\mathbf", r"\mathcal", r"\operatorname", r"\left", r"\right", " ")
_TOKEN = re.compile(r" [-+] | \\cdot |, |\\(?:left|right)(?:\\[a-z]+|\\?.)|\\(?:begin|end)\{cases\}|\\[a-zA-Z]+|\\.|.")
_PRODUCTS = (r"\,", r" \cdot ")
_LEAST_FILLED = 0.45  # of a line; a tidier break is not worth a shorter one
_PRODUCT_PENALTY = 1.5  # in levels of brackets: rather break a sum one level down than a product


class _Piece(NamedTuple):
    text: str
    width: float


def width(formula: str) -> float:
    return sum(piece.width for piece in _pieces(_TOKEN.findall(formula)[::-1]))


def broken(formula: str, room: float) -> list[str]:
    """Lines that fit `room` where they can. They break at the outermost sign that leaves them well filled."""
    pieces = _pieces(_TOKEN.findall(formula)[::-1])
    texts, depths, opened, partners = [piece.text for piece in pieces], [], list[int](), []
    for place, text in enumerate(texts):
        if text.startswith(r"\right"):
            partners.append((opened.pop(), place))
        depths.append(len(opened))
        if text.startswith(r"\left"):
            opened.append(place)
    cuts = [0]
    while (cut := _next_cut(pieces, depths, cuts[-1], room)) is not None:
        cuts.append(cut)
    for left, right in partners:  # \left and \right must share a line
        if any(left < cut <= right for cut in cuts):
            texts[left], texts[right] = (
                texts[left].replace(r"\left", r"\Bigl"),
                texts[right].replace(r"\right", r"\Bigr"),
            )
    lines = ["".join(texts[start:stop]).strip() for start, stop in zip(cuts, [*cuts[1:], len(texts)])]
    return [re.sub(r"^(\\,|\\cdot )", r"\\times ", line) for line in lines]


def _next_cut(pieces: list[_Piece], depths: list[int], start: int, room: float) -> int | None:
    filled, choices = 0.0, []
    for place in range(start, len(pieces)):
        text = pieces[place].text
        if filled and (text in (" + ", " - ", *_PRODUCTS) or pieces[place - 1].text == ", "):
            choices.append(
                (
                    filled < _LEAST_FILLED * room and depths[place] > 0,
                    depths[place] + _PRODUCT_PENALTY * (text in _PRODUCTS),
                    -place,
                )
            )
        filled += pieces[place].width
        if filled > room and choices:
            return -min(choices)[-1]
    return None


def _pieces(tokens: list[str], until: str = "") -> list[_Piece]:
    """Takes tokens from the end of the list. Nothing breaks inside a piece."""
    found = []
    while tokens and (token := tokens.pop()) != until:
        found.append(_piece(token, tokens))
    return found


def _piece(token: str, tokens: list[str]) -> _Piece:
    if token == "{":
        inner = _pieces(tokens, "}")
        return _Piece("{" + "".join(piece.text for piece in inner) + "}", sum(piece.width for piece in inner))
    if token == r"\begin{cases}":
        rows = "".join(piece.text for piece in _pieces(tokens, r"\end{cases}"))
        columns = zip(*(row.split("&")[:2] for row in rows.split(r" \\ ")))
        return _Piece(token + rows + r"\end{cases}", _BRACE + sum(max(map(width, cells)) for cells in columns))
    if token in (r"\frac", "_", "^"):
        parts = [_piece(tokens.pop(), tokens) for _ in range(1 + (token == r"\frac"))]
        size = max(part.width for part in parts)
        return _Piece(token + "".join(part.text for part in parts), size + 0.5 if token == r"\frac" else _SCRIPT * size)
    if token in (" + ", " - ", "=", "<", ">"):
        return _Piece(token, _OPERATOR)
    return _Piece(token, 0 if token in _FONTS else _WIDTHS.get(token, 1.25 if token.isupper() else 1))

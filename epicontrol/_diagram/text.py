"""Blocks of words and formulas, measured in points before anything is placed."""

import textwrap
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

SYMBOL_SIZE, FORMULA_SIZE, WORD_SIZE = 13.0, 10.0, 7.0
_SPACE = 3.5  # between the spans of a line
_LEADING = 1.5  # between lines
_HINTING = 1.06  # small letters come out this much wider when they are fitted to pixels
_SINKING = 1.4  # and in Matplotlib 3.9 a formula reaches this many points lower
_MOST_LINES = 8  # of one label


class Span(NamedTuple):
    text: str
    is_formula: bool
    size: float
    is_controlled: bool = False

    @property
    def font(self) -> FontProperties:
        return FontProperties(size=self.size, math_fontfamily="stix")


Line = tuple[Span, ...]


class Block(NamedTuple):
    """Each span comes with the left end of its baseline, from the block's upper left corner."""

    spans: tuple[tuple[Span, float, float], ...]
    width: float
    height: float


def math(text: str, is_controlled: bool = False, size: float = FORMULA_SIZE) -> Span:
    span = Span(f"${text}$", True, size, is_controlled)
    try:
        _extent(span)
    except (ValueError, RecursionError):  # an odd name, or brackets nested too deep for mathtext
        return Span(text, False, WORD_SIZE, is_controlled)
    return span


def words(text: str, is_controlled: bool = False) -> Span:
    return Span(text, False, WORD_SIZE, is_controlled)


def wrapped(text: str, letters: int, is_controlled: bool = False) -> list[Line]:
    """A word is broken only if it is over twice as long as a line."""
    pieces = (piece for word in text.split(" ") for piece in textwrap.wrap(word, 2 * letters, break_on_hyphens=False))
    lines = textwrap.wrap(" ".join(pieces), letters, break_long_words=False, max_lines=_MOST_LINES, placeholder=" …")
    return [(words(line, is_controlled),) for line in lines]


def block(lines: Iterable[Line], is_centred: bool = True) -> Block:
    rows = [(line, *zip(*map(_extent, line))) for line in lines]
    lengths = [sum(widths) + _SPACE * (len(line) - 1) for line, widths, _, _ in rows]
    width, y, spans = max(lengths, default=0.0), 0.0, []
    for (line, widths, ascents, descents), length in zip(rows, lengths):
        x, y = is_centred * (width - length) / 2, y + max(ascents)
        for span, own in zip(line, widths):
            spans.append((span, x, y))
            x += own + _SPACE
        y += max(descents) + _LEADING
    return Block(tuple(spans), width, max(y - _LEADING, 0))


def _extent(span: Span) -> tuple[float, float, float]:
    """Width, ascent and descent. The last two are at least the font's, so that baselines are evenly spaced."""
    width, height, descent = _measured(span.text, span.font, span.is_formula)
    width *= 1 if span.is_formula else _HINTING
    return width, max(height - descent, 0.78 * span.size), max(descent + _SINKING * span.is_formula, 0.24 * span.size)


_measured = lru_cache(maxsize=1024)(text_to_path.get_text_width_height_descent)

"""Sentences and displayed equations, and their layout as text, LaTeX, Markdown and HTML."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from html import escape
from typing import NamedTuple

import sympy as sp

from epicontrol._export import markdown_text
from epicontrol._problem.typesetting import latex_text
from epicontrol._symbolic.printing.latex import Latex
from epicontrol._symbolic.printing.line_breaks import broken, width
from epicontrol._symbolic.printing.mathml import MathML, displayed
from epicontrol._symbolic.printing.plain import Plain
from epicontrol._symbolic.printing.style import Style

_TEXT_WIDTH = 100
_PAGE, _WIDEST_LEFT = 58, 12  # in letters; longer left sides are not aligned
_LATEX_SIGNS = {"<=": r"\le", ">=": r"\ge"}
_HTML_SIGNS = {"<=": "≤", ">=": "≥", "-": "−"}


class Sentence:
    """Of words, which stay text in every format, and expressions."""

    def __init__(self, *parts: str | sp.Basic, starts_paragraph: bool = False) -> None:
        self.parts, self.starts_paragraph = parts, starts_paragraph

    def joined(self, words: Callable[[str], str], formula: Callable[[sp.Basic], str]) -> str:
        return "".join(words(part) if isinstance(part, str) else formula(part) for part in self.parts)


class Line(NamedTuple):
    left: sp.Expr
    sign: str
    right: sp.Expr
    indices: Sequence[sp.Symbol] = ()  # for each of which it holds


class Display(NamedTuple):
    lines: list[Line]


Block = Sentence | Display


class Passage(NamedTuple):
    title: str
    blocks: list[Block]
    style: Style

    def text(self) -> str:
        printer = Plain(self.style)

        def words(run: list[Sentence]) -> str:
            return textwrap.fill(" ".join(each.joined(str, printer.doprint) for each in run), _TEXT_WIDTH)

        return (
            "\n\n".join(self._laid_out(words, lambda lines: "\n".join(_as_text(line, printer) for line in lines)))
            + "\n"
        )

    def latex(self) -> str:
        printer = Latex(self.style)

        def words(run: list[Sentence]) -> str:
            lines = (each.joined(latex_text, printer.inline) for each in run)
            return "\n" * run[0].starts_paragraph + "\n".join(lines)

        body = self._laid_out(words, lambda lines: _aligned(lines, printer, "align*"))
        return "\n".join([f"\\section{{{self.title}}}", "{\\sloppy\\allowdisplaybreaks", *body, "\\par}\n"])

    def markdown(self) -> str:
        printer = Latex(self.style)

        def words(run: list[Sentence]) -> str:
            return " ".join(each.joined(markdown_text, printer.inline) for each in run)

        body = self._laid_out(words, lambda lines: f"$$\n{_aligned(lines, printer, 'aligned')}\n$$")
        return "\n\n".join([f"## {self.title}", *body]) + "\n"

    def html(self) -> str:
        printer = MathML(self.style)

        def words(run: list[Sentence]) -> str:
            return f"<p>{' '.join(each.joined(escape, printer.inline) for each in run)}</p>"

        def table(lines: list[Line]) -> str:
            return f'<table class="equations">{"".join(_as_row(line, printer) for line in lines)}</table>'

        return "\n".join(self._laid_out(words, table))

    def _laid_out(self, words: Callable[[list[Sentence]], str], display: Callable[[list[Line]], str]) -> Iterator[str]:
        """Each display, and each run of sentences."""
        run: list[Sentence] = []
        for block in self.blocks:
            if run and (isinstance(block, Display) or block.starts_paragraph):
                yield words(run)
                run = []
            if isinstance(block, Display):
                yield display(block.lines)
            else:
                run.append(block)
        yield from [words(run)] if run else []


def latex_document(title: str, passage: Passage) -> str:
    heading = f"\\begin{{center}}\\large {latex_text(title)}\\end{{center}}\n" * bool(title)
    preamble = "\\documentclass{article}\n\\usepackage{amsmath}\n\\begin{document}\n"
    return f"{preamble}{heading}{passage.latex()}\\end{{document}}\n"


def _as_text(line: Line, printer: Plain) -> str:
    terms = [f"{sign} {printer.doprint(term)}" for sign, term in _signed_terms(line, printer.style)]
    rows = [f"    {printer.doprint(line.left)} {terms[0]}"]
    for term in terms[1:]:
        if len(rows[-1]) + len(term) >= _TEXT_WIDTH:
            rows.append(" " * 7)
        rows[-1] += f" {term}"
    return "   ".join(["\n".join(rows), *map(printer.membership, line.indices)])


def _signed_terms(line: Line, style: Style) -> list[tuple[str, sp.Expr]]:
    """The terms of the right side, each with the sign before it."""
    first, *others = style.terms(line.right) if line.right.is_Add else [line.right]
    return [(line.sign, first), *(("-", -term) if term.could_extract_minus_sign() else ("+", term) for term in others)]


def _aligned(lines: list[Line], printer: Latex, environment: str) -> str:
    lefts = [printer.doprint(line.left) for line in lines]
    margin = max(map(width, lefts))
    rows = []
    for left, line in zip(lefts, lines):
        right = f"{_LATEX_SIGNS.get(line.sign, line.sign)} {printer.doprint(line.right)}"
        right += r", \quad " * bool(line.indices) + ",\\ ".join(map(printer.membership, line.indices))
        if margin <= _WIDEST_LEFT:
            rows.append(f"{left} &" + " \\\\\n  &\\quad ".join(broken(right, _PAGE - margin - 2)))
        else:
            rows.append("&" + " \\\\\n  &\\quad ".join(broken(f"{left} {right}", _PAGE - 2)))
    return f"\\begin{{{environment}}}\n" + " \\\\\n".join(rows) + f"\n\\end{{{environment}}}"


def _as_row(line: Line, printer: MathML) -> str:
    """A formula for each term, since a browser breaks no line inside one."""
    (sign, first), *others = _signed_terms(line, printer.style)
    parts = [printer.markup(first)]
    parts += [f'<mo form="infix">{_HTML_SIGNS.get(own, own)}</mo>{printer.markup(term)}' for own, term in others]
    parts += [f'<mspace width="1.5em"></mspace>{printer.membership(each)}' for each in line.indices]
    cells = [[printer.markup(line.left)], [f"<mo>{_HTML_SIGNS.get(sign, sign)}</mo>"], parts]
    return f"<tr>{''.join(f'<td>{displayed(*cell)}</td>' for cell in cells)}</tr>\n"

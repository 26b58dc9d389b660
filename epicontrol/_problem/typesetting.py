"""A problem's names as a paper would print them, in LaTeX that Matplotlib's mathtext reads too."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega"
)
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"  # the others look like Latin letters
_LETTERS = {
    word: unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    for case, words in (("SMALL", _SMALL), ("CAPITAL", _CAPITAL))
    for word in words.split()
}
_COMMANDS = {key: f"\\{word}" for word, letter in _LETTERS.items() for key in (word, letter)}
_LONGEST_SYMBOL = 2  # letters; a longer name is a word
_SIGN_NAMES = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
_SPECIAL = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{letter: f"\\ensuremath{{\\{word}}}" for word, letter in _LETTERS.items()},
    **{sign: f"\\text{word}{{}}" for sign, word in _SIGN_NAMES.items()},
    "≤": r"\ensuremath{\le}",
    "≥": r"\ensuremath{\ge}",
    "−": "-",
}


class Name(NamedTuple):
    stem: str
    subscripts: list["Name"]
    is_verbatim: bool = False  # whether the stem is text, such as a group's label


def split_name(name: str) -> Name:
    stem, *subscripts = name.split("_")
    letters = stem.rstrip("0123456789")
    if not (letters and all(subscripts) and (len(letters) <= _LONGEST_SYMBOL or letters in _LETTERS)):
        stem, subscripts = name, []
        letters = re.sub(r"(?<=[^_0-9])_?[0-9]+$", "", name)
    digits = stem[len(letters) :].lstrip("_")
    return Name(letters, [Name(digits, [])] * bool(digits) + list(map(split_name, subscripts)), not _is_word(letters))


def _is_word(text: str) -> bool:
    return text.replace("_", "a").isalnum()


def is_spelled_out(name: Name) -> bool:
    return len(name.stem) > _LONGEST_SYMBOL and name.stem not in _LETTERS


def latex_name(name: str) -> str:
    r"""`beta_hm` as \beta_{hm}, `I12` as I_{12}, `force1` as \mathrm{force}_{1}."""
    return latex_of(split_name(name))


def latex_of(name: Name, indices: Sequence[str] = ()) -> str:
    """`indices` are further subscripts, in LaTeX."""
    subscripts = ",".join([*map(latex_of, name.subscripts), *indices])
    stem = f"\\text{{{latex_text(name.stem)}}}" if name.is_verbatim else _word(name.stem)
    return f"{stem}_{{{subscripts}}}" if subscripts else stem


def _word(text: str) -> str:
    if text in _COMMANDS:
        return _COMMANDS[text]
    if not text.isascii():
        return _foreign(text)
    if text.isdigit() or (text.isalpha() and len(text) == 1):
        return text
    return f"\\{'mathit' if len(text) <= _LONGEST_SYMBOL else 'mathrm'}{{{latex_text(text)}}}"


def _foreign(word: str) -> str:
    """Greek letters as symbols, and the others as text."""
    parts = re.split(f"([{''.join(_LETTERS.values())}])", word)
    return "".join(
        f"{{{_COMMANDS[part]}}}" if place % 2 else f"\\text{{{latex_text(part)}}}"
        for place, part in enumerate(parts)
        if part
    )


def latex_text(text: str) -> str:
    return "".join(_SPECIAL.get(character, character) for character in re.sub(r"\s", " ", text))


def greek_letter(word: str) -> str:
    """The letter that a word names, or else the word."""
    return _LETTERS.get(word, word)

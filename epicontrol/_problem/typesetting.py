"""A problem's names as a paper would print them, in LaTeX that Matplotlib's mathtext reads too."""

import re
import unicodedata

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega"
)
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"  # the others look like Latin letters
_GREEK = (*_SMALL.split(), *_CAPITAL.split())
_LONGEST_SYMBOL = 2  # letters; a longer name is a word


def latex_name(name: str) -> str:
    r"""`beta_hm` as \beta_{hm}, `I12` as I_{12}, `force1` as \mathrm{force}_{1}."""
    return subscripted(*name_parts(name))


def subscripted(stem: str, subscripts: list[str]) -> str:
    return f"{stem}_{{{','.join(subscripts)}}}" if subscripts else stem


def name_parts(name: str) -> tuple[str, list[str]]:
    """The LaTeX of a name's stem, and of each of its subscripts."""
    stem, *subscripts = name.split("_")
    letters = stem.rstrip("0123456789")
    if not (letters and all(subscripts) and (len(letters) <= _LONGEST_SYMBOL or letters in _GREEK)):
        stem, subscripts = name, []
        letters = re.sub(r"(?<=[^_0-9])_?[0-9]+$", "", name)
    digits = stem[len(letters) :].lstrip("_")
    return _word(letters, 1), [digits] * bool(digits) + [_word(each, _LONGEST_SYMBOL) for each in subscripts]


def _word(text: str, longest_italic: int) -> str:
    if (greek := _greek(text)) is not None:
        return f"\\{greek}"
    if text.isascii() and text.isalnum() and (len(text) <= longest_italic or text.isdigit()):
        return text
    return ("\\mathrm{%s}" if text.isascii() else "\\text{%s}") % text.replace("_", r"\_")


def _greek(text: str) -> str | None:
    """The name of a Greek letter that is written out or typed as itself."""
    if len(text) == 1 and (match := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(text, ""))):
        word = match[2].lower().replace("lamda", "lambda")
        text = word if match[1] == "SMALL" else word.title()
    return text if text in _GREEK else None

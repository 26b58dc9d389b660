"""What to write in place of the notation of papers that the grammar does not take."""

import re

_FRACTIONAL = re.compile(r"(?<!\w)(?:[A-Za-z]?_?D|d)(?:_\w+)?\s*(?:\^|\*\*)\s*\(?[\w.]+\)?(?:\s*\(|\s+\w)|(?i:caputo)")
_DERIVATIVE = re.compile(r"d\s*(\w+)(?:\(t\))?\s*/\s*dt|(\w+)(?:'|′)?(?:\(t\))?")
_NO_FRACTIONS = "fractional derivatives are not supported, nor any but the first"
_BRACKETS = "group with round brackets, as in a * (1 - u); square ones are for groups, as in S[age]"
# By the token at which the grammar stops.
_SIGNS = {
    "[": _BRACKETS,
    "{": _BRACKETS,
    "|": "write |x| as abs(x)",
    "⌊": "write ⌊x⌋ as floor(x)",
    "⌈": "write ⌈x⌉ as ceil(x)",
    "mod": "write t mod 7 as t % 7",
    "'": "a state's derivative cannot be used; that of a control is change(u)",
}
_SPELLINGS = (
    (re.compile(r"\)\s*\[[^\W\d]\w*\]"), "the group comes before the time, as in I[age](t - tau)"),
    (
        re.compile(r"(?<!\w)(?:exp|log|ln|sqrt|sin|cos|tan|tanh)(?:\s*[\[{^]|\s+\w)"),
        "a function's argument follows it in round brackets, as in exp(-x) or sin(x)^2",
    ),
)
_FUNCTIONS = {"log10": "log(x) / log(10)", "log2": "log(x) / log(2)", "mod": "t % 7", "round": "floor(x + 1/2)"}


def hint(source: str, found: str, lacks_operator: bool) -> str:
    """For a syntax error at the token `found`. Empty if nothing is known to help."""
    spelling = next((advice for pattern, advice in _SPELLINGS if pattern.search(source)), "")
    return spelling or _SIGNS.get(found) or "write products with *" * lacks_operator


def fraction_hint(source: object) -> str:
    """To add to any error in an expression: `D^a(x)` fails in many ways, and may be a product with a state D too."""
    return f"; {_NO_FRACTIONS}" if isinstance(source, str) and _FRACTIONAL.search(source) else ""


def key_hint(key: str) -> str:
    """For a key of [derivatives] or [history] that is no state."""
    if _FRACTIONAL.search(key) or "^" in key or "''" in key:
        return f"; {_NO_FRACTIONS}"
    match = _DERIVATIVE.fullmatch(key)
    return f"; the key is the state alone: {match[1] or match[2]} = ..." if match and not key.isidentifier() else ""


def function_hint(name: str) -> str:
    """For a function that does not exist. Empty unless it can be written with others."""
    return f"unknown function '{name}'; write it as in {_FUNCTIONS[name]}" if name in _FUNCTIONS else ""


def product_hint(name: str) -> str:
    return f"write a product with *, as in {name} * (...)"

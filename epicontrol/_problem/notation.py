"""What to write in place of the notation of papers that the grammar does not take."""

import re

_FRACTIONAL = re.compile(r"(?<!\w)(?:[A-Za-z]?_?D|d)(?:_\w+)?\s*(?:\^|\*\*)\s*\(?[\w.]+\)?(?:\s*\(|\s+\w)|(?i:caputo)")
_DERIVATIVE = re.compile(r"d\s*(\w+)\s*/\s*dt|(\w+)(?:'|′|\(t\))")
_NO_FRACTIONS = "fractional derivatives are not supported, nor any but the first"


def hint(source: str, found: str, lacks_operator: bool) -> str:
    """For a syntax error at the token `found`. Empty if nothing is known to help."""
    if _FRACTIONAL.search(source):
        return _NO_FRACTIONS
    if found in ("[", "{"):
        return "group with round brackets; square ones are for groups, as in S[age]"
    return "write products with *" if lacks_operator else ""


def key_hint(key: str) -> str:
    """For a key of [derivatives] that is no state."""
    if _FRACTIONAL.search(key) or "^" in key:
        return f"; {_NO_FRACTIONS}"
    match = _DERIVATIVE.fullmatch(key)
    return f"; the key is the state alone: {match[1] or match[2]} = ..." if match else ""


def product_hint(name: str) -> str:
    return f"write a product with *, as in {name} * (...)"

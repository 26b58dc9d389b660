"""TOML as people paste it: with curly quotes, and with Greek letters outside quotes."""

import json
import re

from epicontrol._text import plain

# A string that is never closed runs to the end of its line, or of the text. If it failed to match instead, the
# search would start again at each quote inside it, in quadratic time.
_STRING_OR_COMMENT = "|".join(
    [
        r'"{3}(?:[^"\\]++|\\.?|"{1,2}+(?!"))*+"{0,5}',
        r"'{3}(?:[^']++|'{1,2}+(?!'))*+'{0,5}",
        r'"(?:[^"\\\n]++|\\.?)*+"?',
        r"'[^'\n]*+'?",
        r"#[^\n]*+",
    ]
)
_TOML_TOKEN = re.compile(
    rf"(?P<kept>{_STRING_OR_COMMENT})"
    r"|[“„‘](?P<curly>[^“„”‘’\n]*+)[”“’]"
    r"|(?P<bare>[^=,{}\[\]#\n\"'“„‘]++)",
    re.DOTALL,
)


def without_strings(text: str) -> str:
    """TOML with a placeholder for each string and comment."""
    return re.sub(_STRING_OR_COMMENT, "_", text, flags=re.DOTALL)


def repair_toml(text: str) -> str:
    """Quote what TOML allows only in quotes (`β = 2×10⁻³`), and straighten curly quotes."""
    return text if text.isascii() else _TOML_TOKEN.sub(_repair_token, text)


def _repair_token(match: re.Match[str]) -> str:
    if match["curly"] is not None:
        return json.dumps(match["curly"], ensure_ascii=False)
    if match["kept"] or match[0].isascii():
        return match[0]
    word = plain(match["bare"]).strip()
    if re.fullmatch(r"[-+]?\d+(\.\d+)?([eE][-+]?\d+)?|true|false|", word):
        return f" {word} "
    parts = word.split(".") if all(part.isidentifier() for part in word.split(".")) else [word]
    return ".".join(json.dumps(part, ensure_ascii=False) for part in parts)

"""TOML as people paste it: with curly quotes, and with Greek letters outside quotes."""

import json
import re

from epicontrol._text import plain

_TOML_TOKEN = re.compile(
    r'''(?P<kept>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#[^\n]*)'''
    r"""|[“„‘](?P<curly>[^“”‘’\n]*)[”“’]"""
    r"""|(?P<bare>[^=,{}\[\]\#\n"'“„‘]+)""",
    re.DOTALL,
)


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

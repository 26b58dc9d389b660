"""A problem's data as TOML in the layout of the shipped files.

tomli-w has no say over layout: it gives each number of a matrix a line, and each flow a table.
"""

import re
import unicodedata
from typing import Any

from epicontrol._errors import ProblemError

_WIDTH = 120  # a longer list is wrapped
_INDENT = "    "
_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t", "\r": "\\r"}


def to_toml(data: dict[str, Any]) -> str:
    """The top-level keys, then a section for each table, with one entry to a line."""
    sections = {key: value for key, value in data.items() if isinstance(value, dict) and key != "horizon"}
    lines = [_entry(key, value) for key, value in data.items() if key not in sections]
    for name, entries in sections.items():
        lines += ["", f"[{_key(name)}]", *(_entry(key, value) for key, value in entries.items())]
    return "\n".join(lines) + "\n"


def _entry(key: str, value: Any) -> str:
    return f"{_key(key)} = {_value(value, '')}"


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _string(key)


def _value(value: Any, indent: str) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{_key(key)} = {_value(item, indent)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list):
        return _list(value, indent)
    if isinstance(value, str):
        return _string(value)
    if isinstance(value, int | float):
        return repr(value).lower()
    raise ProblemError(f"a problem file cannot hold {value!r:.60}")


def _list(values: list[Any], indent: str) -> str:
    """A matrix with one row to a line; a plain list on one line, or wrapped if it is long."""
    inner = indent + _INDENT
    if any(isinstance(value, list) for value in values):
        lines = [_row(value, inner) for value in values]
    else:
        lines = _wrapped([_value(value, inner) for value in values], _WIDTH - len(inner))
        if len(lines) <= 1:
            return f"[{''.join(lines)}]"
    return "[\n" + "".join(f"{inner}{line},\n" for line in lines) + f"{indent}]"


def _row(row: Any, indent: str) -> str:
    if isinstance(row, list) and not any(isinstance(value, list) for value in row):
        return f"[{', '.join(_value(value, indent) for value in row)}]"
    return _value(row, indent)


def _wrapped(items: list[str], width: int) -> list[str]:
    lines: list[str] = []
    for item in items:
        if lines and len(f"{lines[-1]}, {item},") <= width:
            lines[-1] += f", {item}"
        else:
            lines.append(item)
    return lines


def _string(text: str) -> str:
    if '"' in text and "'" not in text and text.isprintable():
        quoted = f"'{text}'"
    else:
        quoted = '"' + "".join(_character(c, c.isprintable()) for c in text) + '"'
    if unicodedata.is_normalized("NFC", quoted):
        return quoted
    # Reading joins a letter and its accent into one character, unless they are written as escapes.
    return '"' + "".join(_character(c, c.isprintable() and c.isascii()) for c in text) + '"'


def _character(character: str, is_safe: bool) -> str:
    if character in _ESCAPES or is_safe:
        return _ESCAPES.get(character, character)
    if unicodedata.category(character) == "Cs":
        raise ProblemError(f"a problem file cannot hold {character!r}, which is half of a character")
    return f"\\u{ord(character):04X}" if ord(character) <= 0xFFFF else f"\\U{ord(character):08X}"

"""A digest of what a problem means, by which a saved result knows its problem."""

import hashlib
import json
from typing import Any

from epicontrol._problem.problem import Problem, data_of
from epicontrol._problem.schema import Schema, validated
from epicontrol._text import plain

_CAPTIONS: Any = dict.fromkeys(("title", "source", "labels"), True) | {
    key: {"__all__": {"label"}} for key in ("controls", "decisions")
}
# Here order is part of the meaning: a record holds controls and multipliers by position, and events fire in turn.
_ORDERED = ("controls", "decisions", "events", "minimize", "maximize", "constraints")


def digest(problem: Problem) -> str:
    """The same under any captions, layout, spacing or spelling of numbers.

    Records hold it, so it must stay the same in later releases: it reads the entries as written, not their trees.
    """
    entries = validated(Schema, data_of(problem)).model_dump(exclude=_CAPTIONS, exclude_defaults=True)
    entries |= {key: list(entries[key].items()) for key in _ORDERED if key in entries}
    return hashlib.sha256(json.dumps(_canonical(entries)).encode()).hexdigest()


def _canonical(value: Any) -> Any:
    if isinstance(value, dict):
        return sorted(([_spelling(key), _canonical(item)] for key, item in value.items()), key=lambda pair: pair[0])
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    text = _spelling(str(value))
    try:
        return float(text)
    except ValueError:
        return text


def _spelling(text: str) -> str:
    return "".join(plain(text).split()).replace("**", "^").replace("'", '"')

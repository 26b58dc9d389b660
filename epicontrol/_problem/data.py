"""From Python's and NumPy's containers to the plain data of a problem file."""

import datetime
import decimal
import numbers
from collections.abc import Iterable
from pathlib import PurePath
from typing import Any

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located

_PLAIN = {str, bool, int, float}
_NAMED_DEPTH = 2  # an error names the section and the entry


def as_data(value: Any) -> Any:
    """A deep copy in the types of TOML, from mappings, sequences, arrays, paths and NumPy numbers."""
    return _Copier().copy(value, ())


class _Copier:
    """Counts each container before it opens it: a range, or a list of one row many times, is small until copied."""

    def __init__(self) -> None:
        self.count = 0

    def copy(self, value: Any, keys: tuple[str, ...]) -> Any:
        if len(keys) > limits.DATA_DEPTH:
            raise ProblemError("the data is nested too deeply")
        if type(value) in _PLAIN:
            return value
        if isinstance(value, list):
            return self.copy_list(value, keys)
        if isinstance(value, str | PurePath | datetime.date):
            return str(value)
        if isinstance(value, numbers.Real | decimal.Decimal):
            return int(value) if isinstance(value, numbers.Integral) else float(value)
        if hasattr(value, "tolist") or hasattr(value, "columns"):
            self.require_room(getattr(value, "size", 0), keys)
            value = _from_array(value, keys)
        if hasattr(value, "items"):
            self.take(len(value), keys)
            return {str(key): self.copy(item, (*keys, str(key))) for key, item in value.items() if item is not None}
        if isinstance(value, Iterable) and not isinstance(value, bytes | str):
            return self.copy_list(value, keys)
        return value

    def copy_list(self, values: Iterable[Any], keys: tuple[str, ...]) -> list[Any]:
        if not isinstance(values, list):
            with located(_place(keys)):
                values = limits.listed(values, limits.VALUES, "values")
        self.take(len(values), keys)
        return list(values) if set(map(type, values)) <= _PLAIN else [self.copy(item, (*keys, "")) for item in values]

    def take(self, count: int, keys: tuple[str, ...]) -> None:
        self.require_room(count, keys)
        self.count += count

    def require_room(self, count: int, keys: tuple[str, ...]) -> None:
        if self.count + count > limits.VALUES:
            with located(_place(keys)):
                limits.require_at_most(self.count + count, limits.VALUES, "values")


def _place(keys: tuple[str, ...]) -> str:
    return ".".join(filter(None, keys[:_NAMED_DEPTH]))


def _from_array(array: Any, keys: tuple[str, ...]) -> Any:
    """A Series or DataFrame is a table by label, unless it has only row numbers or stands where a list must."""
    if hasattr(array, "columns"):
        is_plain = _is_numbering(array.index) and _is_numbering(array.columns)
        return array.to_numpy().tolist() if is_plain else array.to_dict("index")
    if hasattr(array, "items") and not _is_numbering(array.index) and not _holds_a_list(keys):
        return array
    return array.tolist()


def _is_numbering(index: Any) -> bool:
    return index.name is None and list(index) == list(range(len(index)))


def _holds_a_list(keys: tuple[str, ...]) -> bool:
    match keys:
        case ("infected",) | ("groups", _) | ("series", _, _) | ("flows", _, "from") | ("strategies", "cost"):
            return True
        case ("events", _, "at") | ("controls", _, "levels"):
            return True
    return False

"""The Problem: plain, immutable data with the keys of a problem file."""

import copy
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from epicontrol._errors import ProblemError, located, unknown
from epicontrol._problem.attachments import inline_files
from epicontrol._problem.data import as_data
from epicontrol._problem.equations import Equations
from epicontrol._problem.expand import check_parameters, expand
from epicontrol._problem.groups import Key, base_name, elements, parse_key
from epicontrol._problem.schema import FORMAT, Schema, validated
from epicontrol._problem.writer import to_toml
from epicontrol._text import plain
from epicontrol._writing import write_text

if TYPE_CHECKING:
    import pandas as pd

# Evaluating every parameter in every scenario takes their product in time. Past this many entries, a second's work,
# a scenario's values are checked when it is used.
_CHECKED_AT_ONCE = 30_000


class Problem:
    """A model, its interventions and its costs, given by the keys of a problem file.

    Each key reads back, as written and read-only, as an attribute: `problem.states`, `problem.horizon`.
    """

    _data: dict[str, Any]
    _origin: str
    _equations: Equations

    def __init__(self, **keys: Any) -> None:
        self._fill(keys, "", Path())
        self._check_scenarios()

    def _fill(self, keys: Mapping[str, Any], origin: str, folder: Path) -> None:
        with located(origin):
            data = as_data(keys)
            if (version := data.pop("format", FORMAT)) != FORMAT:
                raise ProblemError(f"format: this release reads format {FORMAT}, not {version!r}; upgrade epicontrol")
            inline_files(data, folder)
            vars(self).update(_data=data, _origin=origin, _equations=expand(validated(Schema, data)))

    def _check_scenarios(self) -> None:
        outline: dict[str, Any] = self._data | {"scenarios": {}}
        size = (
            len(self._equations.shapes) + len(self._equations.values) + sum(map(len, self._equations.groups.values()))
        )
        for place, (name, values) in enumerate(self._data.get("scenarios", {}).items()):
            with located(self._origin), located(f"scenarios.{name}"):
                if place * size > _CHECKED_AT_ONCE:
                    for text in values:
                        self._parameter_key(text)
                else:
                    check_parameters(validated(Schema, outline | {"parameters": self._overridden(values)}))

    def _changed(self, **keys: Any) -> "Problem":
        changed = object.__new__(Problem)
        changed._fill(self._data | keys, self._origin, Path())
        return changed

    def __getattr__(self, key: str) -> Any:
        if key not in Schema.model_fields:
            raise AttributeError(f"a Problem has no attribute '{key}'")
        return _frozen(self._data.get(key, Schema.model_fields[key].default))

    def __setattr__(self, key: str, value: Any) -> None:
        raise AttributeError("a Problem is immutable; use replace() or with_parameters()")

    def __delattr__(self, key: str) -> None:
        self.__setattr__(key, None)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *Schema.model_fields]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._data == other._data

    def __hash__(self) -> int:
        return hash(frozenset(self._equations.values.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return read_problem, (self._data, self._origin, Path())

    def __repr__(self) -> str:
        counts = (f"{len(getattr(self._equations, key))} {key}" for key in ("states", "controls", "constraints"))
        return f"<Problem {self.title!r}: {', '.join(counts)}>"

    @property
    def parameter_values(self) -> "pd.Series":
        """The number behind each parameter, derived and grouped ones too."""
        import pandas as pd

        values = self._equations.values
        order = {base_name(plain(key)).strip(): place for place, key in enumerate(self.parameters)}
        names = sorted(values, key=lambda name: order[base_name(name)])
        return pd.Series([values[name] for name in names], index=names, name="value", dtype=float)

    def replace(self, **keys: Any) -> "Problem":
        """A copy in which each given key is replaced whole, or removed if it is None."""
        changed = self._changed(**keys)
        changed._check_scenarios()
        return changed

    def with_parameters(self, /, **values: Any) -> "Problem":
        """A copy with other parameter values: numbers, expressions, or lists for grouped parameters."""
        return self._changed(parameters=self._overridden(as_data(values))) if values else self

    def with_scenario(self, name: str) -> "Problem":
        """A copy with the parameter values of a scenario."""
        scenarios = self._data.get("scenarios", {})
        if name not in scenarios:
            raise unknown("scenario", name, scenarios)
        return self.with_parameters(**scenarios[name])

    def with_controls(self, *names: str) -> "Problem":
        """A copy in which only these controls may be used; the others stay off."""
        controls = copy.deepcopy(self._data.get("controls", {}))
        known = dict.fromkeys(map(base_name, self._equations.controls))
        for name in names:
            if plain(name) not in known:
                raise unknown("control", name, known)
        for key, control in controls.items():
            if base_name(plain(key)).strip() not in map(plain, names):
                off = control.get("off", control.get("min", 0))
                control.update(min=off, max=off, off=off)
                control.pop("hold", None)
        return self._changed(controls=controls)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a problem file that stands alone: tables read from other files are written into it."""
        write_text(Path(path), toml_of(self))

    @cached_property
    def _parameter_entries(self) -> dict[str, dict[str, Key]]:
        """For each parameter, the entries that give it or one of its elements."""
        entries: dict[str, dict[str, Key]] = {}
        for text in self._data.get("parameters", {}):
            key = parse_key(text, self._equations.groups)
            entries.setdefault(key.name, {})[text] = key
        return entries

    def _parameter_key(self, text: str) -> Key:
        groups, values = self._equations.groups, self._equations.values
        key = parse_key(text, groups)
        if key.name not in self._parameter_entries:
            raise unknown("parameter", text, self._parameter_entries)
        if key.is_element and not all(name in values for name, _, _ in elements(key, groups)):
            raise unknown("parameter", text, values)
        return key

    def _overridden(self, values: dict[str, Any]) -> dict[str, Any]:
        parameters = dict(self._data.get("parameters", {}))
        written: dict[str, dict[Key, str]] = {}
        for text, value in values.items():
            key = self._parameter_key(text)
            entries = self._parameter_entries[key.name]
            if key.name not in written:
                written[key.name] = {own: old for old, own in entries.items() if own.is_element}
            for replaced in [key] if key.is_element else list(written[key.name]):
                parameters.pop(written[key.name].pop(replaced, None), None)
            if key.is_element:
                parameters[text], written[key.name][key] = value, text
            else:
                parameters[next(old for old, own in entries.items() if not own.is_element)] = value
        inline_files({"parameters": parameters, "groups": self._equations.groups}, Path())
        return parameters


def read_problem(keys: Mapping[str, Any], origin: str, folder: Path) -> Problem:
    """A Problem whose errors name `origin` and whose files are relative to `folder`."""
    problem = object.__new__(Problem)
    problem._fill(keys, origin, folder)
    problem._check_scenarios()
    return problem


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"expected a Problem, not {problem!r:.60}; make one with epicontrol.load(...)")


# The rest of the package reads a problem through these functions, which keeps them off its public attributes.


def equations_of(problem: Problem) -> Equations:
    require_problem(problem)
    return problem._equations


def origin_of(problem: Problem) -> str:
    """The name or path that errors about it begin with; empty if it was made in Python."""
    require_problem(problem)
    return problem._origin


def data_of(problem: Problem) -> Mapping[str, Any]:
    """Its keys as they were written, with the data of files read in."""
    return problem._data


def toml_of(problem: Problem) -> str:
    return to_toml({"format": FORMAT, **problem._data})


def require_parameter(problem: Problem, name: str) -> None:
    problem._parameter_key(name)


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return MappingProxyType({key: _frozen(item) for key, item in value.items()})
    return tuple(map(_frozen, value)) if isinstance(value, list) else value

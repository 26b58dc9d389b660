"""The Problem: plain, immutable data with the keys of a problem file."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Never

from epicontrol._errors import ProblemError, unknown
from epicontrol._problem.contents import Contents
from epicontrol._problem.data import as_data
from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import base_name
from epicontrol._problem.schema import FORMAT, Schema
from epicontrol._problem.writer import to_toml
from epicontrol._text import plain
from epicontrol._writing import write_text

if TYPE_CHECKING:
    import pandas as pd


class Problem:
    """A model, its interventions and its costs, given by the keys of a problem file.

    Each key reads back, as written and read-only, as an attribute: `problem.states`, `problem.horizon`.
    """

    _contents: Contents

    def __init__(
        self,
        /,
        *,
        title: str | None = None,
        source: str | None = None,
        time_unit: str | None = None,
        horizon: float | str | Mapping[str, float | str] | None = None,
        infected: Iterable[str] | str | None = None,
        groups: Mapping[str, Iterable[str | int]] | None = None,
        parameters: Mapping[str, Any] | None = None,
        series: Mapping[str, Mapping[str, Any]] | None = None,
        states: Mapping[str, Any] | None = None,
        controls: Mapping[str, Mapping[str, Any]] | None = None,
        definitions: Mapping[str, float | str] | None = None,
        flows: Mapping[str, Mapping[str, Any]] | None = None,
        derivatives: Mapping[str, float | str] | None = None,
        minimize: Mapping[str, float | str] | None = None,
        maximize: Mapping[str, float | str] | None = None,
        constraints: Mapping[str, str] | None = None,
        scenarios: Mapping[str, Mapping[str, Any]] | None = None,
        strategies: Mapping[str, Any] | None = None,
        format: int | None = None,
        **misspelt: Never,
    ) -> None:
        # The arguments, in the order above, which `save` keeps. Unknown and missing keys are left to the schema, which
        # can say what was meant.
        given = locals()
        keys = {key: given[key] for key in (*Schema.model_fields, "format")}
        contents = Contents(keys | misspelt, "", Path())
        contents.check_scenarios()
        vars(self).update(_contents=contents)

    def __getattr__(self, key: str) -> Any:
        if key not in Schema.model_fields:
            raise AttributeError(f"a Problem has no attribute '{key}'")
        return _frozen(self._contents.data.get(key, Schema.model_fields[key].default))

    def __setattr__(self, key: str, value: Any) -> None:
        raise AttributeError("a Problem is immutable; use replace() or with_parameters()")

    def __delattr__(self, key: str) -> None:
        self.__setattr__(key, None)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *Schema.model_fields]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._contents.data == data_of(other)

    def __hash__(self) -> int:
        return hash(frozenset(self._contents.equations.values.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return read_problem, (self._contents.data, self._contents.origin, Path())

    def __repr__(self) -> str:
        counts = (
            f"{len(getattr(self._contents.equations, key))} {key}" for key in ("states", "controls", "constraints")
        )
        return f"<Problem {self.title!r}: {', '.join(counts)}>"

    @property
    def parameter_values(self) -> "pd.Series":
        """The number behind each parameter, derived and grouped ones too."""
        import pandas as pd

        values = self._contents.equations.values
        order = {base_name(plain(key)).strip(): place for place, key in enumerate(self.parameters)}
        names = sorted(values, key=lambda name: order[base_name(name)])
        return pd.Series([values[name] for name in names], index=names, name="value", dtype=float)

    def replace(self, **keys: Any) -> "Problem":
        """A copy in which each given key is replaced whole, or removed if it is None."""
        contents = self._contents.changed(keys)
        contents.check_scenarios()
        return _holding(contents)

    def with_parameters(self, /, **values: Any) -> "Problem":
        """A copy with other parameter values: numbers, expressions, or lists for grouped parameters."""
        if not values:
            return self
        return _holding(self._contents.changed({"parameters": self._contents.overridden(as_data(values))}))

    def with_scenario(self, name: str) -> "Problem":
        """A copy with the parameter values of a scenario."""
        scenarios = self._contents.data.get("scenarios", {})
        if name not in scenarios:
            raise unknown("scenario", name, scenarios)
        return self.with_parameters(**scenarios[name])

    def with_controls(self, *names: str) -> "Problem":
        """A copy in which only these controls may be used; the others stay off."""
        return _holding(self._contents.changed({"controls": self._contents.only_controls(names)}))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a problem file that stands alone: tables read from other files are written into it."""
        write_text(Path(path), toml_of(self))


def read_problem(keys: Mapping[str, Any], origin: str, folder: Path) -> Problem:
    """A Problem whose errors name `origin` and whose files are relative to `folder`."""
    contents = Contents(keys, origin, folder)
    contents.check_scenarios()
    return _holding(contents)


def _holding(contents: Contents) -> Problem:
    problem = object.__new__(Problem)
    vars(problem).update(_contents=contents)
    return problem


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"expected a Problem, not {problem!r:.60}; make one with epicontrol.load(...)")


# The rest of the package reads a problem through these functions, which keeps them off its public attributes.


def _contents_of(problem: Problem) -> Contents:
    require_problem(problem)
    return problem._contents  # noqa: SLF001


def equations_of(problem: Problem) -> Equations:
    return _contents_of(problem).equations


def origin_of(problem: Problem) -> str:
    """The name or path that errors about it begin with; empty if it was made in Python."""
    return _contents_of(problem).origin


def data_of(problem: Problem) -> Mapping[str, Any]:
    """Its keys as they were written, with the data of files read in."""
    return _contents_of(problem).data


def toml_of(problem: Problem) -> str:
    return to_toml({"format": FORMAT, **data_of(problem)})


def require_parameter(problem: Problem, name: str) -> None:
    _contents_of(problem).parameter_key(name)


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return MappingProxyType({key: _frozen(item) for key, item in value.items()})
    return tuple(map(_frozen, value)) if isinstance(value, list) else value

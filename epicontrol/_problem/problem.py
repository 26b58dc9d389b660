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

    It is validated on construction, immutable and picklable. Each key but `format` reads back, as written and
    read-only, as an attribute: ``problem.states``, ``problem.horizon``. None stands for a key that is left out.
    Only `horizon`, `states` and their dynamics are required. Expressions are strings; docs/problem-files.md gives
    their language, and the spelling of entries with groups.

    Parameters
    ----------
    title, source : str, optional
        Captions for figures and reports.
    time_unit : str, optional
        Labels the time axis. Dates in data files count in it: "hour", "day" (if left out), "week", "month" or "year".
    horizon : float, str or mapping
        The end time: a number, an expression of parameters, or ``{"min": ..., "max": ...}`` to leave it free.
    infected : str or sequence of str, optional
        The states that carry infection. R0 needs it; plots, warnings and the solver use it.
    groups : mapping, optional
        Lists of labels by name. An entry such as ``"S[age]"`` then stands for one entry per label.
    parameters : mapping, optional
        Numbers, or expressions of other parameters. A grouped one also takes a list, an array, a table by label
        (a mapping, Series or DataFrame) or ``{"file": ...}``.
    decisions : mapping, optional
        Numbers that `solve` chooses once, each with "min" and "max", and optionally "off" (its value in a plain
        simulation, "min" by default) and "label". They may stand wherever a parameter may.
    series : mapping, optional
        Inputs that vary in time, each ``{"times": ..., "values": ...}`` or ``{"file": ..., "column": ...}``, with
        "interpolation" "linear" (the default) or "step". The times must cover the horizon.
    states : mapping
        Initial values, in the forms of `parameters`. One may use others, as in ``"N - S - I"``.
    history : mapping, optional
        For delays: a state or control before t = 0, as an expression of ``t``. By default its initial value, or "off".
    controls : mapping, optional
        For each, a mapping with any of "min", "max", "off" (the value with no intervention: "min" by default, or 0
        without one), "hold" (the length of periods of constant value), "start" and "stop" (outside which it is
        off), and "label". Also "levels" (its only values), with "dwell" (the least time at one) and "max_changes";
        and "rise" and "fall" (the greatest change per time unit), with "initial" (the value in force before).
    definitions : mapping, optional
        Named expressions, in any order.
    flows : mapping, optional
        For each, a mapping with "from" and/or "to", and either "rate" (per head of "from", which may then be a list)
        or "flux" (heads per time unit).
    derivatives : mapping, optional
        Expressions by state, added to what the flows give.
    events : mapping, optional
        For each, "set" (new values by state) and one of "at" (a time or a list), "every" (a period) and "when" (a
        condition that turns true). The last two take "start" and "stop".
    minimize, maximize : mapping, optional
        Named terms such as ``"integral(u^2)"``, which are summed. Give at most one of the two.
    constraints : mapping, optional
        Named relations with ``<=``, ``>=`` or ``==``, or ``a <= x <= b``. One without ``integral``, ``final``,
        ``peak`` or a value at one time holds at every instant.
    scenarios : mapping, optional
        Named mappings of parameter values.
    strategies : mapping, optional
        "effect" and "cost", the defaults of the function `strategies`.
    labels : mapping, optional
        What figures, tables and reports call a state, definition, flow, parameter or any other name.
    format : int, optional
        The version of the file format, 1.
    **misspelt
        Any other key is refused, with the one that was probably meant.

    Raises
    ------
    ProblemError
        If a key or an entry is unknown, missing or invalid, or past a limit of size.

    Examples
    --------
    >>> import epicontrol as ec
    >>> problem = ec.Problem(
    ...     horizon=100,
    ...     infected=["I"],
    ...     parameters={"beta": 0.5, "gamma": 0.2},
    ...     states={"S": 0.99, "I": 0.01, "R": 0},
    ...     controls={"u": {"min": 0, "max": 0.8}},
    ...     flows={
    ...         "infection": {"from": "S", "to": "I", "rate": "(1 - u) * beta * I"},
    ...         "recovery": {"from": "I", "to": "R", "rate": "gamma"},
    ...     },
    ...     minimize={"distancing": "integral(u^2)"},
    ...     constraints={"beds": "I <= 0.1"},
    ... )
    >>> problem.controls["u"]["max"]
    0.8
    >>> float(problem.with_parameters(beta="3 * gamma").parameter_values["beta"].round(6))
    0.6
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
        decisions: Mapping[str, Mapping[str, Any]] | None = None,
        series: Mapping[str, Mapping[str, Any]] | None = None,
        states: Mapping[str, Any] | None = None,
        history: Mapping[str, Any] | None = None,
        controls: Mapping[str, Mapping[str, Any]] | None = None,
        definitions: Mapping[str, float | str] | None = None,
        flows: Mapping[str, Mapping[str, Any]] | None = None,
        derivatives: Mapping[str, float | str] | None = None,
        events: Mapping[str, Mapping[str, Any]] | None = None,
        minimize: Mapping[str, float | str] | None = None,
        maximize: Mapping[str, float | str] | None = None,
        constraints: Mapping[str, str] | None = None,
        scenarios: Mapping[str, Mapping[str, Any]] | None = None,
        strategies: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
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
        keys = ["states", "controls", *(key for key in ("decisions", "events") if getattr(self, key)), "constraints"]
        counts = (f"{len(getattr(self._contents.equations, key))} {key}" for key in keys)
        return f"<Problem {self.title!r}: {', '.join(counts)}>"

    @property
    def parameter_values(self) -> "pd.Series":
        """The number behind each parameter.

        Returns
        -------
        pandas.Series
            By name, in the order written, with derived parameters and each element of a grouped one.
        """
        import pandas as pd

        values, decisions = self._contents.equations.values, self._contents.equations.decisions
        order = {base_name(plain(key)).strip(): place for place, key in enumerate(self.parameters)}
        names = sorted((name for name in values if name not in decisions), key=lambda name: order[base_name(name)])
        return pd.Series([values[name] for name in names], index=names, name="value", dtype=float)

    def replace(self, **keys: Any) -> "Problem":
        """A copy in which each given key is replaced whole.

        Parameters
        ----------
        **keys
            Any arguments of `Problem`. None removes a key. Unless `labels` is given, those of names that are gone are
            dropped.

        Returns
        -------
        Problem
            The copy.

        Raises
        ------
        ProblemError
            If the result is not a valid problem.
        """
        contents = self._contents.replaced(keys)
        contents.check_scenarios()
        return _holding(contents)

    def with_parameters(self, /, **values: Any) -> "Problem":
        """A copy with other parameter values. Derived parameters follow.

        Parameters
        ----------
        **values
            By name: numbers, expressions, or for a grouped parameter any form that `Problem` takes. One element is
            ``**{"N[65+]": 7e6}``.

        Returns
        -------
        Problem
            The copy.

        Raises
        ------
        ProblemError
            If a name is no parameter, or a value is invalid.
        """
        if not values:
            return self
        return _holding(self._contents.changed({"parameters": self._contents.overridden(as_data(values))}))

    def with_scenario(self, name: str) -> "Problem":
        """A copy with the parameter values of a scenario.

        Parameters
        ----------
        name : str
            One of the problem's `scenarios`.

        Returns
        -------
        Problem
            The copy.

        Raises
        ------
        ProblemError
            If there is no such scenario.
        """
        scenarios = self._contents.data.get("scenarios", {})
        if name not in scenarios:
            raise unknown("scenario", name, scenarios)
        return self.with_parameters(**scenarios[name])

    def with_controls(self, *names: str) -> "Problem":
        """A copy in which only these controls and decisions may be used; the others stay off.

        A starting value that an equality constraint settles, as in a periodic state, stays free.

        Parameters
        ----------
        *names : str
            Those to keep. A grouped one goes by its name without brackets.

        Returns
        -------
        Problem
            The copy.

        Raises
        ------
        ProblemError
            If a name is no control or decision.
        """
        return _holding(self._contents.changed(self._contents.only_using(names)))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a problem file that stands alone: tables read from other files are written into it.

        Parameters
        ----------
        path : str or path-like
            The file, which is overwritten. `load` reads it back.

        Raises
        ------
        ProblemError
            If the file cannot be written.
        """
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

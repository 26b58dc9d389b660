"""The options that commands share, and how their text is read."""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located

if TYPE_CHECKING:
    from epicontrol._problem.problem import Problem

Texts = list[str] | None
Source = Annotated[str, Argument(metavar="PROBLEM", help="A shipped problem's name, or a problem file.")]
Scenario = Annotated[str | None, Option("--scenario", metavar="NAME", help="Use this scenario's parameters.")]
Scenarios = Annotated[Texts, Option("--scenario", metavar="A,B", help="The scenarios to solve.")]
Set = Annotated[Texts, Option("--set", metavar="NAME=VALUE", help="Change a parameter; may be repeated.")]
Control = Annotated[
    Texts, Option("--control", metavar="NAME=VALUE", help="Give a control or a decision; may be repeated.")
]
Policy = Annotated[Path | None, Option("--policy", metavar="FOLDER", help="Replay the policy saved in this folder.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
Format = Annotated[str | None, Option("--format", metavar="csv|markdown|latex", help="Print tables in this format.")]
Out = Annotated[Path | None, Option("--out", metavar="FOLDER", help="Write tables, figures and a record here.")]
Tolerance = Annotated[float, Option(help="The relative accuracy to verify.")]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="Give up a solve after this long.")]
Workers = Annotated[int | None, Option(help="The number of processes; all cores by default.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Encoding = Annotated[str | None, Option(help="The file's code page, if neither Unicode nor Windows-1252.")]
Sheet = Annotated[str | None, Option(help="The sheet of an xlsx file.")]
Decimal = Annotated[str | None, Option(metavar=".|,", help="The data file's decimal mark, where it is unclear.")]
Samples = Annotated[Path, Argument(help="A table with a column per parameter and a row per sample.")]


def split(texts: Texts) -> list[str]:
    """The items of repeated and comma-separated options. Commas inside brackets do not separate."""
    return [item.strip() for text in texts or [] for item in _items(text) if item.strip()]


def _items(text: str) -> Iterator[str]:
    start = depth = 0
    for place, character in enumerate(text):
        depth = max(depth + (character in "([") - (character in ")]"), 0)
        if character == "," and not depth:
            yield text[start:place]
            start = place + 1
    yield text[start:]


def pairs(texts: Texts, option: str) -> dict[str, str]:
    found = {}
    for text in texts or []:
        name, equals, value = text.partition("=")
        if not (name.strip() and equals and value.strip()):
            raise ProblemError(f"{option}: expected NAME=VALUE, not '{text}'")
        found[name.strip()] = value.strip()
    return found


def conditions(texts: Texts) -> dict[str, list[str]]:
    """The values of each `--where`. An empty one stands for an empty cell."""
    found: dict[str, list[str]] = {}
    for text in texts or []:
        name, equals, value = text.partition("=")
        if not (name.strip() and equals):
            raise ProblemError(f"--where: expected COLUMN=VALUE, not '{text}'")
        found.setdefault(name.strip(), []).append(value.strip())
    return found


def ranges(texts: Texts, problem: "Problem") -> dict[str, tuple[float, float]]:
    """The ends of each `--bounds`. One that is left out is infinite."""
    found = {}
    for name, text in pairs(split(texts), "--bounds").items():
        if text.count(":") != 1:
            raise ProblemError(f"--bounds: expected NAME=LOW:HIGH, not '{name}={text}'")
        low, high = (
            float(end or infinite) if end in ("", "inf", "-inf") else number(end, problem, f"--bounds {name}")
            for end, infinite in zip(map(str.strip, text.split(":")), ("-inf", "inf"))
        )
        found[name] = low, high
    return found


def number(text: str, problem: "Problem", option: str) -> float:
    """A number, or an expression of the problem's parameters."""
    from epicontrol._problem.evaluate import to_number
    from epicontrol._problem.expand import resolve_alone
    from epicontrol._problem.parser import names_in
    from epicontrol._problem.problem import equations_of

    equations = equations_of(problem)
    with located(option):
        node = resolve_alone(equations, text, overall=False)
        if varying := [name for name in names_in(node) if name not in equations.values]:
            raise ProblemError(f"expected a constant, but '{varying[0]}' varies")
        return to_number(node, equations.values)


def values(text: str, problem: "Problem", option: str) -> list[Any]:
    """`a,b,c`, or `first:last:count` for evenly spaced numbers."""
    from epicontrol._problem.expand import resolve_alone
    from epicontrol._problem.problem import equations_of

    if text.count(":") != 2:
        with located(option):
            return [
                _plain_or_text(item)
                for item in split([text])
                if resolve_alone(equations_of(problem), item, overall=False)
            ]
    first, last, count = _spacing(text, problem, option)
    return [float(f"{first + (last - first) * step / (count - 1):.14g}") for step in range(count)]


def _spacing(text: str, problem: "Problem", option: str) -> tuple[float, float, int]:
    first, last, count = (number(part, problem, option) for part in text.split(":"))
    if not (2 <= count <= limits.SWEEP_CELLS and count.is_integer()):
        raise ProblemError(f"{option}: in first:last:count the count is a whole number from 2 to a million")
    return first, last, int(count)


def grid(texts: Texts, problem: "Problem") -> dict[str, list[Any]]:
    """The values of each `--vary`. The combinations are counted before any value is made."""
    given = pairs(texts, "--vary")
    counts = (
        _spacing(text, problem, f"--vary {name}")[2] if text.count(":") == 2 else len(split([text]))
        for name, text in given.items()
    )
    limits.require_at_most(math.prod(counts), limits.SWEEP_CELLS, "cells")
    return {name: values(text, problem, f"--vary {name}") for name, text in given.items()}


def _plain_or_text(text: str) -> float | str:
    return float(text) if re.fullmatch(r"[-+]?([0-9]*+\.)?[0-9]++([eE][-+]?[0-9]{1,2})?", text) else text


def constants(texts: Texts, problem: "Problem") -> dict[str, float]:
    return {name: number(text, problem, f"--control {name}") for name, text in pairs(texts, "--control").items()}


def given_policy(texts: Texts, folder: Path | None) -> Any:
    if folder is None:
        return {name: _plain_or_text(text) for name, text in pairs(texts, "--control").items()}
    if texts:
        raise ProblemError("give --control or --policy, not both")
    from epicontrol._studies.saved import load_result

    return load_result(folder)


def load(source: str, scenario: str | None, settings: Texts, encoding: str | None = None) -> "Problem":
    """The problem in a scenario. `--set` wins over every scenario, also those that a command goes through."""
    from epicontrol._problem.files import load as load_problem

    problem = load_problem(source, encoding=encoding)
    changes = {name: _plain_or_text(text) for name, text in pairs(settings, "--set").items()}
    with located(source):
        problem = (problem if scenario is None else problem.with_scenario(scenario)).with_parameters(**changes)
    if not any(name in own for own in problem.scenarios.values() for name in changes):
        return problem
    return problem.replace(
        scenarios={name: {k: changes.get(k, v) for k, v in own.items()} for name, own in problem.scenarios.items()}
    )


@contextmanager
def running(workers: int | None, scheduler: str | None) -> Iterator[dict[str, Any]]:
    """The arguments that say where a study's solves run."""
    where = {"workers": workers, "progress": sys.stderr.isatty()}
    if scheduler is None:
        yield where
        return
    try:
        from distributed import Client
    except ImportError:
        raise ProblemError("--scheduler needs Dask; install epicontrol with its extra [dask]") from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise ProblemError(f"--scheduler: cannot reach {scheduler}: {error}") from None
    with client:
        yield where | {"client": client}

"""Reading problem files."""

import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, located, unknown
from epicontrol._problem.catalogue import shipped
from epicontrol._problem.problem import Problem, read_problem
from epicontrol._problem.repair import repair_toml, without_strings
from epicontrol._text import decode, read_bytes

_DEEP_KEY = re.compile(rf"(?:\.[\w \t-]++){{{limits.DATA_DEPTH}}}")
_HUGE_NUMBER = re.compile(r"\b0[xob]\w{1100}")  # beyond any float, even in binary
_QUOTED_LENGTH = 100  # of a faulty line, in an error


def load(source: str | PathLike[str], *, encoding: str | None = None) -> Problem:
    """Read a shipped problem by its name, or a problem file by its path.

    Parameters
    ----------
    source : str or path-like
        A name that ``epicontrol list`` shows, such as "dengue", or the path of a TOML file with the keys of
        `Problem`. Data files that it names are relative to it, and are read now.
    encoding : str, optional
        The file's code page, such as "cp1253". Unicode and Windows-1252 are recognised without it.

    Returns
    -------
    Problem
        Errors about it begin with `source`.

    Raises
    ------
    ProblemError
        If there is no such problem or file, or the file is not a valid problem.

    Warns
    -----
    EpicontrolWarning
        If a file was read as Windows-1252 but looks like another code page.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ec.load("sir")
    <Problem 'SIR outbreak with vaccination': 3 states, 1 controls, 0 constraints>
    """
    return read_file(find(source), str(source), encoding)


def read_file(path: Path, origin: str, encoding: str | None = None, limit: int = limits.PROBLEM_BYTES) -> Problem:
    with located(origin):
        keys = _parse_toml(decode(read_bytes(path, limit), encoding))
    return read_problem(keys, origin, path.parent)


def find(source: str | PathLike[str]) -> Path:
    if not isinstance(source, str | PathLike):
        raise ProblemError(f"expected a problem's name or a path, not {source!r:.60}")
    known = shipped()
    if isinstance(source, str) and source in known:
        return known[source]
    path = Path(source).expanduser()
    if re.fullmatch(r"[\w-]+", str(source)) and not path.is_file():
        raise unknown("problem", source, known)
    return path


def read_source(path: Path, encoding: str | None = None) -> str:
    return decode(read_bytes(path, limits.PROBLEM_BYTES), encoding)


def _parse_toml(text: str) -> dict[str, Any]:
    repaired = repair_toml(text)
    outline = without_strings(repaired)
    if _DEEP_KEY.search(outline):  # tomllib needs quadratic time and memory for a.b.c...
        raise ProblemError("the data is nested too deeply")
    if _HUGE_NUMBER.search(outline):
        raise ProblemError("a number is too large to be finite")
    try:
        return tomllib.loads(repaired)
    except RecursionError:
        raise ProblemError("the data is nested too deeply") from None
    except ValueError as error:
        message = f"not valid TOML: {error}"
    if found := re.search(r"at line (\d+)", message):
        line = text.split("\n")[int(found[1]) - 1].strip()[:_QUOTED_LENGTH]
        message += f": {line}"
        if re.match(r"\w+\[.*\]\s*=", line):
            message += '; a name with brackets needs quotes, as in "S[age]" = 0'
        elif re.search(r"=\s*\d+,\d", line):
            message += "; write decimals with a point"
        elif re.search(r"=\s*[^\"'\s{\[][^\"',]*[*/^+a-df-zA-Z-]", line):
            message += '; an expression needs quotes, as in gamma = "1/3"'
    raise ProblemError(message)

"""Tables as CSV, Markdown and LaTeX. Users' text stays text in each."""

import re
from collections.abc import Collection, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol._errors import ProblemError, unknown
from epicontrol._labelling import labelled
from epicontrol._problem.problem import Problem
from epicontrol._results import named_columns
from epicontrol._writing import as_csv, with_index, write_text

_EXTENSIONS = {".csv": "csv", ".md": "markdown", ".tex": "latex"}
_MOST_TIMES = 6


def export_table(table: Any, path: str | PathLike[str]) -> None:
    """Write a table as CSV, Markdown or LaTeX.

    Parameters
    ----------
    table : pandas.DataFrame, pandas.Series or a result with a ``table``
        An index becomes the first column, unless it is only row numbers. In Markdown and LaTeX, a result's table shows
        the labels of its problem.
    path : str or path-like
        The file, which is overwritten. Its ending chooses the format: ``.csv``, ``.md`` or ``.tex``. The LaTeX
        needs the package ``booktabs``.

    Raises
    ------
    ProblemError
        If `table` is no table, the ending is another, or the file cannot be written.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import epicontrol as ec
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "parameters.md")
    ...     ec.export_table(ec.load("si").parameter_values.rename_axis("name"), path)
    ...     print(path.read_text(), end="")
    | name | value |
    | :--- | ---: |
    | N | 20 |
    | I0 | 1 |
    | beta | 0.05 |
    """
    path = Path(path)
    if path.suffix.lower() not in _EXTENSIONS:
        raise unknown("file ending", path.suffix, _EXTENSIONS)
    frame, form = _as_frame(table), _EXTENSIONS[path.suffix.lower()]
    if isinstance(problem := getattr(table, "problem", None), Problem):
        write_text(path, formatted(frame, form, problem, named_columns(table)))
    else:
        write_text(path, formatted(frame, form))


def formatted(table: pd.DataFrame, form: str, problem: Problem | None = None, named: Collection[str] = ()) -> str:
    """With the labels of `problem`, except as CSV, which programs read."""
    return FORMATS[form](table if problem is None or form == "csv" else labelled(table, problem, named))


def _as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series):
        return table.to_frame("value" if table.name is None else table.name)
    frame = table if isinstance(table, pd.DataFrame) else getattr(table, "table", None)
    if not isinstance(frame, pd.DataFrame):
        raise ProblemError(f"expected a DataFrame, a Series or a result with a table, not {table!r:.60}")
    return frame


def cell_text(value: Any) -> str:
    if value is None or value is pd.NA or isinstance(value, float) and value != value:
        return ""
    return f"{value:.7g}" if isinstance(value, float) else " ".join(str(value).split())


def some_times(times: Sequence[float]) -> str:
    """As many as fit a line of a table."""
    return ", ".join(f"{time:.5g}" for time in times[:_MOST_TIMES]) + ", ..." * (len(times) > _MOST_TIMES)


def firing_table(events: pd.DataFrame) -> pd.DataFrame:
    """A row for each event that fired, from a row for each firing."""
    rows = [(name, len(own), some_times(list(own))) for name, own in events.groupby("event", sort=False)["time"]]
    return pd.DataFrame(rows, columns=["event", "firings", "at"])


def as_cells(table: pd.DataFrame) -> tuple[pd.DataFrame, list[bool]]:
    """Every cell as text, and for each column whether it holds numbers."""
    table = with_index(table)
    numeric = [pd.api.types.is_numeric_dtype(kind) and not pd.api.types.is_bool_dtype(kind) for kind in table.dtypes]
    return table.astype(object).map(cell_text).rename(columns=cell_text), numeric


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", text)


def as_markdown(table: pd.DataFrame) -> str:
    cells, numeric = as_cells(table)
    rows = [list(map(markdown_text, row)) for row in (cells.columns, *cells.to_numpy())]
    rows.insert(1, ["---:" if right else ":---" for right in numeric])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def as_latex(table: pd.DataFrame) -> str:
    cells, numeric = as_cells(table)
    styler = cells.reset_index(drop=True).style.hide().format(escape="latex").format_index(escape="latex", axis=1)
    text = styler.to_latex(hrules=True, column_format="".join("r" if right else "l" for right in numeric))
    # These print as other signs in LaTeX's default font; a row that starts with [ or * is read as an option.
    text = text.replace("<", r"\textless{}").replace(">", r"\textgreater{}").replace("|", r"\textbar{}")
    return re.sub(r"(?m)^(?=[\[*])", "{}", text)


FORMATS = {"csv": as_csv, "markdown": as_markdown, "latex": as_latex}

"""What every result with a table can do: show itself, and save itself."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol._export import formatted
from epicontrol._folder.saving import staged
from epicontrol._labelling import labelled
from epicontrol._problem.problem import Problem
from epicontrol._simulation import record


class Tabulated:
    """A result with a `.table` and a `.plot()`."""

    table: pd.DataFrame
    problem: Problem
    _name: str
    _named: Collection[str] = ()  # the titles in the table that are names of the problem

    def plot(self) -> Any:
        raise NotImplementedError

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the table (CSV, Markdown, LaTeX), the figure (PNG, PDF, SVG), the problem and a JSON record.

        Parameters
        ----------
        folder : str or path-like
            Made if need be. It holds one result: an earlier one is replaced, and your own files stay.

        Raises
        ------
        ProblemError
            If the folder cannot be written, or a file is in the way that epicontrol did not write or that was changed
            since. The folder is then as it was.
        """
        with staged(Path(folder)) as scratch:
            self._write(scratch)

    def _write(self, folder: Path) -> None:
        from epicontrol._drawing.style import save_figure

        self.problem.save(folder / "problem.toml")
        write_tables(folder, {self._name: self.table}, self.problem, self._named)
        record.write(folder / f"{self._name}.json", {"kind": self._name, **self._summary()})
        save_figure(self.plot(), folder / self._name)

    def _summary(self) -> dict[str, Any]:
        return {"table": self.table}

    def __repr__(self) -> str:
        return str(labelled(self.table, self.problem, self._named).to_string(index=False, max_rows=60))

    def _repr_html_(self) -> str:
        return str(labelled(self.table, self.problem, self._named).to_html(index=False, max_rows=60, na_rep=""))


def write_tables(
    folder: Path, tables: dict[str, pd.DataFrame], problem: Problem | None = None, named: Collection[str] = ()
) -> None:
    for name, table in tables.items():
        for extension, form in (("csv", "csv"), ("md", "markdown"), ("tex", "latex")):
            (folder / f"{name}.{extension}").write_text(formatted(table, form, problem, named), encoding="utf-8")


def joined(*parts: dict[str, Any] | tuple[dict[str, Any], str]) -> dict[str, Any]:
    """One row from several. A part given with a word holds users' names, which get it where they clash."""
    taken = {key for part in parts if isinstance(part, dict) for key in part}
    row: dict[str, Any] = {}
    for part in parts:
        values, word = (part, "") if isinstance(part, dict) else part
        row |= {f"{key} ({word})" if word and (key in taken or key in row) else key: v for key, v in values.items()}
    return row

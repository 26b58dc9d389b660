"""The result of `reproduce`."""

import html
import tomllib
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol._folder.saving import staged
from epicontrol._problem.problem import Problem
from epicontrol._simulation import record
from epicontrol._tabulated import write_tables


def published(name: str) -> dict[str, Any]:
    return dict(tomllib.loads(Path(__file__).with_name("published.toml").read_text("utf-8"))[name])


class Reproduction:
    """Published figures beside computed ones.

    It is returned by `reproduce`, and not built by users.

    Attributes
    ----------
    problem : Problem
        The source's model.
    tables : dict
        DataFrames by name.
    table : pandas.DataFrame
        The first of them.
    notes : list of str
        Remarks on the source and on the differences.

    Examples
    --------
    >>> import epicontrol as ec
    >>> list(ec.reproduce("vaccination").tables)
    ['coverage', 'analysis']
    """

    def __init__(
        self,
        problem: Problem,
        tables: dict[str, tuple[str, pd.DataFrame]],
        notes: list[str],
        figures: Mapping[str, Callable[[], Any]],
    ) -> None:
        self.problem, self.notes, self._figures = problem, notes, figures
        self.tables = {name: table for name, (_, table) in tables.items()}
        self.table = next(iter(self.tables.values()))
        self._captions = {name: caption for name, (caption, _) in tables.items()}

    def plot(self) -> dict[str, Any]:
        """Draw the source's figures.

        Returns
        -------
        dict
            A new Matplotlib figure under each name.
        """
        from epicontrol._drawing.style import figure_of

        return {name: figure_of(draw()) for name, draw in self._figures.items()}

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tables (CSV, Markdown, LaTeX), the figures (PNG, PDF, SVG), the problem and a JSON record.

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
        from epicontrol._drawing.style import save_figure

        with staged(Path(folder)) as scratch:
            self.problem.save(scratch / "problem.toml")
            write_tables(scratch, self.tables, self.problem)
            record.write(scratch / "reproduction.json", {"kind": "reproduction", **self._summary()})
            for name, figure in self.plot().items():
                save_figure(figure, scratch / name)

    def _summary(self) -> dict[str, Any]:
        return {**self.tables, "notes": self.notes}

    def __repr__(self) -> str:
        tables = [f"{self._captions[name]}\n{table.to_string(index=False)}" for name, table in self.tables.items()]
        return "\n\n".join([*tables, "\n".join(self.notes)])

    def _repr_html_(self) -> str:
        tables = [
            f"<p><b>{self._captions[name]}</b></p>{table.to_html(index=False)}" for name, table in self.tables.items()
        ]
        return "".join(tables) + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)


def beside(quantity: str, printed: float, computed: float, last_digit: float) -> dict[str, Any]:
    """A row that marks a printed value which is neither a rounding nor a truncation of the computed one."""
    if abs(printed - computed) <= 0.5 * last_digit:
        remark = ""
    else:
        remark = "truncated" if 0 < computed - printed < last_digit else "misprint"
    return {"quantity": quantity, "published": float(printed), "computed": computed, "remark": remark}

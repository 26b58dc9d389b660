"""The result of `sensitivity`."""

import html
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from epicontrol._problem.labels import caption
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._studies.sensitivity.prcc import LEVEL
from epicontrol._tabulated import Tabulated, joined
from epicontrol._writing import as_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Settings(NamedTuple):
    outcome: str
    method: str
    samples: int
    seed: int
    ranges: dict[str, str]


class Sensitivity(Tabulated):
    """How an outcome depends on each parameter.

    It is returned by `sensitivity`, and not built by users. Its ``save`` writes the samples too.

    Attributes
    ----------
    problem : Problem
        The problem as it was given.
    table : pandas.DataFrame
        A row per ``parameter``, in the order of the ranges. For PRCC: ``prcc``, its 95% interval from ``low`` to
        ``high``, and the two-sided ``p``. For Sobol indices: ``first``, ``first_low``, ``first_high``, ``total``,
        ``total_low`` and ``total_high``. Being estimates, these may lie a little outside 0 to 1.
    samples : pandas.DataFrame
        A row per run: each parameter, and the ``outcome``. If some have none, it is NaN there, with a ``reason``.
    description : str
        A sentence that says what was computed, and from how many samples and runs.
    warnings : list of str
        What to know before relying on the table.

    Examples
    --------
    >>> import epicontrol as ec
    >>> result = ec.sensitivity(ec.load("sir"), "R0", {"beta": (0.3, 0.7)}, samples=20)
    >>> result.description
    'PRCC of R0, from a Latin hypercube of 20 samples. Intervals are at 95%.'
    >>> list(result.samples)
    ['beta', 'outcome']
    """

    _name = "sensitivity"

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        table: pd.DataFrame,
        drawn: pd.DataFrame,
        outcomes: pd.Series,
        reasons: Sequence[str],
        warnings: list[str],
    ) -> None:
        self.problem, self._settings, self.warnings = problem, settings, warnings
        self.table = table.rename_axis("parameter")
        found = {"outcome": outcomes} | ({"reason": reasons} if any(reasons) else {})
        self.samples = pd.DataFrame(joined((dict(drawn.items()), "parameter"), found))
        self.description = f"{_described(settings, int(outcomes.count()))}. Intervals are at {LEVEL:.0%}."

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a bar for each parameter with its interval, the strongest at the top. Of many, the 30 strongest.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw in; by default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, which are not shown.
        """
        from epicontrol._drawing.sensitivity import draw_sensitivity

        table = self.table.rename(index=lambda name: caption(equations_of(self.problem), name))
        return draw_sensitivity(table, self._settings.outcome, ax)

    def _summary(self) -> dict[str, Any]:
        counts = {"runs": len(self.samples), "failed": int(self.samples["outcome"].isna().sum()), "level": LEVEL}
        return {"table": self.table, **self._settings._asdict(), **counts, "warnings": self.warnings}

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        (folder / "samples.csv").write_text(as_csv(self.samples), encoding="utf-8")

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._notes()])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())

    def _notes(self) -> list[str]:
        return [self.description, *(f"Warning: {message}" for message in self.warnings)]


def _described(settings: Settings, runs: int) -> str:
    if settings.method == "sobol":
        return (
            f"Sobol indices of {settings.outcome}, from {settings.samples:,} samples (a power of two) in {runs:,} runs"
        )
    used = f", of which {runs:,} have an outcome" * (runs < settings.samples)
    return f"PRCC of {settings.outcome}, from a Latin hypercube of {settings.samples:,} samples{used}"

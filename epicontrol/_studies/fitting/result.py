"""The result of `fit`."""

import html
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol._arguments import whole_number
from epicontrol._errors import SolveError
from epicontrol._model.pointwise import Array
from epicontrol._problem.problem import Problem
from epicontrol._studies.fitting import caveats
from epicontrol._studies.fitting.deviance import Scale
from epicontrol._studies.fitting.estimation import Estimate
from epicontrol._studies.fitting.observations import Reading
from epicontrol._tabulated import Tabulated
from epicontrol._writing import as_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VAGUE = 100  # an interval that spans a factor of a hundred says nothing
_MOST_SAMPLES = 1_000_000  # far more than a study can run


class Curves(NamedTuple):
    """The observed columns by model time."""

    data: pd.DataFrame
    fitted: pd.DataFrame  # at the times of the data
    drawn: pd.DataFrame  # at those of a figure


class Settings(NamedTuple):
    """What the record of a fit keeps of its arguments."""

    observe: dict[str, str]
    likelihood: str
    start: str | None
    reading: Reading


class Fit(Tabulated):
    """Estimated parameters and their uncertainty.

    It is returned by `fit`, and not built by users. `save` also writes the data, the fitted values and, if every
    parameter is identified, 20 samples.

    Attributes
    ----------
    problem : Problem
        The problem with the estimates in it.
    estimates : pandas.Series
        By parameter.
    intervals : pandas.DataFrame
        ``lower`` and ``upper`` by parameter, from the profile likelihood. An end that the data leave open is the
        parameter's bound.
    level : float
        The confidence level of the intervals.
    table : pandas.DataFrame
        ``estimate``, ``lower``, ``upper`` and ``identified``, which is False if the data leave the parameter
        undetermined or its interval spans a factor of a hundred.
    rivals : pandas.DataFrame
        Other local optima that fit well enough to lie within the intervals: a row for each, with the parameters and
        the ``deviance``. Usually there is none.
    deviance : float
        The sum of squares, or for counts the deviance.
    dispersion : float or None
        For counts, the variance is mean + dispersion * mean^2. It is 0 for Poisson counts, and None for least squares.
    data, fitted : pandas.DataFrame
        The observed columns and the model's values for them, by model time.
    reading : named tuple
        What was read: the number of ``rows``, their ``span`` and commonest ``step`` in model time, what was
        ``left_out``, and ``notes`` on the clock. It prints as a few sentences.
    warnings : list of str
        The warnings about the estimates that were issued.

    Examples
    --------
    >>> import epicontrol as ec
    >>> data = {"day": [5, 10, 15, 20, 25, 30, 35], "ill": [5, 19, 75, 198, 229, 150, 77]}
    >>> fitted = ec.fit(ec.load("sir"), data, {"ill": "I"}, "beta")
    >>> fitted.table.round(2).to_dict("index")["beta"]
    {'estimate': 0.51, 'lower': 0.5, 'upper': 0.52, 'identified': True}
    >>> fitted.samples(10).shape
    (10, 1)
    """

    _name = "fit"

    def __init__(
        self,
        problem: Problem,
        found: Estimate,
        scale: Scale,
        limits: pd.DataFrame,
        level: float,
        curves: Curves,
        settings: Settings,
    ) -> None:
        self._found, self._scale, self._limits, self.level = found, scale, limits, level
        lowest, highest = limits.to_numpy().T
        values = [scale.values(optimum.point).clip(lowest, highest) for optimum in (found.best, *found.rivals)]
        self.estimates = pd.Series(values[0], index=limits.index, name="estimate")
        self.problem = problem.with_parameters(**self.estimates)
        ends = np.where(np.isinf(found.ends), [lowest, highest], scale.values(found.ends).clip(lowest, highest))
        self.intervals = pd.DataFrame(ends.T, index=limits.index, columns=limits.columns)
        self._vague = _is_vague(found, scale, ends, limits.to_numpy().T)
        self.table = pd.concat([self.estimates, self.intervals], axis=1).assign(identified=~self._vague)
        self.deviance = found.best.deviance
        rows = [[*own, rival.deviance] for own, rival in zip(values[1:], found.rivals)]
        self.rivals = pd.DataFrame(
            rows, columns=[*limits.index, "deviance" + "_" * ("deviance" in limits.index)], dtype=float
        )
        self.dispersion = found.dispersion
        self.data, self.fitted, self._drawn = curves
        self._settings, self.reading = settings, settings.reading
        self._vagueness = caveats.vagueness(found, limits.index, self._vague, self.data, self.fitted)
        self.warnings = self._vagueness + caveats.rivalry(self.rivals, self.deviance)
        self.warnings += caveats.on_edges(found, self.estimates, limits)
        if settings.likelihood == "poisson":
            self.warnings += caveats.overdispersion(self.data, self.fitted, len(limits))
        self.warnings += caveats.correlations(found, self.data, self.fitted)

    def samples(self, count: int = 20, seed: int = 0) -> pd.DataFrame:
        """Draw parameter samples from the estimates' joint uncertainty.

        They come from the quadratic approximation, on the log scale for positive parameters, and are clipped to the
        bounds. Where the intervals are lopsided they understate the long side. Rival optima share the samples by
        their likelihoods.

        Parameters
        ----------
        count : int, default 20
            The number of samples, up to a million.
        seed : int, default 0
            The seed of the random numbers, from 0 up.

        Returns
        -------
        pandas.DataFrame
            A row per sample and a column per parameter, as `solve_robust` and `spread` take them.

        Raises
        ------
        ProblemError
            If `count` or `seed` is not a whole number in its range.
        SolveError
            If a parameter is not identified.
        """
        count, seed = whole_number(count, "count", 1, _MOST_SAMPLES), whole_number(seed, "seed", 0)
        if self._vague.any():
            raise SolveError(f"{self._vagueness[0]}; samples would be arbitrary")
        rng, found = np.random.default_rng(seed), self._found
        optima = [found.best, *found.rivals]
        steps = np.array([rng.multivariate_normal(0 * own.point, own.covariance, count) for own in optima])
        if np.isfinite(found.freedom):
            steps /= np.sqrt(rng.chisquare(found.freedom, (count, 1)) / found.freedom)
        odds = np.exp([(found.best.deviance - own.deviance) / (2 * found.noise or 1) for own in optima])
        chosen = rng.choice(len(optima), count, p=odds / odds.sum())
        points = np.array([own.point for own in optima])[chosen] + steps[chosen, np.arange(count)]
        values = self._scale.values(points).clip(*self._limits.to_numpy().T)
        return pd.DataFrame(values, columns=list(self.estimates.index))

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """Draw each observed column as points, with the fitted model as a line.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in; by default a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown.
        """
        from epicontrol._drawing.spread import draw_fit

        return draw_fit(self.problem, self.data, self._drawn, self._settings.observe, figure)

    def _summary(self) -> dict[str, Any]:
        found = {"estimates": self.estimates, "table": self.table, "level": self.level, "deviance": self.deviance}
        found |= {"rivals": self.rivals.to_dict("records")}
        settings = self._settings._asdict() | {"reading": self.reading._asdict()}
        return found | {"dispersion": self.dispersion, "warnings": self.warnings, **settings}

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.reading}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<p>{html.escape(str(self.reading))}</p>"

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        tables = {"data": self.data, "fitted": self.fitted} | ({} if self._vague.any() else {"samples": self.samples()})
        for name, table in tables.items():
            (folder / f"{name}.csv").write_text(as_csv(table), encoding="utf-8")


def _is_vague(found: Estimate, scale: Scale, ends: Array, limits: Array) -> Array:
    """Undetermined, or with an interval that spans a factor of a hundred, has no end, or fills the bounds."""
    is_wide = np.where(scale.logged, ends[1] >= _VAGUE * ends[0], np.isinf(ends).any(axis=0))
    return is_wide | (ends == limits).all(axis=0) | found.best.undetermined

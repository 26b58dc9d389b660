"""`fit` and its result."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol._arguments import name_list, whole_number
from epicontrol._errors import EpicontrolWarning, ProblemError, SolveError, checked_range, located, unknown
from epicontrol._model.pointwise import Array
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._studies.fitting.differences import Differences, needs_differences
from epicontrol._studies.fitting.estimation import Estimate, Estimator, Scale
from epicontrol._studies.fitting.likelihood import LIKELIHOODS, variance
from epicontrol._studies.fitting.prediction import Predictor, Slopes, is_incidence, observed_equations
from epicontrol._tables.reader import read_table
from epicontrol._tables.table import Table
from epicontrol._tabulated import Tabulated
from epicontrol._text import plain
from epicontrol._writing import as_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VAGUE = np.log(100)  # an interval that spans a factor of a hundred says nothing
_MOST_SAMPLES = 1_000_000  # far more than a study can run
# Data that begin later than this many times their own span are probably in calendar years, or the like.
_LATE_START = 5
# Pearson's statistic per degree of freedom is about 1 for Poisson counts, and even in a short series seldom this much.
_OVERDISPERSED = 2.5
_CURVE_POINTS = 400  # enough for a smooth line in a figure


class _Curves(NamedTuple):
    """The observed columns by model time."""

    data: pd.DataFrame
    fitted: pd.DataFrame  # at the times of the data
    drawn: pd.DataFrame  # at those of a figure


class _Settings(NamedTuple):
    """What the record of a fit keeps of its arguments."""

    observe: dict[str, str]
    likelihood: str
    start: str | None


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
    deviance : float
        The sum of squares, or for counts the deviance.
    dispersion : float or None
        For counts, the variance is mean + dispersion * mean^2. It is 0 for Poisson counts, and None for least squares.
    data, fitted : pandas.DataFrame
        The observed columns and the model's values for them, by model time.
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
        curves: _Curves,
        settings: _Settings,
    ) -> None:
        self._found, self._scale, self._limits, self.level = found, scale, limits, level
        self.estimates = pd.Series(scale.values(found.point), index=limits.index, name="estimate")
        self.problem = problem.with_parameters(**self.estimates)
        ends = np.where(np.isinf(found.ends), limits.to_numpy().T, scale.values(found.ends))
        self.intervals = pd.DataFrame(ends.T, index=limits.index, columns=limits.columns)
        self._vague = np.diff(found.ends, axis=0)[0] >= np.where(scale.logged, _VAGUE, np.inf)
        self.table = pd.concat([self.estimates, self.intervals], axis=1).assign(identified=~self._vague)
        self.deviance = found.deviance
        self.dispersion = found.dispersion
        self.data, self.fitted, self._drawn = curves
        self._settings = settings
        self.warnings = [self._vagueness()] if self._vague.any() else []
        if settings.likelihood == "poisson":
            self.warnings += _overdispersion(curves, len(limits))

    def samples(self, count: int = 20, seed: int = 0) -> pd.DataFrame:
        """Draw parameter samples from the estimates' joint uncertainty.

        They come from the quadratic approximation, on the log scale for positive parameters, and are clipped to the
        bounds. Where the intervals are lopsided they understate the long side.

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
            raise SolveError(f"{self._vagueness()}; samples would be arbitrary")
        rng, found = np.random.default_rng(seed), self._found
        steps = rng.multivariate_normal(np.zeros(len(found.point)), found.covariance, count)
        if np.isfinite(found.freedom):
            steps /= np.sqrt(rng.chisquare(found.freedom, (count, 1)) / found.freedom)
        values = self._scale.values(found.point + steps).clip(*self._limits.to_numpy().T)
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

        return draw_fit(self.problem, self.data, self._drawn, figure)

    def _vagueness(self) -> str:
        names = ", ".join(self.estimates.index[self._vague])
        return f"the data cannot identify {names}: other values fit as well; fix one of them, or observe more"

    def _summary(self) -> dict[str, Any]:
        found = {"estimates": self.estimates, "table": self.table, "level": self.level, "deviance": self.deviance}
        return found | {"dispersion": self.dispersion, "warnings": self.warnings, **self._settings._asdict()}

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        tables = {"data": self.data, "fitted": self.fitted} | ({} if self._vague.any() else {"samples": self.samples()})
        for name, table in tables.items():
            (folder / f"{name}.csv").write_text(as_csv(table), encoding="utf-8")


def fit(
    problem: Problem,
    data: Any,
    observe: Mapping[str, str],
    estimate: Sequence[str] | str,
    start: Any = None,
    *,
    likelihood: str = "least_squares",
    time: str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    controls: Any = None,
    level: float = 0.95,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> Fit:
    """Estimate parameters from data by maximum likelihood, with intervals from the profile likelihood.

    The intervals count errors of observation only; chance in transmission itself is not modelled.

    Parameters
    ----------
    problem : Problem
        The model. The search starts from its parameter values, and runs it to the last row of the data, whatever
        its horizon.
    data : pandas.DataFrame, dict of columns, str or path-like
        A table, or a CSV, TSV or xlsx file, with a column of times or dates and the observed columns. A DataFrame's
        index counts as a column if it has a name or holds dates. Missing values are left out.
    observe : mapping of str to str
        For each observed column, the expression that it measures. ``{"in_bed": "I"}`` is prevalence at the row's
        time. ``{"cases": "rho * integral(infection)"}`` is incidence since the previous row; the first interval is as
        long as the second, but begins no earlier than t = 0.
    estimate : str or sequence of str
        The parameters to estimate. An element of a grouped one is ``"beta[65+]"``. To estimate an initial state,
        write it as a parameter; likewise a delay, or the time, threshold or size of an event.
    start : str, date or float, optional
        The date, or the time in the data, at which the model's t is 0; no row may be earlier. By default the first
        date, or time 0. Dates count in the problem's ``time_unit``, or in days.
    likelihood : {"least_squares", "poisson", "negative_binomial"}, default "least_squares"
        Least squares takes the errors to be independent and equally large. The others are for counts; the last also
        estimates how much more they vary than Poisson counts.
    time : str, optional
        The column of times or dates. By default the one that holds dates, else one with a name such as "time" or
        "day", else the first.
    bounds : mapping of str to (float, float), optional
        The lowest and highest value of estimated parameters, which must enclose their starting values. Without
        bounds, one that starts positive stays positive, and the others are free.
    controls : mapping or Trajectory, optional
        The controls in force while the data arose; by default all are off. Each is a number, an expression of ``t``,
        a Series indexed by time or a function of time, as in ``{"u": "0.5 if t > 20 else 0"}``. A solution is
        replayed. A decision takes a number, and is otherwise at its ``off``. See `simulate`.
    level : float, default 0.95
        The confidence level of the intervals, between 0 and 1.
    sheet : str, optional
        The sheet of a workbook; needed if several hold numbers.
    encoding : str, optional
        The code page of a text file, such as "cp1253". Unicode and Windows-1252 are recognised without it.
    decimal : {".", ","}, optional
        The decimal mark; needed if the cells leave it open, as "1,234" does.
    dates : {"dmy", "mdy"}, optional
        Whether the day or the month comes first; needed if the cells leave it open, as "03/04/2020" does.

    Returns
    -------
    Fit
        The ``estimates``, their ``intervals``, the ``problem`` with the estimates in it, ``samples`` and a ``plot``.

    Raises
    ------
    ProblemError
        If the data cannot be read, a name or an argument is invalid, there are no more observations than parameters,
        or the model breaks down at the starting values.
    SolveError
        If the search does not converge.

    Warns
    -----
    EpicontrolWarning
        If the data cannot identify a parameter, they vary too much for "poisson", or the file's code page is in doubt.

    Examples
    --------
    >>> import pandas as pd
    >>> import epicontrol as ec
    >>> data = pd.DataFrame(
    ...     {"date": pd.date_range("2024-03-06", periods=7, freq="5D"), "in_bed": [5, 19, 75, 198, 229, 150, 77]}
    ... )
    >>> fitted = ec.fit(ec.load("sir"), data, {"in_bed": "I"}, ["beta", "gamma"], start="2024-03-01")
    >>> fitted.estimates.round(2).to_dict()
    {'beta': 0.52, 'gamma': 0.21}
    """
    require_problem(problem)
    likelihood = likelihood.replace("-", "_")
    if likelihood not in LIKELIHOODS:
        raise unknown("likelihood", likelihood, LIKELIHOODS)
    if not 0 < level < 1 or not isinstance(observe, Mapping) or not observe:
        raise ProblemError('observe must map columns to expressions, as {"cases": "I"}, and level lie between 0 and 1')
    limits = _limits(problem, name_list(estimate, "estimate"), bounds or {})
    table = read_table(data, sheet=sheet, encoding=encoding, decimal=decimal, dates=dates)
    observed, starts = _observations(problem, table, observe, time, start, likelihood)
    times, present = observed.index.to_numpy(), observed.notna().to_numpy()
    if present.sum() <= len(limits):
        raise ProblemError(f"{present.sum()} observations are too few for {len(limits)} parameters")
    values = problem.parameter_values[limits.index].to_numpy()
    scale = Scale((values > 0) & (limits["lower"].to_numpy() >= 0), np.where(values != 0, np.abs(values), 1.0))
    with located(origin_of(problem)):
        kind = (
            Differences if needs_differences(observed_equations(problem, observe, controls, times[-1])) else Predictor
        )
        predictor = kind(problem, observe, list(limits.index), controls, times[-1])

        def predict(values: Array) -> tuple[Array, Slopes]:
            mean, slopes = predictor(values, starts, times)
            return mean[present], lambda is_precise: slopes(is_precise)[present]

        found = Estimator(predict, observed.to_numpy()[present], scale, likelihood, predictor.noise).run(
            values, limits.to_numpy().T, level
        )
    curves = _curves(predictor, scale.values(found.point), observed, starts)
    settings = _Settings(dict(observe), likelihood, None if start is None else str(start))
    result = Fit(problem, found, scale, limits, level, curves, settings)
    for message in result.warnings:
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    return result


def _limits(problem: Problem, names: Sequence[str], bounds: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """The range of each estimated parameter; one that starts positive stays positive."""
    values, rows = equations_of(problem).values, {}
    given = {plain(name): checked_range(pair, f"bounds: {name}") for name, pair in bounds.items()}
    for name in map(plain, names):
        if name in equations_of(problem).decisions:
            raise ProblemError(f"estimate: fit cannot estimate the decision '{name}'; make it a parameter")
        if name not in values:
            raise unknown("parameter", name, values)
        rows[name] = low, high = given.pop(name, (0.0 if values[name] > 0 else -np.inf, np.inf))
        if not (low <= values[name] <= high and low < high):
            raise ProblemError(f"bounds: {name} starts at {values[name]:g}, outside {low:g} to {high:g}")
    if given or not rows:
        raise (
            unknown("estimated parameter", next(iter(given)), rows)
            if rows
            else ProblemError("estimate names no parameter")
        )
    return pd.DataFrame(rows, index=["lower", "upper"], dtype=float).T.rename_axis("parameter")


def _observations(
    problem: Problem, table: Table, observe: Mapping[str, str], time: str | None, start: Any, likelihood: str
) -> tuple[pd.DataFrame, Array]:
    """The observed columns by model time, and the time at which each row's reporting interval begins."""
    columns, clock = (
        {name: table.column(name) for name in observe},
        table.column(time) if time else table.time_column(),
    )
    if clock in columns.values():
        raise table.error("no column of times or dates was found; name it with the option `time`")
    index = pd.Index(table.times(clock, start, problem.time_unit), name="time")
    observed = pd.DataFrame({name: table.numbers(place) for name, place in columns.items()}, index=index).sort_index()
    times, counted = observed.index.to_numpy(), [name for name, text in observe.items() if is_incidence(text)]
    if times[0] < 0 or times[-1] == 0:
        raise table.error(f"the data run from t = {times[0]:g} to {times[-1]:g}, but must follow `start`")
    if start is None and times[0] > _LATE_START * (times[-1] - times[0]) > 0:
        raise table.error(f"the data begin only at t = {times[0]:g}; say with `start` when the model begins")
    if likelihood != "least_squares" and (observed < 0).any(axis=None):
        raise table.error(f"column '{(observed < 0).any().idxmax()}' has a negative count")
    if counted and observed.index.has_duplicates:
        raise table.error(
            f"two rows are for t = {times[observed.index.duplicated()][0]:g}, so their reporting intervals are unclear"
        )
    # The first interval is as long as the second. One that ends at t = 0 lies before the model begins.
    starts = np.append(max(2 * times[0] - times[1], 0) if len(times) > 1 else 0, times[:-1])
    observed.loc[times == 0, counted] = np.nan
    return observed, starts


def _curves(predictor: Predictor | Differences, values: Array, observed: pd.DataFrame, starts: Array) -> _Curves:
    times = observed.index.to_numpy()
    fitted = pd.DataFrame(predictor(values, starts, times)[0], index=observed.index, columns=observed.columns)
    fine = np.union1d(np.linspace(0, times[-1], _CURVE_POINTS), times)
    drawn = pd.DataFrame(predictor(values, fine, fine)[0], index=fine, columns=observed.columns)
    for name in filter(lambda name: is_incidence(predictor.observe[name]), observed):
        drawn[name] = fitted[name][times > 0]
    return _Curves(observed, fitted, drawn)


def _overdispersion(curves: _Curves, parameters: int) -> list[str]:
    """A warning if the data vary too much for Poisson counts."""
    squares = (curves.data - curves.fitted) ** 2 / variance(curves.fitted.to_numpy(), 0.0)
    pearson = np.nansum(squares) / (curves.data.count().sum() - parameters)
    message = (
        f"the data vary {pearson:.0f} times as much as Poisson counts, so the intervals are too narrow; "
        "use negative_binomial"
    )
    return [message] if pearson > _OVERDISPERSED else []

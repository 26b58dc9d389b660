"""`fit`: parameters from data."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from epicontrol._arguments import name_list
from epicontrol._errors import EpicontrolWarning, ProblemError, unknown
from epicontrol._problem.problem import Problem, require_problem
from epicontrol._studies.fitting.best_fit import best_fit, ranges_of
from epicontrol._studies.fitting.likelihood import LIKELIHOODS
from epicontrol._studies.fitting.observations import Counting, observations
from epicontrol._studies.fitting.result import Fit, Settings
from epicontrol._tables.reader import read_table
from epicontrol._tables.timeline import Timing


def fit(
    problem: Problem,
    data: Any,
    observe: Mapping[str, str],
    estimate: Sequence[str] | str,
    start: Any = None,
    *,
    likelihood: str = "least_squares",
    time: Sequence[str] | str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    controls: Any = None,
    level: float = 0.95,
    starts: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    where: Mapping[str, Any] | None = None,
    weeks: str | None = None,
    per: str | None = None,
    stop: Any = None,
    cumulative: Sequence[str] | str | None = None,
    corrections: str | None = None,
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
        index counts as a column if it has a name or holds dates. Missing values are left out. If the dates run across
        the columns, a row takes the place of a column, under its label.
    observe : mapping of str to str
        For each observed column, the expression that it measures. ``{"in_bed": "I"}`` is prevalence at the row's
        time. ``{"cases": "rho * integral(infection)"}`` is incidence since the previous row; the first interval is as
        long as the second, but begins no earlier than t = 0. The count of a week or a month covers that period.
    estimate : str or sequence of str
        The parameters to estimate. An element of a grouped one is ``"beta[65+]"``. To estimate an initial state,
        write it as a parameter; likewise a delay, or the time, threshold or size of an event.
    start : str, date or float, optional
        The date, or the time in the data, at which the model's t is 0. By default the first date, or time 0. Rows
        with earlier dates are left out; earlier numbers are refused. "2022-W41" is that week's first day, whereas a
        bare 202240 puts the row of that number at t = 0. Dates count in the problem's ``time_unit``, or in days.
    likelihood : {"least_squares", "poisson", "negative_binomial"}, default "least_squares"
        Least squares takes the errors to be independent and equally large. The others are for counts; the last also
        estimates how much more they vary than Poisson counts.
    time : str or sequence of str, optional
        The column of times, dates, weeks or months, or several that make one time, as ``["YEAR", "WEEK"]``. By default
        the one that holds dates, else those with names such as "time", "day" or "year" and "week", else the first.
        Numbers under a title such as "week" are converted to the problem's ``time_unit``.
    bounds : mapping of str to (float, float), optional
        The lowest and highest value of estimated parameters, which must enclose their starting values. Without
        bounds, one that starts positive stays positive, and the others are free.
    controls : mapping or Trajectory, optional
        The controls in force while the data arose; by default all are off. Each is a number, an expression of ``t``,
        a Series indexed by time or a function of time, as in ``{"u": "0.5 if t > 20 else 0"}``. A solution is
        replayed. A decision takes a number, and is otherwise at its ``off``. See `simulate`.
    level : float, default 0.95
        The confidence level of the intervals, between 0 and 1.
    starts : int, optional
        How many starting values the search follows, up to 1000; by default 7 to 24, by the number of parameters, and 3
        with delays or events. They are spread over three decades to either side of the problem's values. With 1, the
        search only descends from those values, and scans no change point.
    sheet : str, optional
        The sheet of a workbook; needed if several hold numbers.
    encoding : str, optional
        The code page of a text file, such as "cp1253". Unicode and Windows-1252 are recognised without it.
    decimal : {".", ","}, optional
        The decimal mark; needed if the cells leave it open, as "1,234" does.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order in a date; needed if the cells leave it open, as "03/04/2020" and "24-03-06" do.
    where : mapping of str to a value or a list of values, optional
        Keep only the rows that hold these values, as ``{"state": "Ohio"}``.
    weeks : {"iso", "mmwr"}, optional
        The calendar that numbers the weeks. By default ISO, unless the title says MMWR or the data fit only that.
    per : {"day", "week", "month"}, optional
        Count the rows of each period into a column "count", zeros included, as for a file with a row per case. Any
        other observed column is added up over those rows.
    stop : str, date or float, optional
        The last date, or time in the data, to use.
    cumulative : str or sequence of str, optional
        Observed columns that are running totals. Their differences are fitted, so observe them with ``integral``.
        The first total only begins the first interval.
    corrections : {"merge", "skip"}, optional
        What becomes of a negative count. "merge" joins it with the fewest neighbouring intervals that make it up, so
        that the total is kept; "skip" leaves it out. By default a `cumulative` column is merged; in another, least
        squares keeps it and the likelihoods for counts refuse it.

    Returns
    -------
    Fit
        The ``estimates``, their ``intervals``, the ``problem`` with the estimates in it, ``samples``, a ``plot``, and
        the ``reading`` of the data.

    Raises
    ------
    ProblemError
        If the data cannot be read, a name or an argument is invalid, there are no more observations than parameters,
        a series ends before the data do, or the model breaks down at all the values tried.
    SolveError
        If the search finds no values with finite predictions.

    Warns
    -----
    EpicontrolWarning
        If the search failed, a rival optimum fits as well, an estimate lies on its bound, the residuals are correlated,
        the data cannot identify a parameter, they vary too much for "poisson", or the reading is in doubt:
        a column looks cumulative, corrections were merged, times repeat or are out of order, the weeks fit only the
        other calendar, or the code page is unclear.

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
    limits = ranges_of(problem, name_list(estimate, "estimate"), bounds or {})
    table = read_table(data, sheet=sheet, encoding=encoding, decimal=decimal, dates=dates, where=where)
    timing = Timing(name_list(time, "time"), start, weeks, per)
    counting = Counting(likelihood, name_list(cumulative, "cumulative"), corrections, stop)
    observed, begins, reading, doubts = observations(problem, table, observe, timing, counting)
    for message in doubts:  # before the search, since they may be why it fails
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    settings = Settings(dict(observe), likelihood, None if start is None else str(start), reading)
    result = best_fit(problem, observed, begins, limits, controls, level, settings, starts)
    for message in result.warnings:
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    result.warnings[:0] = doubts
    return result

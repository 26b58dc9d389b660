"""What a user should know before trusting a fit."""

import numpy as np
import pandas as pd
from scipy import stats

from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.estimation import Estimate
from epicontrol._studies.fitting.likelihood import residuals, variance

# Pearson's statistic per degree of freedom is about 1 for Poisson counts, and even in a short series seldom this much.
_OVERDISPERSED = 2.5
_RIDGE = 0.99  # estimates that are correlated more than this can make up for one another
# The chance of a false alarm over correlated residuals. Data that only rise or only fall are suspect to begin with.
_FALSE_ALARM, _FALSE_ALARM_IF_MONOTONE = 1e-3, 0.2
_LEAST_CORRELATION = 0.2  # less than this widens an interval by under a quarter
_LEAST_ROWS = 8  # fewer cannot show a correlation
_EXACT = 1e-6  # of the data's size: smaller residuals are those of the integration
# In variances of a residual: by this much a deviance must differ from that of a constant to be better or worse.
_CLEARLY = 10.0

_ADVICE = "start from values nearer the data, give bounds or more `starts`, or check the model and what is observed"


def vagueness(found: Estimate, names: pd.Index, is_vague: Array, data: pd.DataFrame, fitted: pd.DataFrame) -> list[str]:
    """Why the estimates may mean little. The data are blamed only if the model was brought to follow them."""
    listed, gain = ", ".join(names[is_vague]), _gain_over_constant(found, data)
    if gain < -_CLEARLY or (gain < 0 and is_vague.any() and _is_systematic(found, data, fitted)):
        return [
            f"the search failed, or the model cannot follow the data: its best fit is worse than a constant; {_ADVICE}"
        ]
    if not is_vague.any():
        return [] if found.has_converged else [f"the search stopped before it converged; {_ADVICE}"]
    if _is_systematic(found, data, fitted):
        return [
            f"the best fit that was found misses the data systematically, and leaves {listed} open, so the search may "
            f"have failed; {_ADVICE}"
        ]
    is_tied = (np.abs(found.best.correlation) > _RIDGE) & ~np.eye(len(names), dtype=bool)
    on_ridge = names[is_tied[is_vague].any(axis=0) | (is_tied.any(axis=0) & is_vague)]
    why = f"{', '.join(on_ridge)} lie on a ridge, along which " if len(on_ridge) else ""
    return [f"the data cannot identify {listed}: {why}other values fit as well; fix one of them, or observe more"]


def rivalry(rivals: pd.DataFrame, deviance: float) -> list[str]:
    """`rivals` has a row for each, with its deviance last."""
    if rivals.empty:
        return []
    values = ", ".join(f"{name} = {value:.4g}" for name, value in rivals.iloc[0, :-1].items())
    more = f", and so do {len(rivals) - 1} more in `rivals`" * (len(rivals) > 1)
    return [
        f"a rival optimum fits nearly as well, with a deviance of {rivals.iloc[0, -1]:.6g} against {deviance:.6g} at "
        f"{values}{more}; the intervals span them all"
    ]


def on_edges(found: Estimate, estimates: pd.Series, limits: pd.DataFrame) -> list[str]:
    return [
        f"the estimate of {estimates.index[place]} lies "
        + (
            f"at {estimates.iloc[place]:.6g}, beyond which {breakdown}"
            if breakdown
            else f"on its {limits.columns[side]} bound, {limits.iloc[place, side]:g}"
        )
        + "; the data may favour a value beyond it, and the intervals hold only if that is impossible"
        for place, side, breakdown in found.edges
    ]


def overdispersion(data: pd.DataFrame, fitted: pd.DataFrame, parameters: int) -> list[str]:
    """A warning if the data vary too much for Poisson counts."""
    squares = (data - fitted) ** 2 / variance(fitted.to_numpy(), 0.0)
    pearson = np.nansum(squares) / (data.count().sum() - parameters)
    message = (
        f"the data vary {pearson:.0f} times as much as Poisson counts, so the intervals are too narrow; "
        "use negative_binomial"
    )
    return [message] if pearson > _OVERDISPERSED else []


def correlations(found: Estimate, data: pd.DataFrame, fitted: pd.DataFrame) -> list[str]:
    """A warning for each column whose errors are not independent, as every likelihood here takes them to be."""
    messages = []
    for name in data:
        correlation, chance = _serial_correlation(found, data[name], fitted[name])
        is_monotone = _is_monotone(data[name])
        if correlation > _LEAST_CORRELATION and chance < (_FALSE_ALARM_IF_MONOTONE if is_monotone else _FALSE_ALARM):
            cause = (
                "if these are cumulative counts, fit their differences with the option `cumulative`"
                if is_monotone
                else "the fit misses a pattern in the data"
            )
            messages.append(
                f"successive residuals of '{name}' are correlated ({correlation:.2f}), so the intervals are too "
                f"narrow; {cause}"
            )
    return messages


def _is_monotone(column: pd.Series) -> bool:
    return bool(column.dropna().is_monotonic_increasing or column.dropna().is_monotonic_decreasing)


def _is_systematic(found: Estimate, data: pd.DataFrame, fitted: pd.DataFrame) -> bool:
    """Running totals have correlated residuals even at the true values."""
    tests = [_serial_correlation(found, data[name], fitted[name]) for name in data if not _is_monotone(data[name])]
    return any(correlation > _LEAST_CORRELATION and chance < _FALSE_ALARM for correlation, chance in tests)


def _serial_correlation(found: Estimate, data: pd.Series, fitted: pd.Series) -> tuple[float, float]:
    """That of neighbouring residuals, and the chance of so much among independent ones."""
    counts, mean = data.dropna().to_numpy(), fitted.to_numpy()[data.notna().to_numpy()]
    if len(counts) < _LEAST_ROWS or np.abs(counts - mean).max() <= _EXACT * np.abs(counts).max():
        return 0.0, 1.0
    errors = (counts - mean) / np.sqrt(variance(mean, found.dispersion))
    correlation = errors[1:] @ errors[:-1] / (errors @ errors)
    return float(correlation), float(stats.norm.sf(correlation * np.sqrt(len(errors))))


def _gain_over_constant(found: Estimate, data: pd.DataFrame) -> float:
    """How far the deviance lies below that of each column's mean, in variances of a residual about that mean."""
    columns = [data[name].dropna().to_numpy() for name in data if data[name].notna().any()]
    constant = sum((residuals(own, np.full(len(own), own.mean()), found.dispersion)[0] ** 2).sum() for own in columns)
    exact = (_EXACT * (data.abs().max(axis=None) or 1.0)) ** 2
    unit = max(constant / data.count().sum(), exact) if found.dispersion is None else 1.0
    return float((constant - found.best.deviance) / unit)

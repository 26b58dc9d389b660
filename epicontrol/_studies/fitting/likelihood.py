"""Each likelihood as residuals whose sum of squares is its deviance, so that one optimiser serves all."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import xlogy

from epicontrol._model.pointwise import Array

LIKELIHOODS = ("least_squares", "poisson", "negative_binomial")

# The floor of a mean count and of its variance, so that a prediction of none has a logarithm and a weight.
_LEAST_MEAN = 1e-12
# The slope of a smaller residual is rounding over rounding, so its limit is taken.
_SMALL_RESIDUAL = 1e-5
# The search ends here, where the standard deviation is thirty times the mean and counts say nothing any more.
_MOST_DISPERSION = 1e3


def variance(mean: Array, dispersion: float | None) -> Array:
    """`dispersion` is None for least squares, 0 for Poisson counts, and 1 / size for negative binomial ones."""
    return np.ones(mean.shape) if dispersion is None else np.maximum(mean + dispersion * mean**2, _LEAST_MEAN)


def residuals(data: Array, mean: Array, dispersion: float | None) -> tuple[Array, Array]:
    """Signed roots of the deviances, and their derivatives with respect to the mean."""
    if dispersion is None:
        return mean - data, np.ones(mean.shape)
    mean = np.maximum(mean, _LEAST_MEAN)
    rest = (data + 1 / dispersion) * np.log1p((data - mean) / (mean + 1 / dispersion)) if dispersion else data - mean
    roots = np.sign(mean - data) * np.sqrt(np.maximum(2 * (xlogy(data, data / mean) - rest), 0))
    spread = variance(mean, dispersion)
    return roots, np.divide(mean - data, spread * roots, out=1 / np.sqrt(spread), where=np.abs(roots) > _SMALL_RESIDUAL)


def matched_dispersion(data: Array, mean: Array, freedom: int) -> float:
    """The dispersion at which Pearson's statistic equals its degrees of freedom.

    Maximum likelihood would underestimate it in a short series, and the intervals with it.
    """

    def surplus(dispersion: float) -> float:
        return float(((data - mean) ** 2 / variance(mean, dispersion)).sum()) - freedom

    if surplus(0) <= 0:
        return 0.0
    return _MOST_DISPERSION if surplus(_MOST_DISPERSION) > 0 else float(brentq(surplus, 0, _MOST_DISPERSION))

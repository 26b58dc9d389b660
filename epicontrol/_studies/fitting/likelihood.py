"""Each likelihood as residuals whose sum of squares is its deviance, so that one optimiser serves all."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, xlogy

from epicontrol._model.pointwise import Array

LIKELIHOODS = ("least_squares", "poisson", "negative_binomial")

# The floor of a mean count and of its variance, so that a prediction of none has a logarithm and a weight.
_LEAST_MEAN = 1e-12
# The slope of a smaller residual is rounding over rounding, so its limit is taken.
_SMALL_RESIDUAL = 1e-5
# The search ends here, where the standard deviation is thirty times the mean and counts say nothing any more.
_MOST_DISPERSION = 1e3
# It begins where the largest count has this share more variance than a Poisson count, which is as good as none.
_NO_EXCESS = 1e-3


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


def likeliest_dispersion(data: Array, mean: Array, slopes: Array) -> float:
    """By the adjusted profile likelihood of Cox and Reid. `slopes` span the ways in which the fit could move the mean.

    Plain maximum likelihood forgets that the mean was fitted to these same counts, and underestimates it.
    """
    mean = np.maximum(mean, _LEAST_MEAN)

    def surprise(logarithm: float) -> float:
        size = np.exp(-logarithm)
        likelihood = xlogy(data, mean / (mean + size)) - size * np.log1p(mean / size) - betaln(size, data + 1)
        information = slopes.T @ (slopes / variance(mean, 1 / size)[:, None])
        return float(np.linalg.slogdet(information)[1] / 2 - (likelihood - np.log(data + size)).sum())

    least = np.log(_NO_EXCESS / max(mean.max(), 1))
    found = minimize_scalar(surprise, bounds=(least, np.log(_MOST_DISPERSION)), method="bounded")
    return 0.0 if surprise(least) <= found.fun or found.x < least + 1 else float(np.exp(found.x))

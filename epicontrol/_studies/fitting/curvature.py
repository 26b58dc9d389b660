"""Corrections for a model whose predictions bend, or fold back on themselves, within the reach of the noise.

The rise in deviance from the best fit to the truth is then larger on average than its chi-squared law says. With
noisy counts this matters: the tail of an outbreak can be much the same at two different rates of recovery.
"""

import numpy as np
from scipy import stats

from epicontrol._errors import ModelError
from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.deviance import Deviance, Trial
from epicontrol._studies.fitting.likelihood import residuals, variance

_STEP = 1e-2  # in standard errors, of the differences that give second derivatives
_LARGEST = 1.5  # the correction is the first term of a series, which says nothing once it is this large


def corrected_quantiles(
    deviance: Deviance, best: Trial, covariance: Array, others: list[Trial], level: float, freedom: float
) -> Array:
    """For each parameter, the root of the rise in deviance that ends its interval. `others` are further optima."""
    plain, mean = stats.t.ppf((1 + level) / 2, freedom), deviance.mean(best.point)[0]
    gaps = [np.linalg.norm(residuals(mean, deviance.mean(other.point)[0], deviance.dispersion)[0]) for other in others]
    # The chance that noise lets a valley at this distance beat the true one by the whole margin. It is taken from
    # the chance of a miss that the level allows, of which it is never more than half.
    upset = max((stats.t.sf(gap / 2 + plain**2 / (2 * gap), freedom) for gap in gaps if gap > 0), default=0)
    return stats.t.isf((1 - level - upset) / 2, freedom) * np.sqrt(bartlett_factors(deviance, best.point, covariance))


def bartlett_factors(deviance: Deviance, point: Array, covariance: Array) -> Array:
    """For each parameter, the mean rise of its profile at the true value: 1 for a model that does not bend."""
    variances, axes = np.linalg.eigh(covariance)
    is_kept = variances > np.finfo(float).eps * variances.max()
    steps = (axes[:, is_kept] * np.sqrt(variances[is_kept])).T  # each one standard error long
    if not len(steps):
        return np.ones(len(point))
    try:
        tangents = _standardised(deviance, point) @ steps.T
        bends = np.stack([_bend(deviance, point, step, tangents, steps) for step in steps], axis=-1)
    except ModelError:
        return np.ones(len(point))
    bends = (bends + bends.transpose(0, 2, 1)) / 2
    whole = _excess(tangents, bends, np.eye(len(steps)))
    # With one parameter held, the fit moves in the directions that leave it alone.
    held = [_excess(tangents, bends, np.linalg.svd(moves[None])[2][1:].T) for moves in steps.T]
    return np.clip(np.nan_to_num(1 + whole - np.array(held), nan=1), 1, _LARGEST)


def _standardised(deviance: Deviance, point: Array) -> Array:
    """The derivatives of the predictions, on the scale where each has a variance of 1."""
    mean, slopes = deviance.linearised(point, True)
    return slopes / np.sqrt(variance(mean, deviance.dispersion))[:, None]


def _bend(deviance: Deviance, point: Array, step: Array, tangents: Array, steps: Array) -> Array:
    """How the tangents change along a step, or against it if a bound is in the way."""
    share = _STEP / max(np.abs(step).max(), 1)
    ahead = point + share * step
    share = share if (ahead == ahead.clip(*deviance.bounds)).all() else -share
    return (_standardised(deviance, point + share * step) @ steps.T - tangents) / share


def _excess(tangents: Array, bends: Array, directions: Array) -> float:
    """By how much the mean gain of fitting along these directions exceeds their number."""
    along, bent = tangents @ directions, directions.T @ bends @ directions
    across = bent - np.tensordot(along, np.tensordot(along.T, bent, 1), 1)
    return float(2 * (across**2).sum() - (np.trace(across, axis1=1, axis2=2) ** 2).sum()) / 4

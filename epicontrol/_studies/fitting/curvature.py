"""Bartlett's correction for a model whose predictions bend within the reach of the noise.

The rise in deviance from the best fit to the truth is then larger on average than its chi-squared law says. With
noisy counts this matters: the tail of an outbreak can be much the same at two different rates of recovery.
"""

import numpy as np

from epicontrol._errors import ModelError
from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.deviance import Deviance
from epicontrol._studies.fitting.likelihood import variance

_STEP = 1e-2  # in standard errors, of the differences that give second derivatives
_LARGEST = 1.5  # the correction is the first term of a series, which says nothing once it is this large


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

"""Maximum likelihood, and the uncertainty of its result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import least_squares

from epicontrol._errors import ModelError, SolveError
from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.likelihood import matched_dispersion, residuals, variance
from epicontrol._studies.fitting.prediction import Slopes

# The search. Distances are in logarithms, or for a parameter that may be negative in multiples of its start.
# This many other starts within this distance are scored, and the best is followed too, in case the user's is poor.
_SCATTER, _SCATTER_DISTANCE = 40, 2.5
# How far a logarithm may move from its start. One that the data leave open would otherwise drift until it overflows.
_REACH = 25.0
# The exponential of more than about this is no float.
_LARGEST_EXPONENT = 700
# Relative changes of the deviance that end a descent. A profile is followed only to a percent, so it needs less.
_FIT_TOLERANCE, _PROFILE_TOLERANCE = 1e-12, 1e-4
# A shorter relative step changes the prediction by less than the error of its integration.
_STEP_TOLERANCE = 1e-10
# With exact derivatives, a descent that needs more simulations than this is lost.
_MOST_EVALUATIONS = 300
# Deviances this close, relatively or near zero, belong to equally good fits.
_SAME_DEVIANCE, _NO_DEVIANCE = 1e-6, 1e-12
# The dispersion and the estimates are fitted in turn. They hardly depend on each other, so a few rounds settle both.
_FIRST_DISPERSION, _DISPERSION_ROUNDS = 0.1, 4

# The uncertainty.
# A direction whose singular value is below this share of the largest is one that the data do not determine.
_SINGULAR = 1e-6
# A smaller part in such a direction is noise, and leaves the parameter determined.
_TAKES_PART = 1e-2
# Over a shorter interval the likelihood is quadratic, and a profile would show only rounding.
_QUADRATIC = 1e-6
# An interval has no end if it is still open this far off in a logarithm, or else at this many quadratic half-widths.
_FURTHEST, _FURTHEST_HALF_WIDTHS = 5.0, 1e3
# An end is sought until the root of the rise in deviance is this near its target, which is all that an interval needs.
_END_PRECISION, _MOST_END_STEPS = 0.01, 12
# A step outwards takes the rise to be at least this share of its target, so that a flat stretch cannot throw it far.
_LEAST_SHARE = 0.3
# Stands in for a rise of zero, or one that rounding made negative.
_TINY = 1e-300


class Scale(NamedTuple):
    """The search runs over logarithms of parameters that start positive, unless their bounds allow less."""

    logged: Array
    sizes: Array

    def values(self, point: Array) -> Array:
        return np.where(self.logged, np.exp(np.clip(point, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)), point) * self.sizes

    def point(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logged, np.log(np.maximum(values / self.sizes, 0)), values / self.sizes)


class Estimate(NamedTuple):
    point: Array
    covariance: Array  # over the directions that the data determine
    undetermined: Array  # which parameters take part in the others
    deviance: float
    dispersion: float | None
    freedom: float  # of Student's t; infinite when the variance is known
    ends: Array  # [side, parameter] of the intervals; infinite where the data set no limit


class Estimator:
    """`predict` gives the mean of each datum and its derivatives with respect to the parameters.

    `noise` is the relative error of those derivatives, if they are not exact.
    """

    def __init__(
        self, predict: Callable[[Array], tuple[Array, Slopes]], data: Array, scale: Scale, likelihood: str, noise: float
    ) -> None:
        self.predict, self.data, self.scale, self.likelihood = predict, data, scale, likelihood
        self.dispersion = {"least_squares": None, "poisson": 0.0, "negative_binomial": _FIRST_DISPERSION}[likelihood]
        self._noise = noise
        self._last: tuple[bytes, Array, Slopes] | None = None

    def _mean(self, point: Array) -> tuple[Array, Slopes]:
        if self._last is None or self._last[0] != point.tobytes():
            self._last = point.tobytes(), *self.predict(self.scale.values(point))
        return self._last[1:]

    def _linearised(self, point: Array, is_precise: bool) -> tuple[Array, Array]:
        mean, slopes = self._mean(point)
        return mean, slopes(is_precise) * np.where(self.scale.logged, self.scale.values(point), self.scale.sizes)

    def _residuals(self, point: Array) -> Array:
        try:
            return residuals(self.data, self._mean(point)[0], self.dispersion)[0]
        except ModelError:
            return np.full(len(self.data), np.inf)  # the optimiser then takes a shorter step

    def _jacobian(self, point: Array) -> Array:
        mean, slopes = self._linearised(point, False)
        return residuals(self.data, mean, self.dispersion)[1][:, None] * slopes

    def _descend(self, start: Array, bounds: Array, free: Array | None = None) -> tuple[float, Array]:
        """The least deviance, infinite on failure, and its point. With `free`, only those move, and less exactly."""
        moving = np.ones(len(start), bool) if free is None else free

        def full(values: Array) -> Array:
            point = start.copy()
            point[moving] = values
            return point

        first = np.nan_to_num((self._residuals(start) ** 2).sum(), nan=np.inf, posinf=np.inf)
        if not moving.any() or np.isinf(first):
            return float(first), start
        result = least_squares(
            lambda values: self._residuals(full(values)),
            start[moving],
            lambda values: self._jacobian(full(values))[:, moving],
            tuple(bounds[:, moving]),
            ftol=max(_FIT_TOLERANCE, self._noise**2) if free is None else _PROFILE_TOLERANCE,
            xtol=max(_STEP_TOLERANCE, self._noise**2),
            gtol=None,  # since it would depend on the data's units
            max_nfev=_MOST_EVALUATIONS,
        )
        return (2 * result.cost if result.status > 0 else np.inf), full(result.x)

    def run(self, values: Array, limits: Array, level: float) -> Estimate:
        start = self.scale.point(values)
        self._mean(start)  # a model that fails at the user's own values should say why
        reach = np.where(self.scale.logged, _REACH, np.inf)
        bounds = np.clip([self.scale.point(limit) for limit in limits], start - reach, start + reach)
        deviance, point = self._best_fit(start, bounds)
        freedom = len(self.data) - len(point)
        for _ in range(_DISPERSION_ROUNDS) if self.likelihood == "negative_binomial" else ():
            self.dispersion = matched_dispersion(self.data, self._mean(point)[0], freedom)
            deviance, point = self._descend(point, bounds)
        noise = deviance / freedom if self.dispersion is None else 1.0
        covariance, undetermined = self._covariance(point)
        degrees = np.inf if self.likelihood == "poisson" else freedom
        radius = stats.t.ppf((1 + level) / 2, degrees) * np.sqrt(noise)
        ends = np.outer([-1, 1], np.full(len(point), np.inf))
        for place in np.flatnonzero(~undetermined).tolist():
            step = radius * covariance[place] / np.sqrt(covariance[place, place])
            ends[:, place] = [
                self._profile_end(point, place, sign * step, bounds, deviance, radius) for sign in (-1, 1)
            ]
        return Estimate(point, noise * covariance, undetermined, deviance, self.dispersion, degrees, ends)

    def _best_fit(self, start: Array, bounds: Array) -> tuple[float, Array]:
        moves = np.random.default_rng(0).uniform(-_SCATTER_DISTANCE, _SCATTER_DISTANCE, (_SCATTER, len(start)))
        others = np.clip(start + moves, *bounds)
        other = min(others, key=lambda point: np.nan_to_num((self._residuals(point) ** 2).sum(), nan=np.inf))
        own, rival = self._descend(start, bounds), self._descend(other, bounds)
        # Of two equally good fits, the one that came from the user's values is kept.
        best = own if own[0] <= rival[0] * (1 + _SAME_DEVIANCE) + _NO_DEVIANCE else rival
        if not np.isfinite(best[0]):
            raise SolveError("the fit did not converge; start from values that are nearer the data, or give bounds")
        return best

    def _covariance(self, point: Array) -> tuple[Array, Array]:
        """The inverse of the Fisher information where it has one, and the parameters that it leaves open."""
        mean, slopes = self._linearised(point, True)
        weighted = slopes / np.sqrt(variance(mean, self.dispersion))[:, None]
        _, singular, directions = np.linalg.svd(weighted, full_matrices=False)
        determined = singular > max(_SINGULAR, self._noise) * singular.max()
        covariance = (directions[determined].T / singular[determined] ** 2) @ directions[determined]
        return covariance, (np.abs(directions[~determined]) > _TAKES_PART).any(axis=0)

    def _profile_end(
        self, best: Array, place: int, step: Array, bounds: Array, deviance: float, radius: float
    ) -> float:
        """How far one parameter can go, with the others refitted, until the deviance has risen by `radius` squared.

        `step` is where a quadratic likelihood would put that. Rates of transmission and recovery lie on a
        curved ridge, where such intervals are too short.
        """
        if abs(step[place]) < _QUADRATIC:
            return float(best[place] + step[place])
        others = np.arange(len(best)) != place
        longest = _FURTHEST if self.scale.logged[place] else _FURTHEST_HALF_WIDTHS * abs(step[place])
        point = best + step * min(1, 1 / np.abs(step).max())
        inside, outside = 0.0, np.inf
        for _ in range(_MOST_END_STEPS):
            risen, point = self._descend(np.clip(point, *bounds), bounds, others)
            distance, share = abs(point[place] - best[place]), np.sqrt(max(risen - deviance, _TINY)) / radius
            if abs(share - 1) < _END_PRECISION:
                return float(best[place] + (point[place] - best[place]) / share)
            if share < 1 and (distance >= longest or point[place] in bounds[:, place]):
                return float(point[place] if distance < longest else np.sign(step[place]) * np.inf)
            inside, outside = (distance, outside) if share < 1 else (inside, distance)
            wanted = distance / max(share, _LEAST_SHARE)
            wanted = wanted if inside < wanted < outside else (inside + outside) / 2
            point = best + (point - best) * wanted / distance
        return float(point[place])

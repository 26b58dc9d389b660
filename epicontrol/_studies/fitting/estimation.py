"""Maximum likelihood, and the uncertainty of its result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import least_squares

from epicontrol._errors import ModelError, SolveError
from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.likelihood import matched_dispersion, residuals, variance

_SCATTER = 40  # other starting points that are scored, of which the best is followed too
_REACH = 25.0  # how far a logarithm may move from its start


class Scale(NamedTuple):
    """The search runs over logarithms of parameters that start positive, unless their bounds allow less."""

    logged: Array
    sizes: Array

    def values(self, point: Array) -> Array:
        return np.where(self.logged, np.exp(np.clip(point, -700, 700)), point) * self.sizes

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

    def half_widths(self, level: float) -> Array:
        quantile = stats.t.ppf((1 + level) / 2, self.freedom)
        return np.where(self.undetermined, np.inf, quantile * np.sqrt(np.diag(self.covariance)))


class Estimator:
    """`predict` gives the mean of each datum and its derivatives with respect to the parameters."""

    def __init__(
        self, predict: Callable[[Array], tuple[Array, Array]], data: Array, scale: Scale, likelihood: str
    ) -> None:
        self.predict, self.data, self.scale, self.likelihood = predict, data, scale, likelihood
        self.dispersion = {"least_squares": None, "poisson": 0.0, "negative_binomial": 0.1}[likelihood]
        self._last: tuple[bytes, Array, Array] | None = None

    def _mean(self, point: Array) -> tuple[Array, Array]:
        if self._last is None or self._last[0] != point.tobytes():
            values = self.scale.values(point)
            mean, slopes = self.predict(values)
            self._last = point.tobytes(), mean, slopes * np.where(self.scale.logged, values, self.scale.sizes)
        return self._last[1:]

    def _residuals(self, point: Array) -> Array:
        try:
            return residuals(self.data, self._mean(point)[0], self.dispersion)[0]
        except ModelError:
            return np.full(len(self.data), np.inf)  # the optimiser then takes a shorter step

    def _jacobian(self, point: Array) -> Array:
        mean, slopes = self._mean(point)
        return residuals(self.data, mean, self.dispersion)[1][:, None] * slopes

    def _descend(self, start: Array, bounds: Array) -> tuple[float, Array]:
        # The gradient's test is off because it depends on the data's units.
        result = least_squares(
            self._residuals, start, self._jacobian, tuple(bounds), ftol=1e-12, xtol=1e-10, gtol=None, max_nfev=300
        )
        return (2 * result.cost if result.status > 0 else np.inf), result.x

    def run(self, values: Array, limits: Array) -> Estimate:
        start = self.scale.point(values)
        self._mean(start)  # a model that fails at the user's own values should say why
        reach = np.where(self.scale.logged, _REACH, np.inf)
        bounds = np.clip([self.scale.point(limit) for limit in limits], start - reach, start + reach)
        others = np.clip(start + np.random.default_rng(0).uniform(-2.5, 2.5, (_SCATTER, len(start))), *bounds)
        other = min(others, key=lambda point: np.nan_to_num((self._residuals(point) ** 2).sum(), nan=np.inf))
        found = [self._descend(point, bounds) for point in (start, other) if np.isfinite(self._residuals(point)).all()]
        # Of two equally good fits, the one that came from the user's values is kept.
        deviance, point = (
            found[0] if found and found[0][0] <= found[-1][0] * (1 + 1e-6) + 1e-12 else (found or [(np.inf, start)])[-1]
        )
        if not np.isfinite(deviance):
            raise SolveError(
                "the fit did not converge; start from parameter values that are nearer the data, or give bounds"
            )
        freedom = len(self.data) - len(point)
        for _ in range(4) if self.likelihood == "negative_binomial" else ():
            self.dispersion = matched_dispersion(self.data, self._mean(point)[0], freedom)
            deviance, point = self._descend(point, bounds)
        return self._with_uncertainty(point, deviance, freedom)

    def _with_uncertainty(self, point: Array, deviance: float, freedom: int) -> Estimate:
        """From the Fisher information at the optimum."""
        mean, slopes = self._mean(point)
        _, singular, directions = np.linalg.svd(
            slopes / np.sqrt(variance(mean, self.dispersion))[:, None], full_matrices=False
        )
        determined = singular > 1e-6 * singular.max()
        noise = deviance / freedom if self.dispersion is None else 1.0
        covariance = noise * (directions[determined].T / singular[determined] ** 2) @ directions[determined]
        undetermined = (np.abs(directions[~determined]) > 1e-2).any(axis=0)
        return Estimate(
            point,
            covariance,
            undetermined,
            deviance,
            self.dispersion,
            np.inf if self.likelihood == "poisson" else freedom,
        )

"""The deviance as a function of the parameters, and descents on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from epicontrol._errors import ModelError
from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.likelihood import residuals
from epicontrol._studies.fitting.prediction import Slopes

# How far a logarithm may move from its start. One that the data leave open would otherwise drift until it overflows.
REACH = 25.0
# The exponential of more than about this is no float.
_LARGEST_EXPONENT = 700
# A shorter relative step changes the prediction by less than the error of its integration, precise or rough.
_SHORTEST_STEP, _SHORTEST_ROUGH_STEP = 1e-10, 1e-7
# Larger residuals or derivatives would overflow in the optimiser's products.
_HUGE = 1e60
# The simulations of one descent, before the other coordinates have their turn.
_TURN = 25
# Of the largest datum: on the scale of magnitudes, smaller numbers count as nearly zero.
_FAINT = 1e-3


class Scale(NamedTuple):
    """The search runs over logarithms of parameters that start positive, unless their bounds allow less."""

    logged: Array
    sizes: Array

    def values(self, point: Array) -> Array:
        return np.where(self.logged, np.exp(np.clip(point, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)), point) * self.sizes

    def point(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logged, np.log(np.maximum(values / self.sizes, 0)), values / self.sizes)


class Trial(NamedTuple):
    deviance: float  # infinite where the model breaks down
    point: Array
    has_converged: bool = False


@dataclass
class Deviance:
    """`predict` gives the mean of each datum and its derivatives, roughly or precisely."""

    predict: Callable[[Array, bool], tuple[Array, Slopes]]
    data: Array
    scale: Scale
    limits: Array  # [side, parameter], as values
    dispersion: float | None
    noise: float = 0.0  # the relative error of the derivatives, if they are not exact
    is_rough: bool = False
    # Comparing orders of magnitude instead leads from much further off to the data, though not to the best fit.
    in_magnitudes: bool = False
    _last: tuple[bytes, Array, Slopes] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        reach = np.where(self.scale.logged, REACH, np.inf)
        self.bounds = np.clip([self.scale.point(limit) for limit in self.limits], -reach, reach)

    def rough(self) -> "Deviance":
        return replace(self, is_rough=True)

    def mean(self, point: Array) -> tuple[Array, Slopes]:
        if self._last is None or self._last[0] != point.tobytes():
            self._last = point.tobytes(), *self.predict(self.scale.values(point).clip(*self.limits), self.is_rough)
        return self._last[1:]

    def linearised(self, point: Array, is_precise: bool = False) -> tuple[Array, Array]:
        mean, slopes = self.mean(point)
        found = slopes(is_precise) * np.where(self.scale.logged, self.scale.values(point), self.scale.sizes)
        return mean, np.where(np.abs(found) < _HUGE, found, 0)

    def residuals(self, point: Array) -> Array:
        """Infinite where the model breaks down. The optimiser then takes a shorter step."""
        try:
            found = self._compared(self.mean(point)[0])[0] if np.isfinite(point).all() else np.nan
        except ModelError:
            found = np.nan
        return np.asarray(found) if np.all(np.abs(found) < _HUGE) else np.full(len(self.data), np.inf)

    def jacobian(self, point: Array) -> Array:
        try:
            mean, slopes = self.linearised(point)
        except ModelError:  # on both sides of the point
            return np.zeros((len(self.data), len(point)))
        return self._compared(mean)[1][:, None] * slopes

    def at(self, point: Array) -> Trial:
        point = point.clip(*self.bounds)
        return Trial(float((self.residuals(point) ** 2).sum()), point)

    def of(self, mean: Array) -> float:
        return float((self._compared(mean)[0] ** 2).sum())

    def settle(self, start: Array, tolerance: float, most: int, free: Array | None = None) -> Trial:
        """Descents in the logarithms and in the values by turns, with about `most` simulations in all.

        A ridge on which a product stays fixed is straight in the first, and one of a difference in the second.
        """
        found = self.descend(start, tolerance, min(most, _TURN), free)
        for turn in range(1, most // _TURN):
            if found.has_converged or np.isinf(found.deviance):
                break
            found = self.descend(found.point, tolerance, _TURN, free, in_values=turn % 2 == 1)
        return found

    def descend(
        self, start: Array, tolerance: float, most: int, free: Array | None = None, in_values: bool = False
    ) -> Trial:
        """Until the deviance changes by less than the relative `tolerance`. With `free`, only those move."""
        first, moving = self.at(start), np.ones(len(start), bool) if free is None else free
        moving = moving & (self.bounds[0] < self.bounds[1])
        if np.isinf(first.deviance):
            return first
        if not moving.any() or not (self.residuals(first.point) @ self.jacobian(first.point))[moving].any():
            return first._replace(has_converged=True)
        # The optimiser's variables start at 1, which also makes that the length of its first step.
        origin, is_ratio = first.point[moving], self.scale.logged[moving] & in_values
        unit = np.where(self.scale.logged[moving], 1, np.maximum(np.abs(origin), 1))

        def full(z: Array) -> Array:
            point = first.point.copy()
            point[moving] = origin + np.where(is_ratio, np.log(z), (z - 1) * unit)
            return point.clip(*self.bounds)

        def jacobian(z: Array) -> Array:
            return self.jacobian(full(z))[:, moving] * np.where(is_ratio, 1 / z, unit)

        room = self.bounds[:, moving] - origin
        result = least_squares(
            lambda z: self.residuals(full(z)),
            np.ones(len(origin)),
            jacobian,
            tuple(np.where(is_ratio, np.exp(room), 1 + room / unit)),
            ftol=max(tolerance, self.noise**2),
            xtol=max(_SHORTEST_ROUGH_STEP if self.is_rough else _SHORTEST_STEP, self.noise**2),
            gtol=None,  # since it would depend on the data's units
            max_nfev=most,
        )
        return Trial(2 * result.cost, full(result.x), result.status > 0)

    def _compared(self, mean: Array) -> tuple[Array, Array]:
        if not self.in_magnitudes:
            return residuals(self.data, mean, self.dispersion)
        faint = _FAINT * np.abs(self.data).max() or 1.0
        return np.arcsinh(mean / faint) - np.arcsinh(self.data / faint), 1 / np.hypot(mean, faint)

"""Intervals from the profile likelihood, over all the valleys of the deviance that are deep enough."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from epicontrol._errors import ModelError
from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.deviance import Deviance, Trial
from epicontrol._studies.fitting.prediction import Slopes

# Over a shorter interval the likelihood is quadratic, and a profile would show only rounding.
_QUADRATIC = 1e-6
# An interval has no end if it is still open this far beyond the estimate and the start: in a logarithm, or else in
# multiples of the start and the estimate.
_FURTHEST, _FURTHEST_MULTIPLE = 7.0, 1e4
# An end is sought until the root of the rise in deviance is this near its target, which is all that an interval needs.
_END_PRECISION, _MOST_END_STEPS = 0.01, 40
# A step outwards is at most this many times the last, so that a flat stretch cannot throw it far.
_GROWTH = 3.0
# A step that went too far is cut to between these shares of itself.
_CUT = 0.1, 0.9
# Of the way so far: where so short a step still goes too far, the deviance jumps or the model breaks down.
_WALL = 1e-3
# Of the rise that ends an interval: a refit is this exact, and a rise or fall of ten times as much is real.
_EXACT, _REAL = 1e-3, 1e-2
_MOST_EVALUATIONS = 100  # of a refit
_BETWEEN = 0.5, 0.25, 0.75, 0.9  # of the way to another optimum: where a hump is looked for


class Profiles:
    """The square of each of the `radii` is the rise in deviance that ends that parameter's interval."""

    def __init__(self, precise: Deviance, best: Trial, radii: Array) -> None:
        self._radii, radius = radii, radii.min()
        rough = replace(precise, predict=lambda values, _: _rough_if_possible(precise, values), is_rough=True)
        error = np.linalg.norm(rough.residuals(best.point) - precise.residuals(best.point))
        is_close = error < _EXACT * radius and abs(rough.at(best.point).deviance - best.deviance) < _EXACT * radius**2
        self._deviance, self._best, self._radius = rough if is_close else precise, best, radius
        self._tolerance = min(_EXACT * radius**2 / max(best.deviance, np.finfo(float).tiny), _EXACT)
        self._met = [best]

    def admits(self, trial: Trial) -> bool:
        """Whether it fits well enough to lie within the intervals. If so they will hold it."""
        self._met.append(trial)
        return bool(trial.deviance < self._best.deviance + self._radius**2)

    def better(self) -> Trial | None:
        """A fit that was met on the way and beats the one taken for the best."""
        lowest = min(self._met, key=lambda trial: trial.deviance)
        return lowest if lowest.deviance < self._best.deviance - _REAL * self._radius**2 else None

    def are_apart(self, one: Trial, other: Trial) -> bool:
        """Whether worse fits lie between two optima. If not, they share a valley or a ridge."""
        place, highest = int(np.abs(one.point - other.point).argmax()), max(one.deviance, other.deviance)
        for share in _BETWEEN:
            between = one.point + share * (other.point - one.point)
            starts = (
                np.where(np.arange(len(between)) == place, between, end) for end in (between, one.point, other.point)
            )
            if all(self._refitted(start, place).deviance > highest + _REAL * self._radius**2 for start in starts):
                return True
        return False

    def ends(self, half_widths: Array) -> Array:
        """[side, parameter], infinite where the data set no limit. `half_widths` are those of a quadratic deviance."""
        ends = self._best.point + np.outer([-1, 1], half_widths)
        pending = [(side, place) for place in np.flatnonzero(half_widths >= _QUADRATIC).tolist() for side in (0, 1)]
        for is_first in (True, False):  # the profile of one parameter may lead beyond the end found for another
            for side, place in pending:
                sign = 2 * side - 1
                inside = [trial for trial in self._met if self._share(trial, place) < 1]
                outermost = max(inside, key=lambda trial: sign * trial.point[place])
                if is_first or sign * (outermost.point[place] - ends[side, place]) > 0:
                    ends[side, place] = self._end(outermost, place, sign, min(half_widths[place], 1.0))
                if self.better():
                    return ends
        return ends

    def _end(self, inside: Trial, place: int, sign: int, step: float) -> float:
        """How far one parameter can go, with the others refitted. Each step sets out from a fit that is good enough."""
        centre, bound = self._best.point[place], self._deviance.bounds[int(sign > 0), place]
        is_logged = self._deviance.scale.logged[place]
        furthest = max(sign * centre, 0) + _FURTHEST if is_logged else _FURTHEST_MULTIPLE * max(abs(centre), 1)
        for _ in range(_MOST_END_STEPS):
            here = inside.point[place]
            if sign * here >= furthest or here == bound:
                return sign * np.inf
            trial = self._refitted(self._ahead(inside, place, sign * step), place)
            step, before, share = abs(trial.point[place] - here), self._share(inside, place), self._share(trial, place)
            needed = (1 - before) / (share - before) if share > before else np.inf
            self._met.append(trial)
            if abs(share - 1) < _END_PRECISION and needed < _GROWTH:
                return float(np.clip(here + sign * step * needed, *self._deviance.bounds[:, place]))
            if share < 1:
                inside, step = trial, step * min(needed - 1, _GROWTH)
            elif (step := step * np.clip(needed, *_CUT)) < _WALL * _CUT[0] * max(abs(here - centre), _WALL):
                break
        return float(inside.point[place])

    def _ahead(self, inside: Trial, place: int, step: float) -> Array:
        """Along the valley, taken as straight in the logarithms or in the values: whichever fits better."""
        deviance, point = self._deviance, inside.point
        step = np.clip(point[place] + step, *deviance.bounds[:, place]) - point[place]
        others, tangent = np.arange(len(point)) != place, np.ones(len(point))
        if others.any():
            jacobian = deviance.jacobian(point)
            tangent[others] = -np.linalg.lstsq(jacobian[:, others], jacobian[:, place], rcond=_QUADRATIC)[0]
        logged, longest = deviance.scale.logged, _GROWTH * max(abs(step), 1)
        change = tangent * (np.expm1(step) if logged[place] else step)
        moves = [tangent * step, np.where(logged, np.log1p(np.maximum(change, -1)), change)]
        ahead = [point + np.where(others, np.where(logged, move.clip(-longest, longest), move), step) for move in moves]
        if np.abs(ahead[0] - ahead[1]).max() < _REAL * abs(step):
            return ahead[0]
        ahead.append(point + step * ~others)
        return min(map(deviance.at, ahead), key=lambda trial: trial.deviance).point

    def _refitted(self, start: Array, place: int) -> Trial:
        return self._deviance.settle(start, self._tolerance, _MOST_EVALUATIONS, np.arange(len(start)) != place)

    def _share(self, trial: Trial, place: int) -> float:
        return float(np.sqrt(max(trial.deviance - self._best.deviance, 0)) / self._radii[place])


def _rough_if_possible(deviance: Deviance, values: Array) -> tuple[Array, Slopes]:
    """A rough run gives up early, which must not be taken for the end of an interval."""
    with suppress(ModelError):
        return deviance.predict(values, True)
    return deviance.predict(values, False)

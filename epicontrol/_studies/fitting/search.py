"""The search for the best fit: many values are tried, a few are followed a short way, and the best to their ends."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.deviance import Deviance, Trial

# Values are tried up to this many decades from the user's, and then from the best fit so far.
_DECADES, _NEAR_DECADES = (1.0, 2.0, 3.0), (0.5, 1.0, 2.0)
_TRIED = 8  # for each start that is followed
# The simulations of a short descent, of one at each time of a scan, and of one to the end.
_SHORT, _SCANNED, _LONG = 12, 5, 150
_FOLLOWED = 3  # short descents, of each round and of each scan, that go on to their ends
# The relative changes of the deviance that end a short descent and a long one.
_SHORT_TOLERANCE, _LONG_TOLERANCE = 1e-3, 1e-6
# A round that lowers the deviance by this share is followed by another around its result, up to this many.
_PROGRESS, _MOST_ROUNDS = 1e-3, 5
_SAME_POINT = 0.02  # in a logarithm, or in multiples of the start


def default_starts(parameters: int, is_dear: bool) -> int:
    """A run with delays or events costs tens of rough ones, so such a model gets few."""
    return 3 if is_dear else min(4 + 3 * parameters, 24)


def search(deviance: Deviance, start: Array, scans: Mapping[int, Array], starts: int) -> list[Trial]:
    """The different optima that were found, best first. `scans` hold the coordinates to try for each change point."""
    found = distinct([deviance.settle(start, _LONG_TOLERANCE, _LONG)])
    rng = np.random.default_rng(0)
    for turn in range(_MOST_ROUNDS if starts > 1 else 0):
        before, is_near = found[0].deviance if found else np.inf, turn > 0 and bool(found)
        centre, count = (found[0].point, starts // 2) if is_near else (start, starts - 1)
        points = _spread(deviance, centre, _NEAR_DECADES if is_near else _DECADES, scans, _TRIED * count, rng)
        found = distinct([*found, *_followed(deviance, _short_descents(deviance, points, count, start, turn), found)])
        for place, coordinates in scans.items() if found else ():
            found = distinct([*found, *_followed(deviance, _scan(deviance, found[0].point, place, coordinates), found)])
        if found and found[0].deviance >= before * (1 - _PROGRESS):
            break
    return found


def distinct(trials: Iterable[Trial]) -> list[Trial]:
    """Best first, without repeats and breakdowns."""
    kept: list[Trial] = []
    for trial in sorted(trials, key=lambda trial: trial.deviance):
        if np.isfinite(trial.deviance) and _is_new(trial, kept):
            kept.append(trial)
    return kept


def _is_new(trial: Trial, known: list[Trial]) -> bool:
    return all(np.abs(trial.point - other.point).max() > _SAME_POINT for other in known)


def _spread(
    deviance: Deviance,
    centre: Array,
    decades: tuple[float, ...],
    scans: Mapping[int, Array],
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Points within each of these distances in turn. A change point may lie anywhere in the data."""
    shares = qmc.Halton(len(centre), seed=rng).random(count)
    distance, logged = np.log(10) * np.resize(decades, count)[:, None], deviance.scale.logged
    reach = np.where(logged, distance, np.exp(distance * rng.random(shares.shape)) * np.maximum(np.abs(centre), 1))
    low, high = (np.clip(centre + sign * reach, *deviance.bounds) for sign in (-1, 1))
    points = low + shares * (high - low)
    for place, coordinates in scans.items():
        points[:, place] = np.quantile(coordinates, shares[:, place])
    return points


def _short_descents(deviance: Deviance, points: Array, count: int, start: Array, turn: int) -> list[Trial]:
    """From the best of the points: half of them as the likelihood judges, and half by orders of magnitude."""
    magnitudes, scores = replace(deviance, in_magnitudes=True), []
    for point in points:
        own = deviance.at(point)
        scores.append([own.deviance, magnitudes.of(deviance.mean(own.point)[0]) if own.deviance < np.inf else np.inf])
    by_deviance, by_magnitude = np.argsort(scores, axis=0, kind="stable").T
    chosen = by_deviance[: count // 2]
    others = [start] * (turn == 0) + [*points[by_magnitude[~np.isin(by_magnitude, chosen)]]]
    led = [magnitudes.descend(point, _SHORT_TOLERANCE, _SHORT).point for point in others[: count - len(chosen)]]
    return [deviance.descend(point, _SHORT_TOLERANCE, _SHORT) for point in (*points[chosen], *led)]


def _scan(deviance: Deviance, best: Array, place: int, coordinates: Array) -> list[Trial]:
    """The dips of the deviance as a change point moves outwards from its best time, with the others refitted."""
    is_own, trials = np.arange(len(best)) == place, dict[float, Trial]()
    for side in (coordinates[coordinates < best[place]][::-1], coordinates[coordinates >= best[place]]):
        last = best
        for coordinate in side:
            trials[coordinate] = deviance.descend(
                np.where(is_own, coordinate, last), _SHORT_TOLERANCE, _SCANNED, ~is_own
            )
            last = trials[coordinate].point
    ordered = [trials[coordinate] for coordinate in coordinates]
    heights = np.pad([trial.deviance for trial in ordered], 1, constant_values=np.inf)
    is_dip = (heights[1:-1] <= heights[:-2]) & (heights[1:-1] <= heights[2:])
    # The deviance has a corner at each time of the data, so the lowest dip may hide another beside it.
    is_dip[np.argsort(heights[1:-1])[:2]] = True
    return [trial for trial, is_chosen in zip(ordered, is_dip) if is_chosen]


def _followed(deviance: Deviance, trials: list[Trial], known: list[Trial]) -> list[Trial]:
    new = [trial for trial in distinct(trials) if _is_new(trial, known)]
    return [deviance.settle(trial.point, _LONG_TOLERANCE, _LONG) for trial in new[:_FOLLOWED]]

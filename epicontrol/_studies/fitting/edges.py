"""Estimates that the data would push further: onto a bound, or to where the model breaks down."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol._errors import ModelError
from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.deviance import Deviance, Trial

_TOUCHING = 1e-5  # in a logarithm, or in multiples of the start; the optimiser stops just short of a bound
# A parameter has run to zero if it is this far below its start, and as far again fits no worse.
_FAR_SMALLER = np.log(1e3)
_NO_WORSE = 1e-7  # relative, of the deviance


class Edge(NamedTuple):
    place: int
    side: int  # 0 for the lower
    breakdown: str | None = None  # what happens beyond it, if it is not a bound


def along_edges(deviance: Deviance, best: Trial, tolerance: float, most: int) -> tuple[Deviance, Trial, list[Edge]]:
    """A descent that runs into a breakdown stops with all parameters, so it goes on with a bound in that place."""
    walled, closed = deviance, set[int]()
    while new := [wall for wall in _walls(deviance, best.point) if wall.place not in closed]:
        limits, values = walled.limits.copy(), deviance.scale.values(best.point)
        for place, side, _ in new:
            closed.add(place)
            limits[side, place] = values[place]
        walled = replace(deviance, limits=limits)
        best = walled.settle(best.point, tolerance, most)
    edges = _walls(deviance, best.point) if closed else []
    is_near = np.abs(best.point - np.array([deviance.scale.point(limit) for limit in deviance.limits])) < _TOUCHING
    is_near[0] |= _at_zero(deviance, best)
    return (
        walled if edges else deviance,
        best,
        edges + [Edge(int(place), int(side)) for side, place in np.argwhere(is_near)],
    )


def _walls(deviance: Deviance, point: Array) -> list[Edge]:
    found, downhill = [], -np.sign(deviance.residuals(point) @ deviance.jacobian(point))
    for place, step in enumerate(_TOUCHING * np.diag(downhill)):
        try:
            deviance.mean((point + step).clip(*deviance.bounds))
        except ModelError as error:
            found.append(Edge(place, int(step[place] > 0), str(error)))
    return found


def _at_zero(deviance: Deviance, best: Trial) -> Array:
    """A logarithm never gets there, so the sign is that the parameter has dwindled until it does nothing."""
    found = deviance.scale.logged & (deviance.limits[0] == 0) & (best.point < -_FAR_SMALLER)
    for place in np.flatnonzero(found):
        smaller = deviance.at(best.point - _FAR_SMALLER * (np.arange(len(found)) == place))
        found[place] = smaller.deviance <= best.deviance * (1 + _NO_WORSE)
    return found

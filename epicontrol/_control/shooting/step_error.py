"""The error of the integrator's steps: measuring it, and making up for it."""

from typing import NamedTuple

import numpy as np

from epicontrol._control.shooting.grid import Grid
from epicontrol._control.shooting.outputs import Outputs
from epicontrol._control.shooting.program import Correction, Iterate, output_weights
from epicontrol._control.shooting.shot import Shot
from epicontrol._model.pointwise import Array

_LEAST_PARTS, _MOST_PARTS = 4, 32  # into which the steps are cut for an accurate shot
_SHARE = 0.05  # of the tolerance: the error that such a shot may have
_TINY = 1e-300  # the size of a state that stays zero


class StepErrors(NamedTuple):
    """The worst relative errors."""

    outputs: float
    states: float


def step_errors(outputs: Outputs, shot: Shot, totals: Array) -> StepErrors:
    """By comparison with steps half as long."""
    scales, paths = outputs.system.scales, outputs.system.path.numel()
    halved = Shot(outputs, shot.grid.with_steps_split(2), shot.variables)
    with np.errstate(all="ignore"):
        errors = np.abs(halved.values[_shared_points(shot.grid, halved.grid)] - shot.values)
        of_totals = errors[-1, paths:] / scales.of_totals(totals)[: errors.shape[1] - paths]
        of_path = errors[:, :paths] / np.maximum(scales.of_path(totals), np.abs(shot.values[:, :paths]))
        of_states = np.abs(halved.states[::2] - shot.states) / (np.abs(halved.states).max(axis=0) + _TINY)
    parts = np.append(of_path, of_totals), of_states
    return StepErrors(*(np.nan_to_num(part.max(initial=0), nan=np.inf) for part in parts))


def accurate_shot(outputs: Outputs, iterate: Iterate, tolerance: float) -> Shot:
    """On steps so short that their error does not count. It falls as the fourth power of their length."""
    error = step_errors(outputs, Shot(outputs, iterate.grid, iterate.variables), iterate.totals).outputs
    parts = int(np.clip(np.ceil((error / (_SHARE * tolerance)) ** 0.25), _LEAST_PARTS, _MOST_PARTS))
    return Shot(outputs, iterate.grid.with_steps_split(parts), iterate.variables)


def correction(outputs: Outputs, iterate: Iterate, tolerance: float) -> Correction:
    """What an accurate shot has more than the iterate's own. With it, long steps lead to the accurate optimum."""
    if iterate.duals is None:
        return Correction(0.0, np.zeros(len(iterate.variables)))
    shot, fine = Shot(outputs, iterate.grid, iterate.variables), accurate_shot(outputs, iterate, tolerance)
    weights = output_weights(shot, iterate.duals.path, iterate.total_multipliers)
    shared, on_fine = _shared_points(shot.grid, fine.grid), np.zeros(fine.values.shape)
    on_fine[shared] = weights
    return Correction(
        fine.values[shared] - shot.values, fine.adjoint(on_fine).gradient - shot.adjoint(weights).gradient
    )


def _shared_points(grid: Grid, finer: Grid) -> Array:
    """The places of a grid's points among those of the same grid with its steps split evenly."""
    parts = (len(finer.steps) - 1) // (len(grid.steps) - 1)
    return grid.points.nodes * parts + grid.points.intervals

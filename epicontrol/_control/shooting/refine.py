"""Which constraints to impose, and where to add steps and intervals."""

import numpy as np

from epicontrol._control.shooting.grid import Grid
from epicontrol._control.shooting.outputs import Outputs
from epicontrol._control.shooting.program import Iterate
from epicontrol._control.shooting.shot import Shot
from epicontrol._model.pointwise import Array, involves
from epicontrol._simulation.extrema import vertices

_HIGHEST = 4  # at each point, so many of the constraints on states are imposed at first, and added in a round
_CLUSTER = np.array([-1, 0, 1]) / 6  # of a step: the new points around a maximum, which moves when it is pressed down
_MOST_ELASTICITY = 30  # a violation counts up to this many times, where the cost is that sensitive to it
_LEAST_RANGE = 1e-3  # of a control's size: a smaller range in use is noise
_SWITCH = 0.1  # of that range: a larger jump is a switch


def relative_excess(outputs: Outputs, shot: Shot, totals: Array) -> Array:
    """[point, path constraint]"""
    system = outputs.system
    excess = (shot.values[:, : system.path.numel()] - system.path_levels(totals)) / system.scales.of_path(totals)
    return np.where(system.is_equality, np.abs(excess), excess)


def working_set(outputs: Outputs, grid: Grid, excess: Array) -> Array:
    """[point, path constraint]: those on the controls alone, and those on states that are nearest to their limits.

    Among hundreds of samples or regions, most never bind, and each costs a dense row.
    """
    system, points, model = outputs.system, grid.points, grid.model
    is_start, is_end = points.fractions[:, None] == 0, np.append(np.diff(points.intervals) > 0, True)[:, None]
    is_free = grid.is_free[points.intervals].any(axis=1, keepdims=True)
    is_peak = np.arange(system.path.numel()) >= len(model.path.names)
    # The end of the interval before speaks for the start of this one, unless something jumps there.
    at_start = np.where(points.nodes[:, None] == 0, system.is_mixed | is_peak, system.is_mixed | system.is_timed)
    ranked = np.where(outputs.has_states & ~system.is_implied & (~is_start | at_start), excess, -np.inf)
    is_highest = np.argsort(np.argsort(-ranked, axis=1, kind="stable"), axis=1) < _HIGHEST
    without_states = is_start | is_end & is_free | involves(system.path, model.t)
    return np.where(outputs.has_states, (is_highest | system.is_equality) & np.isfinite(ranked), without_states)


def on_grid(iterate: Iterate, grid: Grid) -> Iterate:
    """The same policy, working set and multipliers on a grid that has all the points of its own."""
    assert iterate.duals
    old, new = iterate.grid.points, grid.points
    places = np.where(old.fractions == 0, *(np.searchsorted(new.times, old.times, side) for side in ("right", "left")))
    places -= old.fractions == 0
    imposed, path = (np.zeros((len(new.times), iterate.imposed.shape[1]), kind) for kind in (bool, float))
    imposed[places], path[places] = iterate.imposed, iterate.duals.path
    variables = grid.variables_of(iterate.grid.policy(iterate.variables))
    return iterate._replace(grid=grid, variables=variables, imposed=imposed, duals=iterate.duals._replace(path=path))


def violations(outputs: Outputs, iterate: Iterate, fine: Shot, cost_size: float) -> tuple[Array, Array]:
    """Times, with each maximum between them found, and at each the worst excess, weighted by its effect on the cost."""
    assert iterate.duals
    sizes = outputs.system.scales.of_path(iterate.totals)
    elasticity = np.clip(np.abs(iterate.duals.path.sum(axis=0)) * sizes / cost_size, 1, _MOST_ELASTICITY)
    worst = (relative_excess(outputs, fine, iterate.totals) * elasticity).max(axis=1, initial=-np.inf)
    if not len(sizes):
        return np.zeros(0), np.zeros(0)
    points = fine.grid.points
    return vertices(points.times, worst, points.intervals)


def with_points_at_maxima(grid: Grid, times: Array, excess: Array, allowed: float) -> Grid:
    around = np.pad(excess, 1, constant_values=-np.inf)
    tops = times[(excess > allowed) & (excess >= around[:-2]) & (excess >= around[2:])]
    tops = tops[~np.isin(tops, grid.steps)]
    lengths = np.diff(grid.steps)[np.searchsorted(grid.steps, tops) - 1]
    return grid.with_steps_at((tops[:, None] + lengths[:, None] * _CLUSTER).ravel())


class Halving:
    """Refines the intervals of the free controls: at first all, and then the halves of those that gained from it."""

    def __init__(self, grid: Grid, tolerance: float) -> None:
        self._tolerance = tolerance
        self.gain = np.inf if grid.is_free.any() else 0.0  # in relative cost, from the last halving
        self._cuts: Array | None = None
        self._cost_before: float | None = None  # while a halving waits to be judged

    def judge(self, iterate: Iterate, cost_size: float, violation: float) -> None:
        """Note the gain of the last halving, once broken constraints can no longer account for much of it."""
        if self._cost_before is not None:
            gain = abs(self._cost_before - iterate.objective) / cost_size
            if violation <= max(self._tolerance / 2, gain / 2):
                self.gain, self._cost_before = gain, None

    def applied(self, iterate: Iterate, grid: Grid) -> Grid:
        """`grid`, which has the iterate's intervals, with the next halving if one is due."""
        if self.gain <= self._tolerance or self._cost_before is not None:
            return grid
        is_free = np.asarray(grid.is_free.any(axis=1))
        halved = grid.with_intervals_halved(is_free if self._cuts is None else is_free & self._promising(iterate))
        self._cuts, self._cost_before = np.setdiff1d(halved.intervals, grid.intervals), iterate.objective
        return halved

    def _promising(self, iterate: Iterate) -> Array:
        """The gain is shared out among the cuts by how far the controls now break at each."""
        grid = iterate.grid
        ends, lengths = grid.ends(iterate.variables) * grid.is_free[:, None], np.diff(grid.intervals)
        ends = ends / np.maximum(np.ptp(ends, axis=(0, 1)), _LEAST_RANGE * grid.sizes)
        jumps, shorter = np.abs(ends[1:, 0] - ends[:-1, 1]), np.minimum(lengths[:-1], lengths[1:])
        bends = np.abs(np.diff((ends[:, 1] - ends[:, 0]) / lengths[:, None], axis=0)) * shorter[:, None]
        is_cut = np.isin(grid.intervals[1:-1], np.asarray(self._cuts))
        breaks = is_cut * shorter * (jumps + bends).sum(axis=1)
        order = np.argsort(breaks, kind="stable")
        is_spared = np.zeros(len(breaks), bool)
        is_spared[order] = np.cumsum(breaks[order]) * self.gain <= self._tolerance * breaks.sum()
        # A switch that lies near an edge shows no gain until the intervals beside it are short.
        is_switch = ((jumps > _SWITCH) & grid.is_free[1:] & grid.is_free[:-1]).any(axis=1)
        chosen = np.pad(~is_spared | is_switch, 1)
        return chosen[:-1] | chosen[1:]

"""The controls as variables, and the steps of the integrator."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import merged, midpoints
from epicontrol._simulation.policy import Policy, piece_at

_INWARD = 1e-9  # of an interval: its ends read a policy from inside it


class Points(NamedTuple):
    """Where path constraints can be imposed: at the start of each interval and at the end of each step, in order."""

    times: Array
    nodes: Array  # each one's place among the steps' edges
    intervals: Array
    fractions: Array  # of the interval


@dataclass(frozen=True, eq=False)
class Grid:
    """A held control has one variable per period. Any other is a line on each interval, with one at either end."""

    model: Model
    intervals: Array  # edges, with every jump of the problem among them
    steps: Array  # edges, with those of the intervals among them
    sizes: Array  # of the controls: a variable is a value over its size

    @classmethod
    def even(cls, model: Model, intervals: Array, longest_step: float, sizes: Array) -> "Grid":
        counts = np.ceil(np.diff(intervals) / longest_step - _INWARD).astype(int).clip(1)
        return cls(model, intervals, _split(intervals, counts), sizes)

    def with_steps_split(self, parts: int) -> "Grid":
        return replace(self, steps=_split(self.steps, np.full(len(self.steps) - 1, parts)))

    def with_steps_at(self, times: Array) -> "Grid":
        return replace(self, steps=_with_edges(self.steps, times))

    def with_intervals_halved(self, chosen: Array) -> "Grid":
        """Each is cut at the edge of a step nearest its middle, if one is near, so that no step becomes a sliver."""
        middles, lengths = midpoints(self.intervals)[chosen], np.diff(self.intervals)[chosen]
        nearest = self.steps[np.searchsorted(midpoints(self.steps), middles)]
        cuts = np.where(np.abs(nearest - middles) < lengths / 5, nearest, middles)
        return replace(self, intervals=np.union1d(self.intervals, cuts), steps=np.union1d(self.steps, cuts))

    @cached_property
    def phases(self) -> Array:
        return midpoints(self.intervals)

    @cached_property
    def is_free(self) -> Array:
        """[interval, control]: whether it may act, and is not held."""
        return self._can_act & np.array([not window.hold for window in self.model.schedule.windows])

    @cached_property
    def _can_act(self) -> Array:
        return self.model.schedule.is_open(self.phases) & (self.model.lower < self.model.upper)

    @cached_property
    def places(self) -> Array:
        """[interval, end, control]: the variable, or -1 where the control is off. Variables are in order of time."""
        owners = np.arange(self.is_free.size * 2).reshape(len(self.phases), 2, -1)
        for control, window in enumerate(self.model.schedule.windows):
            if window.hold:
                period = np.where(self._can_act[:, control], window.period(self.phases), -1)
                _, first, back = np.unique(period, return_index=True, return_inverse=True)
                owners[:, :, control] = owners[first[back], :1, control]
        acts = np.broadcast_to(self._can_act[:, None], owners.shape)
        places = np.full(owners.shape, -1)
        places[acts] = np.unique(owners[acts], return_inverse=True)[1]
        return places

    @cached_property
    def controls(self) -> Array:
        """The control of each variable."""
        found, is_used = np.zeros(self.places.max() + 1, int), self.places >= 0
        found[self.places[is_used]] = np.nonzero(is_used)[2]
        return found

    @property
    def bounds(self) -> tuple[Array, Array]:
        return (self.model.lower / self.sizes)[self.controls], (self.model.upper / self.sizes)[self.controls]

    @cached_property
    def step_intervals(self) -> Array:
        return piece_at(self.intervals, midpoints(self.steps))

    def fractions(self, times: Array, intervals: Array) -> Array:
        return (times - self.intervals[intervals]) / np.diff(self.intervals)[intervals]

    @cached_property
    def points(self) -> Points:
        firsts = np.flatnonzero(np.diff(self.step_intervals, prepend=-1))
        nodes = np.insert(np.arange(1, len(self.steps)), firsts, firsts)
        intervals = np.insert(self.step_intervals, firsts, self.step_intervals[firsts])
        return Points(self.steps[nodes], nodes, intervals, self.fractions(self.steps[nodes], intervals))

    def ends(self, variables: Array) -> Array:
        """[interval, end, control]: the controls' values."""
        return np.where(self.places >= 0, np.append(variables, 0)[self.places] * self.sizes, self.model.off)

    def by_variable(self, slopes: Array) -> Array:
        """From derivatives with respect to `ends` to those with respect to the variables."""
        return np.bincount(self.places.ravel() + 1, (slopes * self.sizes).ravel(), len(self.controls) + 1)[1:]

    def policy(self, variables: Array) -> Policy:
        left, right = np.moveaxis(self.ends(variables), 1, 0)
        return Policy(self.intervals, np.stack([left + right, right - left], 1) / 2, self.model.lower, self.model.upper)

    def variables_of(self, policy: Policy) -> Array:
        times = self.intervals[:-1, None] + np.diff(self.intervals)[:, None] * [_INWARD, 1 - _INWARD]
        values = policy.at(times.ravel()).reshape(self.places.shape) / self.sizes**2
        return np.clip(self.by_variable(values) / self.by_variable(np.ones(values.shape) / self.sizes), *self.bounds)


def _split(edges: Array, parts: Array) -> Array:
    parent = np.repeat(np.arange(len(parts)), parts)
    rank = np.arange(len(parent)) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(edges[parent] + np.diff(edges)[parent] * rank / parts[parent], edges[-1])


def _with_edges(edges: Array, times: Array) -> Array:
    """The old edges stay exactly as they are."""
    times = merged(times, edges[-1])[1:-1]
    nearest = edges[np.searchsorted(midpoints(edges), times)]
    return np.union1d(edges, times[np.abs(nearest - times) > _INWARD * edges[-1]])

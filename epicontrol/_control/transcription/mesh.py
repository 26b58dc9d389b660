"""The mesh: its intervals, which edges may move, and the form each control takes on each interval."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from epicontrol._control.transcription.radau import Radau, bernstein, radau
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import Schedule, midpoints
from epicontrol._simulation.policy import piece_at

SHORTEST_ARC = 0.02  # one solve may shorten an arc to this share of its length

_COLLAPSED = 1.05  # times that share: an interior-point method stops a little short of it
_SAME_SWITCH = 1e-7  # of the horizon: switches this close to each other, or to a knot, are one
_SLIVER = 0.25  # of the intervals beside it: a plain edge closer than this to a switch is dropped
_SAME_JUMP = 1e-9  # relative: a jump this close to a knot is that knot


class Edge(IntEnum):
    PLAIN = 0  # keeps its relative place between the knots on either side
    TRIAL = 1  # a plain edge that only serves to find a switch
    FIXED = 2  # a knot at a jump of the problem
    FREE = 3  # a knot that the optimiser moves: a switch, or a free end time
    CORNER = 4  # a knot that moves with the time at which the states pass a corner of the equations


class Shape(IntEnum):
    OFF = 0
    LOWER = 1
    UPPER = 2
    HELD = 3  # one value over a whole period
    CONSTANT = 4
    QUADRATIC = 5
    FULL = 6  # of the highest degree that is safe


def control_basis(shape: int, rule: Radau) -> Array:
    """The matrix from a control's variables on one interval to its values at the points.

    The variables are Bernstein coefficients, so bounds on them hold between the points too. Their degree is two
    below the states': at a higher one the quadrature is inexact, and the optimiser gains by chattering.
    """
    degree = len(rule.nodes) - 2 if shape == Shape.FULL else 2 if shape == Shape.QUADRATIC else 0
    return bernstein(max(min(degree, len(rule.nodes) - 2), 0), rule.points)


def next_jump(schedule: Schedule, time: float) -> float:
    """The first jump after this time, or the horizon."""
    return float(schedule.jumps[schedule.jumps > time * (1 + _SAME_JUMP)].min(initial=schedule.horizon))


@dataclass(frozen=True)
class Mesh:
    edges: Array
    kinds: Array  # an Edge per edge
    shapes: Array  # a Shape per interval and control
    degree: int
    smoothing: float = 0.0  # how far min, max and abs are smoothed, relative to their arguments

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def rule(self) -> Radau:
        return radau(self.degree)

    @property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    @property
    def middles(self) -> Array:
        return midpoints(self.edges)

    @property
    def knots(self) -> Array:
        return np.flatnonzero(self.kinds >= Edge.FIXED)

    @property
    def is_seeking_arcs(self) -> bool:
        """Whether a control that enters linearly still has one value per interval, to show where it switches."""
        return bool((self.shapes == Shape.CONSTANT).any())

    def times(self, fractions: Array) -> Array:
        return self.edges[:-1, None] + self.lengths[:, None] * fractions

    def points_at(self, times: Array) -> tuple[Array, Array]:
        """For times on edges, the interval and the point: the start of the interval after each, or else the end."""
        edges = np.searchsorted(self.middles, times)
        return np.minimum(edges, len(self) - 1), np.where(edges < len(self), 0, self.degree)

    def split(self, parts: Array, kind: Array | Edge = Edge.PLAIN) -> "Mesh":
        """Cut each interval into its number of equal parts."""
        parent = np.repeat(np.arange(len(self)), parts)
        rank = np.arange(len(parent)) - np.repeat(np.cumsum(parts) - parts, parts)
        edges = np.append(self.edges[parent] + self.lengths[parent] * rank / parts[parent], self.edges[-1])
        kinds = np.where(rank == 0, self.kinds[parent], np.broadcast_to(kind, len(self))[parent])
        return replace(self, edges=edges, kinds=np.append(kinds, self.kinds[-1]), shapes=self.shapes[parent])

    def on(self, edges: Array, kinds: Array) -> "Mesh":
        """The same forms of the controls on other edges."""
        shapes = self.shapes[piece_at(self.edges, midpoints(edges))]
        return replace(self, edges=edges, kinds=kinds, shapes=shapes)

    def with_switches(self, switches: Array, kind: Edge = Edge.FREE) -> "Mesh":
        """Swap the trial edges, and any plain edge that would leave a sliver, for edges at the switches."""
        end, knots = self.edges[-1], self.edges[self.knots]
        switches = np.sort(switches)
        switches = switches[np.diff(switches, prepend=-end) > _SAME_SWITCH * end]
        switches = switches[np.abs(switches[:, None] - knots).min(axis=1) > _SAME_SWITCH * end]
        edges, kinds = self.edges[self.kinds != Edge.TRIAL], self.kinds[self.kinds != Edge.TRIAL]
        room = np.minimum(np.diff(edges, prepend=-np.inf), np.diff(edges, append=np.inf))
        keep = (kinds != Edge.PLAIN) | (np.abs(edges[:, None] - switches).min(axis=1, initial=np.inf) > _SLIVER * room)
        edges, kinds = (
            np.concatenate([edges[keep], switches]),
            np.concatenate([kinds[keep], np.full(len(switches), kind)]),
        )
        order = np.argsort(edges)
        return self.on(edges[order], kinds[order])

    def knot_bounds(self, schedule: Schedule) -> tuple[Array, Array]:
        """How far each knot may move in one solve: never past a jump, nor the end outside the horizon."""
        times, free = self.edges[self.knots], self.kinds[self.knots] >= Edge.FREE
        lower, upper = np.where(free, 0.0, times), np.where(free, np.inf, times)
        if free[-1]:
            lower[-1], upper[-1] = schedule.earliest_end, next_jump(schedule, times[~free].max())
        return lower, upper

    def collapsed_arcs(self, before: "Mesh") -> Array:
        """Which arcs, from knot to knot, a solve has shortened as far as it may."""
        return np.diff(self.edges[self.knots]) < _COLLAPSED * SHORTEST_ARC * np.diff(before.edges[before.knots])

    def without(self, arcs: Array) -> "Mesh":
        """Close up these arcs, each toward the end of it that cannot move."""
        edges, kinds, dropped = self.edges.copy(), self.kinds.copy(), np.zeros(len(self), bool)
        for left, right in zip(self.knots[:-1][arcs], self.knots[1:][arcs]):
            if self.kinds[left] == Edge.FIXED and (right == len(self) or self.kinds[right] == Edge.FIXED):
                continue
            if kinds[left] == Edge.FIXED and right < len(self):
                edges[right], kinds[right] = edges[left], Edge.FIXED
            kinds[right] = min(kinds[right], Edge.FREE)  # a corner that has run into another knot is let go
            dropped[left:right] = True
        if dropped.all():
            return self
        shapes, kept = self.shapes[~dropped], np.append(~dropped, True)
        edges, kinds = edges[kept], kinds[kept]
        edges[0], kinds[0] = 0.0, Edge.FIXED
        needless = (shapes[1:] == shapes[:-1]).all(axis=1) & np.insert(dropped, 0, False)[kept][1:-1]
        kinds[1:-1][needless & (kinds[1:-1] == Edge.FREE)] = Edge.PLAIN
        return replace(self, edges=edges, kinds=kinds, shapes=shapes)

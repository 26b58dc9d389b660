"""The first mesh, and the initial guess on it, both read off a simulation."""

from typing import NamedTuple

import numpy as np

from epicontrol._control.preparation.reformulation import slack_rows, slacks
from epicontrol._control.preparation.system import System
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.mesh import Edge, Mesh, Shape
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.policy import piece_at
from epicontrol._simulation.run import Run

_FIT = 1e-2  # how closely the first mesh must follow a run, in log units or shares of a state's size
_SMOOTHING = 1e-2  # of kinks on the first mesh
_LEAST_INTERVALS, _LEAST_FOR_ARCS = 4, 24  # a control with one value per interval needs more to show its switches
_EVEN_SAMPLES = 1025  # of a run, to measure that fit
_EARLY_SAMPLES = np.geomspace(1e-5, 1e-2, 60)  # shares of the horizon, for a fast transient at the start
_SPARE_SAMPLES = 3  # beyond the degree: with fewer in an interval, any course fits
_SAME_TIME = 1e-11  # of the horizon: a given edge this close to a jump is that jump
_INWARD = 1e-9  # of an interval: its last node reads the policy before a jump at its end
_NUDGE = 1e-4  # of a control's range. Without it IPOPT stays on a guess that symmetry makes stationary


class _Course(NamedTuple):
    times: Array
    values: Array  # the states and running costs, in units of their sizes


def initial_iterate(system: System, run: Run, mesh: Mesh) -> Iterate:
    model, times = system.model, mesh.times(mesh.rule.points)
    pieces = piece_at(run.edges, times + _INWARD * (mesh.middles[:, None] - times))  # an event lies between two pieces
    states = (
        run.at(times.ravel(), pieces.ravel() if model.impulses else None).x[:, system.kept].reshape(*times.shape, -1)
    )
    inside = times[:, 1:] - _INWARD * mesh.lengths[:, None]
    controls = run.policy.at(inside.ravel()).reshape(*inside.shape, -1)
    nudge = _NUDGE * np.minimum(model.upper - model.lower, 1) * (1.5 + np.sin(7 * inside / inside.max()))[..., None]
    controls = np.where((model.lower < controls) & (controls < model.upper), controls + nudge, controls)
    typical = system.scales.typical(run)
    return Iterate(mesh, system.coordinates.of(states), controls, typical.totals, typical.objective, system.scales)


def initial_mesh(system: System, run: Run, degree: int, given: Array | int | None) -> Mesh:
    """Break at every jump, then halve intervals until they follow both this run and the one without control."""
    schedule, end = system.model.schedule, run.policy.end
    knots = schedule.edges(end)
    edges = schedule.edges(end, np.linspace(0, end, given + 1) if isinstance(given, int) else given)
    is_knot = np.abs(knots[np.searchsorted(midpoints(knots), edges)] - edges) <= _SAME_TIME * end
    kinds = np.where(is_knot, Edge.FIXED, Edge.PLAIN)
    kinds[-1] = Edge.FREE if schedule.earliest_end < schedule.horizon else Edge.FIXED
    mesh = Mesh(edges, kinds, shapes_on(system, edges), degree, _SMOOTHING * bool(system.model.kinks.numel()))
    if given is not None:
        return mesh
    count = _LEAST_FOR_ARCS if mesh.is_seeking_arcs else _LEAST_INTERVALS
    mesh = mesh.split(np.ceil(mesh.lengths / end * count - _INWARD).astype(int))
    courses = [_course(system, each, end) for each in dict.fromkeys([run, system.scales.runs[0]])]
    while (is_coarse := np.any([_misfit(mesh, course) > _FIT for course in courses], axis=0)).any():
        mesh = mesh.split(1 + is_coarse)
    return mesh


def shapes_on(system: System, edges: Array) -> Array:
    """The form of each control before anything is known of its switches."""
    model, middles = system.model, midpoints(edges)
    shapes = np.empty((len(middles), len(model.controls)), int)
    # A slack only follows its constraint. Beside a linear control it takes steps too, or else it needs no arcs.
    has_arcs = system.is_linear & (system.is_linear & ~slacks(model)).any()
    for place, window in enumerate(model.schedule.windows):
        # One value per interval cannot chatter within it, as a polynomial does where a control is linear.
        shape = Shape.HELD if window.hold else Shape.CONSTANT if has_arcs[place] else Shape.FULL
        can_act = window.is_open(middles) & (model.lower[place] < model.upper[place])
        shapes[:, place] = np.where(can_act, shape, Shape.OFF)
    return shapes


def _course(system: System, run: Run, end: float) -> _Course:
    end = min(end, run.policy.end)
    times = np.union1d(np.linspace(0, end, _EVEN_SAMPLES), end * _EARLY_SAMPLES)
    points = run.at(times)
    integrands = np.nan_to_num(system.model.at(*points).integrands, posinf=0, neginf=0)
    integrands *= not slack_rows(system.model)  # whose guessed steps would pass for features
    sizes = np.maximum(np.abs(integrands).max(axis=0), np.finfo(float).tiny)
    return _Course(times, np.hstack([system.coordinates.of(points.x[:, system.kept]), integrands / sizes]))


def _misfit(mesh: Mesh, course: _Course) -> Array:
    """How far the best polynomial on each interval strays from a course."""
    misfit, middles, lengths = np.zeros(len(mesh)), mesh.middles, mesh.lengths
    for interval, (first, last) in enumerate(zip(*np.searchsorted(course.times, [mesh.edges[:-1], mesh.edges[1:]]))):
        if last - first > mesh.degree + _SPARE_SAMPLES:
            times, values = course.times[first + 1 : last], course.values[first + 1 : last]
            basis = np.vander(2 * (times - middles[interval]) / lengths[interval], mesh.degree + 1)
            misfit[interval] = np.abs(basis @ np.linalg.lstsq(basis, values, rcond=None)[0] - values).max()
    return misfit

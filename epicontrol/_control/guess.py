"""The first mesh and the first iterate, both read off a simulation."""

import numpy as np

from epicontrol._control.iterate import Iterate
from epicontrol._control.mesh import Edge, Mesh, Shape
from epicontrol._control.reformulation import slacks
from epicontrol._control.task import Task
from epicontrol._model.pointwise import Array
from epicontrol._model.schedule import midpoints
from epicontrol._simulation.run import Run

_FIT = 1e-2  # how closely the first mesh must follow a run, in log units or shares of a state's size
_SOFTNESS = 1e-2


def first_iterate(task: Task, run: Run, density: int, switches: Array | None = None) -> Iterate:
    mesh = first_mesh(task, run)
    mesh = mesh.split(np.full(len(mesh), density * task.density))
    mesh = mesh if switches is None else mesh.with_switches(switches)
    system, times = task.system, mesh.times(mesh.rule.points)
    states = run.at(times.ravel()).x[:, system.kept].reshape(*times.shape, -1)
    inside = times[:, 1:] - 1e-9 * mesh.lengths[:, None]
    controls = run.policy.at(inside.ravel()).reshape(*inside.shape, -1)
    # Without a nudge IPOPT would stay on a guess that symmetry makes stationary, even at a maximum.
    nudge = (
        1e-4 * np.minimum(task.model.upper - task.model.lower, 1) * (1.5 + np.sin(7 * inside / inside.max()))[..., None]
    )
    controls = np.where((task.model.lower < controls) & (controls < task.model.upper), controls + nudge, controls)
    # A run that is cheaper than the best owes that to a broken constraint, and would mislead the scaling.
    typical = max(run, task.survey.best, key=lambda each: each.objective)
    return Iterate(mesh, system.coordinates.of(states), controls, typical.totals, typical.objective)


def first_mesh(task: Task, run: Run) -> Mesh:
    """Break at every jump, then halve intervals until they follow both this run and the one without control."""
    model, given, end = task.model, task.settings.mesh, run.policy.end
    schedule = model.schedule
    knots = schedule.edges(end)
    edges = (
        knots
        if given is None
        else schedule.edges(end, np.linspace(0, end, given + 1) if isinstance(given, int) else given)
    )
    kinds = (
        np.where(np.abs(edges[:, None] - knots).min(axis=1) <= 1e-11 * end, Edge.FIXED, Edge.PLAIN)
        if given is not None
        else np.full(len(edges), Edge.FIXED)
    )
    kinds[-1] = Edge.FREE if schedule.earliest_end < schedule.horizon else Edge.FIXED
    mesh = Mesh(edges, kinds, shapes_on(task, edges), task.settings.degree, _SOFTNESS * bool(model.kinks.numel()))
    if given is None:
        count = 24 if (mesh.shapes == Shape.CONSTANT).any() else 4
        mesh = mesh.split(np.ceil(mesh.lengths / end * count - 1e-9).astype(int))
        courses = [_course(task, each, end) for each in dict.fromkeys([run, task.survey.runs[0]])]
        while (coarse := np.any([_misfit(mesh, *course) > _FIT for course in courses], axis=0)).any():
            mesh = mesh.split(1 + coarse)
    return mesh


def shapes_on(task: Task, edges: Array) -> Array:
    """The form of each control before anything is known of its switches."""
    model, middles = task.model, midpoints(edges)
    shapes = np.empty((len(middles), len(model.controls)), int)
    for place, window in enumerate(model.schedule.windows):
        # One value per interval cannot chatter within it, as a polynomial does where a control is linear.
        shape = Shape.HELD if window.hold else Shape.CONSTANT if task.system.linear[place] else Shape.FULL
        shapes[:, place] = np.where(
            window.is_open(middles) & (model.lower[place] < model.upper[place]), shape, Shape.OFF
        )
    return shapes


def _course(task: Task, run: Run, end: float) -> tuple[Array, Array]:
    """Times, and at each the states and running costs in units of their sizes."""
    end = min(end, run.policy.end)
    times = np.union1d(np.linspace(0, end, 1025), end * np.geomspace(1e-5, 1e-2, 60))
    points = run.at(times)
    integrands = np.nan_to_num(task.model.at(*points).integrands, posinf=0, neginf=0)
    integrands *= not slacks(task.model).any()  # whose guessed steps would pass for features
    sizes = np.maximum(np.abs(integrands).max(axis=0), 1e-300)
    return times, np.hstack([task.system.coordinates.of(points.x[:, task.system.kept]), integrands / sizes])


def _misfit(mesh: Mesh, times: Array, values: Array) -> Array:
    """How far the best polynomial on each interval strays from a course."""
    misfit = np.zeros(len(mesh))
    for interval, (first, last) in enumerate(zip(*np.searchsorted(times, [mesh.edges[:-1], mesh.edges[1:]]))):
        if last - first > mesh.degree + 3:
            own = values[first + 1 : last]
            basis = np.vander(
                2 * (times[first + 1 : last] - mesh.middles[interval]) / mesh.lengths[interval], mesh.degree + 1
            )
            misfit[interval] = np.abs(basis @ np.linalg.lstsq(basis, own, rcond=None)[0] - own).max()
    return misfit

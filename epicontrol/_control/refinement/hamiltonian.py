"""The Hamiltonian along the polynomials of an iterate."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol._control.preparation.system import System
from epicontrol._control.transcription.iterate import Iterate
from epicontrol._control.transcription.radau import lagrange
from epicontrol._model.pointwise import Array, Compiled


class Sample(NamedTuple):
    """Arrays [interval, fraction of the interval, ...]."""

    controls: Array
    costates: Array
    defects: Array  # the rates, less the slopes of the states' polynomials
    running_cost: Array
    excess: Array  # over each path constraint
    switching: Array  # dH/du, which is the switching function of a control that enters linearly
    path_slopes: Array  # what the path constraints, times their multipliers, add to it
    curvature: Array  # of the two together, in each control


class Hamiltonian:
    def __init__(self, system: System) -> None:
        self.system, u = system, system.model.u
        costates = ca.SX.sym("costate", system.y.numel())
        weights = ca.SX.sym("weight", system.integrands.numel())
        multipliers = ca.SX.sym("multiplier", system.path.numel())
        running_cost = ca.dot(weights, system.integrands)
        switching = ca.gradient(running_cost + ca.dot(costates, system.rate), u)
        path_slopes = ca.gradient(ca.dot(multipliers, system.path), u)
        curvature = ca.diag(ca.jacobian(switching + path_slopes, u))
        outputs = [system.rate, running_cost, system.path, switching, path_slopes, curvature]
        self._function = Compiled([*system.inputs, costates, weights, multipliers], outputs)

    def sample(self, iterate: Iterate, fractions: Array, path_multipliers: Array) -> Sample:
        mesh, rule, model = iterate.mesh, iterate.mesh.rule, self.system.model
        assert iterate.multipliers
        at_points = lagrange(rule.points, fractions)
        y, costates = at_points @ iterate.coordinates, at_points @ iterate.multipliers.costates
        u = np.clip(lagrange(rule.nodes, fractions) @ iterate.controls, model.lower, model.upper)
        weights = model.split_totals(iterate.multipliers.totals).integrals
        times, constants, shape = mesh.times(fractions)[..., None], self._constants(iterate, fractions), y.shape[:2]
        inputs = [
            np.broadcast_to(part, (*shape, part.shape[-1])).reshape(times.size, -1)
            for part in (times, y, u, constants, costates, weights, path_multipliers)
        ]
        rates, running_cost, path, *slopes = (part.reshape(*shape, part.shape[-1]) for part in self._function(*inputs))
        defects = (
            rates - lagrange(rule.points, fractions, slope=True) @ iterate.coordinates / mesh.lengths[:, None, None]
        )
        excess = path - self.system.path_levels(iterate.totals)
        return Sample(u, costates, defects, running_cost[..., 0], excess, *slopes)

    def _constants(self, iterate: Iterate, fractions: Array) -> Array:
        """[interval, fraction, constant]"""
        return iterate.constants()[:, None]

    @cached_property
    def _event_slopes(self) -> Compiled:
        system, costates = self.system, ca.SX.sym("costate", self.system.y.numel())
        slopes = ca.gradient(ca.dot(costates, system.after_events), system.model.u)
        return Compiled([*system.inputs, system.model.impulses.flags, costates], [slopes])

    def event_slopes(self, iterate: Iterate) -> Array:
        """[interval, control]: the cost's slope through the events at the interval's start."""
        system, mesh = self.system, iterate.mesh
        assert iterate.multipliers
        before = np.vstack([system.coordinates.of(system.model.x0[system.kept]), iterate.coordinates[:-1, -1]])
        inputs = mesh.edges[:-1, None], before, iterate.controls[:, 0], iterate.constants()
        firings = system.model.schedule.firings(mesh.edges)[:-1]
        return self._event_slopes(*inputs, firings, iterate.multipliers.costates[:, 0])[0]

    @cached_property
    def _final_slopes(self) -> Compiled:
        system, weights = self.system, ca.SX.sym("weight", self.system.finals.numel())
        return Compiled([*system.inputs, weights], [ca.gradient(ca.dot(weights, system.finals), system.model.u)])

    def final_slopes(self, iterate: Iterate) -> Array:
        """[interval, control]: the cost's slope through the values of held controls that are read at one time."""
        model, mesh = self.system.model, iterate.mesh
        assert iterate.multipliers
        where = intervals, _ = mesh.points_at(model.schedule.final_times)
        inputs = (
            mesh.times(mesh.rule.points)[where][:, None],
            iterate.coordinates[where],
            iterate.controls[intervals, 0],
        )
        weights = np.diag(model.split_totals(iterate.multipliers.totals).finals)
        slopes = np.zeros(mesh.shapes.shape)
        np.add.at(slopes, intervals, self._final_slopes(*inputs, iterate.constants()[intervals], weights)[0])
        return slopes

"""The small functions that collocation evaluates at each point, compiled once for all meshes."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol._control.preparation.system import System
from epicontrol._control.transcription.program import Kernel
from epicontrol._model.pointwise import Array, Compiled, column, used_by


class PointKernels:
    """Functions of one point. Its time and its interval's length are variables if the mesh has free edges."""

    def __init__(self, system: System, is_moving: bool) -> None:
        t, y, u, constants = system.inputs
        self._system, self._step = system, ca.SX.sym("step")
        variables, fixed = ([y, u, t, self._step], [constants]) if is_moving else ([y, u], [t, self._step, constants])
        self._inputs = column(variables), column(fixed)

    @cached_property
    def dynamics(self) -> Kernel:
        """The rates and the integrands, times the interval's length."""
        return Kernel(*self._inputs, self._step * column([self._system.rate, self._system.integrands]))

    @cached_property
    def path(self) -> Kernel:
        return Kernel(*self._inputs, self._system.path)

    @cached_property
    def corners(self) -> Kernel:
        return Kernel(*self._inputs, self._system.corners)

    @cached_property
    def after_events(self) -> Kernel:
        """Its constants end with the events' flags."""
        variables, constants = self._inputs
        return Kernel(variables, column([constants, self._system.model.impulses.flags]), self._system.after_events)

    @cached_property
    def finals(self) -> Kernel:
        return Kernel(*self._inputs, self._system.finals)


class Outer(NamedTuple):
    """The objectives and overall constraints are `kernel` of the explicit totals, plus `matrix` times the others."""

    is_explicit: Array  # totals that enter linearly are summed straight into their rows; the others get a variable
    kernel: Kernel
    matrix: Array


class Kernels:
    def __init__(self, system: System) -> None:
        self.system = system
        self.on_fixed_mesh, self.on_moving_mesh = PointKernels(system, False), PointKernels(system, True)

    @cached_property
    def summands(self) -> Compiled:
        """The arguments of the integrals and the finals."""
        return Compiled(self.system.inputs, [self.system.integrands, self.system.finals])

    @cached_property
    def path(self) -> Compiled:
        return Compiled(self.system.inputs, [self.system.path])

    @cached_property
    def corners(self) -> Compiled:
        return Compiled(self.system.inputs, [self.system.corners])

    @cached_property
    def outer(self) -> Outer:
        model = self.system.model
        outputs = column([model.objectives, model.overall.excess])
        is_explicit = used_by(outputs, model.totals, order=2)
        is_explicit[model.totals.numel() - model.peaks.numel() :] = True
        implicit, explicit = (
            column([model.totals[int(place)] for place in np.flatnonzero(chosen)])
            for chosen in (~is_explicit, is_explicit)
        )
        rest = ca.substitute(outputs, implicit, ca.SX.zeros(implicit.numel()))
        matrix = np.where(is_explicit, 0, model.outer_gradient(1.0))
        return Outer(is_explicit, Kernel(explicit, ca.SX(0, 1), rest), matrix)

"""The part of a model that the optimiser sees, as the functions that collocation evaluates at each point."""

from functools import cached_property

import casadi as ca
import numpy as np

from epicontrol._control.program import Kernel
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled, column, involves, used_by

# A logarithm cannot follow a state to zero, so each logged state gets an inflow this small, relative to it.
FLOOR = 1e-60


class System:
    """States on which nothing depends are left out. Peaks join the path constraints, as `ceilings`."""

    def __init__(self, model: Model, loggable: Array, sizes: Array) -> None:
        self.model = model
        self.kept = np.flatnonzero(model.relevant) if model.relevant.any() else np.arange(1)
        self.loggable, self.floor = loggable[self.kept], FLOOR * (sizes * loggable)[self.kept]
        self.x = model.x[self.kept.tolist()]
        self.rate = model.rate[self.kept.tolist()] + ca.DM(self.floor / model.schedule.horizon)
        self.ceilings = column([model.path.excess, model.peaks])
        self.mixed = involves(self.ceilings, model.u)
        self.timed = involves(self.ceilings, column([model.t, model.inputs[-1]]))
        self.equal = np.concatenate([model.path.equal, np.zeros(model.peaks.numel(), bool)])
        self._outer = column([model.objectives, model.overall.excess])
        self.explicit = used_by(self._outer, model.totals, order=2)
        self.explicit[model.totals.numel() - model.peaks.numel() :] = True
        self._kernels: dict[tuple[str, bool], Kernel] = {}

    @cached_property
    def linear(self) -> Array:
        """The controls in which the Hamiltonian has no curvature: they are bang-bang or singular."""
        model = self.model
        everything = column([self.rate, model.integrands, self.ceilings])
        return np.array([not used_by(everything, u, order=2)[0] for u in ca.vertsplit(model.u)], bool)

    @cached_property
    def hamiltonian(self) -> Compiled:
        """Rates, running cost, ceilings, and per control: H's slope and curvature, and the ceilings' push."""
        model = self.model
        costates = ca.SX.sym("costate", self.x.numel())
        weights = ca.SX.sym("weight", model.integrands.numel())
        prices = ca.SX.sym("price", self.ceilings.numel())
        running = ca.dot(weights, model.integrands)
        slope = ca.gradient(running + ca.dot(costates, self.rate), model.u)
        push = ca.gradient(ca.dot(prices, self.ceilings), model.u)
        curvature = ca.diag(ca.jacobian(slope + push, model.u))
        inputs = [model.t, self.x, model.u, model.inputs[-1], costates, weights, prices]
        return Compiled(inputs, [self.rate, running, self.ceilings, slope, curvature, push])

    def kernel(self, name: str, moving: bool) -> Kernel:
        """`dynamics`, `ceilings` or `finals` at one point. Its time and step are variables if `moving`."""
        if (name, moving) not in self._kernels:
            self._kernels[name, moving] = self._kernel(name, moving)
        return self._kernels[name, moving]

    def _kernel(self, name: str, moving: bool) -> Kernel:
        model, count = self.model, self.x.numel()
        y, step = ca.SX.sym("y", count), ca.SX.sym("step")
        # Flags of 0 or 1: whether the variable is a logarithm, and whether the interval's polynomial is.
        flags = ca.SX.sym("variable_is_log", count), ca.SX.sym("polynomial_is_log", count)
        is_log, in_logs = (flag * ca.DM(self.loggable.astype(float)) for flag in flags)
        output = {
            "dynamics": lambda: step * column([self.rate / (in_logs * self.x + (1 - in_logs)), model.integrands]),
            "ceilings": lambda: self.ceilings,
            "finals": lambda: model.finals,
        }[name]()
        output = ca.substitute(output, self.x, is_log * ca.exp(is_log * y) + (1 - is_log) * y)
        variables, timing, constants = [y, model.u], [model.t, step], [*flags, model.inputs[-1]]
        if moving:
            return Kernel(column(variables + timing), column(constants), output)
        return Kernel(column(variables), column(timing + constants), output)

    @cached_property
    def outer(self) -> tuple[Kernel, Array]:
        """Objectives and overall constraints: a function of the explicit totals plus a matrix times the rest."""
        model = self.model
        implicit = column([model.totals[int(place)] for place in np.flatnonzero(~self.explicit)])
        explicit = column([model.totals[int(place)] for place in np.flatnonzero(self.explicit)])
        rest = ca.substitute(self._outer, implicit, ca.SX.zeros(implicit.numel()))
        _, _, _, _, *gradients = model.outcome.once(1.0, model.schedule.constants(np.zeros(1)))
        matrix = np.concatenate(gradients).reshape(self._outer.numel(), model.totals.numel())
        return Kernel(explicit, ca.SX(0, 1), rest), np.where(self.explicit, 0, matrix)

    @cached_property
    def exponential(self) -> Kernel:
        y = ca.SX.sym("y")
        return Kernel(y, ca.SX(0, 1), ca.exp(y))

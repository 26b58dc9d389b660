"""The part of a model that the optimiser sees, as the functions that collocation evaluates at each point."""

from functools import cached_property

import casadi as ca
import numpy as np

from epicontrol._control.coordinates import Coordinates, chains_of_transmission
from epicontrol._control.program import Kernel
from epicontrol._control.survey import Survey
from epicontrol._model.pointwise import Array, Compiled, column, involves, used_by


class System:
    """States on which nothing depends are left out. Peaks join the path constraints, as `ceilings`."""

    def __init__(self, survey: Survey, use_logs: bool) -> None:
        self.model = model = survey.model
        self.kept = np.flatnonzero(model.relevant) if model.relevant.any() else np.arange(len(model.states))
        chains = chains_of_transmission(survey, self.kept)
        chained = np.isin(np.arange(len(self.kept)), np.concatenate([[], *(chain.members for chain in chains)]))
        sizes = np.where(chained & use_logs, survey.natural_sizes[self.kept], survey.state_sizes[self.kept])
        self.coordinates = Coordinates(sizes, chains if use_logs else [])
        # Without logarithms, a bound keeps the optimiser from curing an outbreak with negative infections.
        self.nonnegative = chained & (not use_logs)
        self.y = self.coordinates.symbols
        states = ca.SX.zeros(len(model.states))
        states[self.kept.tolist()] = self.coordinates.states
        parts = [
            model.rate[self.kept.tolist()],
            model.integrands,
            model.finals,
            column([model.path.excess, model.peaks]),
        ]
        rate, self.integrands, self.finals, self.ceilings = ca.substitute(parts, [model.x], [states])
        self.rate = self.coordinates.rates(rate, model.schedule.horizon)
        self.inputs = [model.t, self.y, model.u, model.constants]
        self.mixed = involves(self.ceilings, model.u)
        self.timed = involves(self.ceilings, column([model.t, model.constants]))
        self.equal = np.concatenate([model.path.equal, np.zeros(model.peaks.numel(), bool)])
        self._outer = column([model.objectives, model.overall.excess])
        # Totals that enter linearly are summed straight into their rows; the others get a variable.
        self.explicit = used_by(self._outer, model.totals, order=2)
        self.explicit[model.totals.numel() - model.peaks.numel() :] = True
        self._kernels: dict[tuple[str, bool], Kernel] = {}

    @cached_property
    def linear(self) -> Array:
        """The controls in which the Hamiltonian has no curvature: they are bang-bang or singular."""
        everything = column([self.rate, self.integrands, self.ceilings])
        return np.array([not used_by(everything, u, order=2)[0] for u in ca.vertsplit(self.model.u)], bool)

    @cached_property
    def couplings(self) -> int:
        """How many entries the Jacobian of the rates has."""
        return int(ca.jacobian_sparsity(self.rate, self.y).nnz())

    @cached_property
    def summands(self) -> Compiled:
        """The arguments of the integrals and the finals."""
        return Compiled(self.inputs, [self.integrands, self.finals])

    @cached_property
    def hamiltonian(self) -> Compiled:
        """Rates, running cost, ceilings, and per control: H's slope and curvature, and the ceilings' push."""
        u = self.model.u
        costates = ca.SX.sym("costate", self.y.numel())
        weights = ca.SX.sym("weight", self.integrands.numel())
        prices = ca.SX.sym("price", self.ceilings.numel())
        running = ca.dot(weights, self.integrands)
        slope = ca.gradient(running + ca.dot(costates, self.rate), u)
        push = ca.gradient(ca.dot(prices, self.ceilings), u)
        curvature = ca.diag(ca.jacobian(slope + push, u))
        return Compiled(
            [*self.inputs, costates, weights, prices], [self.rate, running, self.ceilings, slope, curvature, push]
        )

    def kernel(self, name: str, moving: bool) -> Kernel:
        """`dynamics`, `ceilings` or `finals` at one point. Its time and step are variables if `moving`."""
        if (name, moving) not in self._kernels:
            t, y, u, constants = self.inputs
            step = ca.SX.sym("step")
            output = step * column([self.rate, self.integrands]) if name == "dynamics" else getattr(self, name)
            inputs = ([y, u, t, step], [constants]) if moving else ([y, u], [t, step, constants])
            self._kernels[name, moving] = Kernel(column(inputs[0]), column(inputs[1]), output)
        return self._kernels[name, moving]

    @cached_property
    def outer(self) -> tuple[Kernel, Array]:
        """Objectives and overall constraints: a function of the explicit totals plus a matrix times the rest."""
        model = self.model
        implicit = column([model.totals[int(place)] for place in np.flatnonzero(~self.explicit)])
        explicit = column([model.totals[int(place)] for place in np.flatnonzero(self.explicit)])
        rest = ca.substitute(self._outer, implicit, ca.SX.zeros(implicit.numel()))
        return Kernel(explicit, ca.SX(0, 1), rest), np.where(self.explicit, 0, model.outer_gradient(1.0))

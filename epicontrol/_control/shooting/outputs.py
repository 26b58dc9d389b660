"""What the program reads of a run at its points, the path constraints and the final terms, and their derivatives."""

from functools import cached_property

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from epicontrol._control.preparation.system import System
from epicontrol._control.shooting.runge_kutta import RungeKutta, SparseFunction
from epicontrol._model.pointwise import Array, Compiled, column, involves, used_by


class Outputs:
    """The outputs are the system's `path`, then the integrals so far, then the arguments of final()."""

    def __init__(self, system: System) -> None:
        self.system, self.stepper = system, RungeKutta(system)
        model, stepper = system.model, self.stepper
        self._outputs = column([system.path, stepper.state[system.y.numel() :, 0], system.finals])
        self._variables = column([stepper.state, model.u])
        self._weights = ca.SX.sym("weight", self._outputs.numel())
        self.values = Compiled(stepper.inputs, [self._outputs])
        self.has_states = involves(system.path, system.y)

    @cached_property
    def gradient(self) -> Compiled:
        """Of a weighted sum, with respect to the state and to the controls."""
        weighted = ca.dot(self._weights, self._outputs)
        slopes = [ca.gradient(weighted, part) for part in (self.stepper.state, self.system.model.u)]
        return Compiled([*self.stepper.inputs, self._weights], slopes)

    @cached_property
    def jacobian(self) -> SparseFunction:
        return SparseFunction(self.stepper.inputs, ca.jacobian(self._outputs, self._variables))

    @cached_property
    def control_slopes(self) -> SparseFunction:
        """Of the path constraints that have no state in them."""
        path = self.system.path * ca.DM(1.0 * ~self.has_states)
        return SparseFunction(self.stepper.inputs, ca.sparsify(ca.jacobian(path, self.system.model.u)))

    @cached_property
    def hessian(self) -> SparseFunction:
        """Of a weighted sum of the outputs and of the rates."""
        costates = ca.SX.sym("costate", self.stepper.state.numel())
        weighted = ca.dot(self._weights, self._outputs) + ca.dot(costates, self.stepper.rate)
        return SparseFunction([*self.stepper.inputs, self._weights, costates], ca.hessian(weighted, self._variables)[0])

    @cached_property
    def outer_hessian(self) -> Compiled:
        """Of a weighted sum of the objectives and overall constraints, with respect to the totals."""
        model = self.system.model
        outer = column([model.objectives, model.overall.excess])
        weights = ca.SX.sym("weight", outer.numel())
        return Compiled([model.totals, weights], [ca.hessian(ca.dot(weights, outer), model.totals)[0]])

    @cached_property
    def is_linear(self) -> Array:
        """The overall constraints that are linear in the controls, as a limit on the doses given is."""
        model, paths = self.system.model, self.system.path.numel()
        count, sources = self.stepper.state.numel(), column([self.stepper.rate, self._outputs[paths:, 0]])
        rows, columns = ca.jacobian_sparsity(sources, self.stepper.state).get_triplet()
        needs = csr_array((np.ones(len(rows)), (rows, columns)), shape=(sources.numel(),) * 2)

        def is_linear(excess: ca.SX) -> bool:
            totals = np.flatnonzero(used_by(excess, model.totals)[: sources.numel() - count])
            behind = {int(row) for total in totals for row in breadth_first_order(needs, count + total)[0]}
            return not (
                used_by(excess, model.totals, order=2).any()
                or used_by(sources[sorted(behind), 0], self._variables, order=2).any()
            )

        return np.array([is_linear(excess) for excess in ca.vertsplit(model.overall.excess)], bool)

"""An ordinary point of a model, at which to read off its structure."""

import casadi as ca
import numpy as np

from epicontrol._analysis.field import Field
from epicontrol._analysis.sparse import SparseMatrix
from epicontrol._model.pointwise import Array

# What stands in for zero: large enough to switch a term on, small enough to leave N - I positive.
_TRACE = 1e-3
# Shares of the horizon, unrelated to weeks and seasons, in case transmission is nil at t = 0.
_TIMES = (0.0, 0.3719, 0.7183)
# How far controls move from `off` towards each bound: unequal, so that the two moves never cancel.
_TOWARDS_UPPER, _TOWARDS_LOWER = 0.31, 0.17


class Probe:
    """The initial state with nothing empty, and with no control, free parameter or season switching a term off."""

    def __init__(self, field: Field) -> None:
        self.field, self.model = field, field.model
        model, off = self.model, self.model.off
        self.x = np.where(model.x0 != 0, model.x0, _TRACE * np.abs(model.x0[model.x0 != 0]).min(initial=1.0))
        self.uninfected = self.x * ~model.infected
        up, down = np.minimum(model.upper - off, 1), np.maximum(model.lower - off, -1)
        self.u = off + _TOWARDS_UPPER * up + _TOWARDS_LOWER * down
        shift = np.array([_TRACE * (model.equations.values[name] == 0) for name in field.free])
        times = model.schedule.horizon * np.array(_TIMES)
        constants = model.schedule.shifted(shift).constants(times)
        (entries,) = field.jacobian.entries(times[:, None], self.x, self.u, constants)
        busiest = np.count_nonzero(np.nan_to_num(entries), axis=1).argmax()
        self.t, self.constants = times[busiest], constants[busiest]

    def jacobian(self, x: Array) -> Array:
        """The model's Jacobian, with zero where it is not finite."""
        return _finite(self.field.jacobian(self.t, x, self.u, self.constants)[0])

    def matrix(self, expression: ca.SX) -> Array:
        """A matrix of expressions without infection, with zero where it is not finite."""
        return _finite(SparseMatrix(self.model, expression)(self.t, self.uninfected, self.u, self.constants)[0])

    def values(self, expressions: ca.SX, x: Array) -> Array:
        """One row of values for each row of states."""
        return self.model.compile(expressions)(self.t, x, self.u, self.constants)[0]


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)

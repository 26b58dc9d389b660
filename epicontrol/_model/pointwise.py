"""Calling CasADi expressions on NumPy arrays without the cost of converting to CasADi's matrices."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def column(items: Sequence[Any]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)


def used_by(expression: ca.SX, symbols: ca.SX, order: int = 1) -> Array:
    """Which symbols an expression depends on (order 1), or depends on nonlinearly (order 2)."""
    if not expression.numel() or not symbols.numel():
        return np.zeros(symbols.numel(), bool)
    return np.array(ca.which_depends(expression, symbols, order, False), bool)


def involves(expression: ca.SX, symbols: ca.SX) -> Array:
    """Which entries of an expression depend on any of the symbols."""
    if not expression.numel() or not symbols.numel():
        return np.zeros(expression.numel(), bool)
    return np.array(ca.which_depends(expression, symbols, 1, True), bool)


class Compiled:
    """Expressions as a function of one flat vector. Matrices come out row by row."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        flat = column([ca.vec(ca.densify(ca.SX(output)).T) for output in outputs])
        self.function = ca.Function("f", [column(inputs)], [ca.densify(flat)])
        self._mapped = 1, self.function  # the last map, since a loop asks for the same one again
        self.input_sizes = [symbol.numel() for symbol in inputs]
        self.output_ends = np.cumsum([output.numel() for output in outputs])

    def __call__(self, *inputs: Any) -> list[Array]:
        """Evaluate at many points: each input and each output has one row per point."""
        count = max(len(values) if np.ndim(values) == 2 else 1 for values in inputs)
        columns = [np.broadcast_to(values, (count, size)) for values, size in zip(inputs, self.input_sizes)]
        argument = np.ascontiguousarray(np.concatenate(columns, axis=1), dtype=float)
        result = np.empty((count, self.output_ends[-1]))
        if result.size:
            if self._mapped[0] != count:
                self._mapped = count, self.function.map(count)
            buffer, run = _bound(self._mapped[1], argument, result)
            run()
        return np.split(result, self.output_ends[:-1], axis=1)

    def once(self, *inputs: Any) -> list[Array]:
        return [output[0] for output in self(*inputs)]


class InPlace:
    """One function with its own argument and result arrays, for the inner loop of an integrator."""

    def __init__(self, inputs: Sequence[ca.SX], output: ca.SX) -> None:
        self._compiled = Compiled(inputs, [output])
        self.argument = np.zeros(sum(self._compiled.input_sizes))
        self.result = np.zeros(output.shape if output.shape[1] > 1 else output.shape[0])
        self._buffer, self.run = _bound(self._compiled.function, self.argument, self.result)


def _bound(function: ca.Function, argument: Array, result: Array) -> tuple[Any, Any]:
    # The caller must keep the buffer: `run` holds only a raw pointer to it.
    buffer, run = function.buffer()
    if argument.size:
        buffer.set_arg(0, argument.reshape(-1).data)
    buffer.set_res(0, result.reshape(-1).data)
    return buffer, run

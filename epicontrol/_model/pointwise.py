"""Calling CasADi expressions on NumPy arrays without the cost of converting to CasADi's matrices."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_MOST_VALUES = 1_000_000  # in one call; CasADi keeps an index for each, which would outweigh the values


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
        batch = max(_MOST_VALUES // max(argument.shape[1], result.shape[1], 1), 1)
        for first in range(0, count if result.size else 0, batch):
            rows = slice(first, first + batch)
            buffer, run = _bound(self._map(len(result[rows])), argument[rows], result[rows])
            run()
        return np.split(result, self.output_ends[:-1], axis=1)

    def _map(self, count: int) -> ca.Function:
        mapped = self._mapped  # read once, since another thread may replace it
        if mapped[0] != count:
            self._mapped = mapped = count, self.function.map(count)
        return mapped[1]

    def once(self, *inputs: Any) -> list[Array]:
        return [output[0] for output in self(*inputs)]


class InPlace:
    """A function with its own argument and result arrays, for the inner loop of an integrator."""

    def __init__(self, compiled: Compiled) -> None:
        self.argument, self.result = np.zeros(sum(compiled.input_sizes)), np.zeros(compiled.output_ends[-1])
        self._function = compiled.function
        self._buffer, self.run = _bound(compiled.function, self.argument, self.result)


def _bound(function: ca.Function, argument: Array, result: Array) -> tuple[Any, Any]:
    # The caller must keep the buffer: `run` holds only a raw pointer to it.
    buffer, run = function.buffer()
    if argument.size:
        buffer.set_arg(0, argument.reshape(-1).data)
    if result.size:
        buffer.set_res(0, result.reshape(-1).data)
    return buffer, run

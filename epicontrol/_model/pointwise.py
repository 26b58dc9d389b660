"""Calling CasADi expressions on NumPy arrays without the cost of converting to CasADi's matrices."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epicontrol._deadline import checkpoint

Array = NDArray[Any]

_BATCH = 32  # points in one call. A map of all of them takes longer to build than to run, and far more memory


class Points(NamedTuple):
    """The inputs of a model's functions at many times, one row each."""

    t: Array
    x: Array
    u: Array
    constants: Array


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
        self.input_sizes = [symbol.numel() for symbol in inputs]
        self.output_ends = np.cumsum([output.numel() for output in outputs])

    def __call__(self, *inputs: Any) -> list[Array]:
        """Evaluate at many points: each input and each output has one row per point."""
        checkpoint()
        count = max(len(values) if np.ndim(values) == 2 else 1 for values in inputs)
        argument, result = np.empty((count, sum(self.input_sizes))), np.empty((count, self.output_ends[-1]))
        for values, end, size in zip(inputs, accumulate(self.input_sizes), self.input_sizes):
            argument[:, end - size : end] = values
        batched = count - count % _BATCH
        if batched and result.size:
            _run_over(self._batch, argument[:batched], result[:batched], _BATCH)
        if count > batched and result.size:
            _run_over(self.function, argument[batched:], result[batched:], 1)
        return [result[:, start:end] for start, end in zip([0, *self.output_ends], self.output_ends)]

    @cached_property
    def _batch(self) -> ca.Function:
        return self.function.map(_BATCH)

    def once(self, *inputs: Any) -> list[Array]:
        return [output[0] for output in self(*inputs)]


class InPlace:
    """A function with its own argument and result arrays, for the inner loop of an integrator."""

    def __init__(self, compiled: Compiled) -> None:
        self.argument, self.result = np.zeros(sum(compiled.input_sizes)), np.zeros(compiled.output_ends[-1])
        self._function = compiled.function
        # The buffer must be kept: `run` holds only a raw pointer to it.
        self._buffer, self.run = compiled.function.buffer()
        _bind(self._buffer, self.argument, self.result)


def _run_over(function: ca.Function, arguments: Array, results: Array, rows: int) -> None:
    """Fill `results` by calls that each take so many rows."""
    buffer, run = function.buffer()
    calls = len(results) // rows
    for argument, result in zip(arguments.reshape(calls, -1), results.reshape(calls, -1)):
        _bind(buffer, argument, result)
        run()


def _bind(buffer: Any, argument: Array, result: Array) -> None:
    if argument.size:
        buffer.set_arg(0, argument.data)
    if result.size:
        buffer.set_res(0, result.data)

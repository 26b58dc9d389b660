"""A nonlinear program in which every row is linear in the variables and in the outputs of small functions.

Collocation has this form. Assembling its derivatives from those of the small functions takes milliseconds,
where differentiating the program as a whole would take longer than solving it.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from epicontrol._model.pointwise import Array


class Kernel:
    """A small function with its Jacobian, and the gradient and Hessian of a weighted sum of its outputs."""

    def __init__(self, variables: ca.SX, constants: ca.SX, outputs: ca.SX) -> None:
        outputs = ca.densify(ca.cse(outputs))
        weights = ca.SX.sym("weight", outputs.numel())
        jacobian = ca.jacobian(outputs, variables)
        hessian, gradient = ca.hessian(ca.dot(weights, outputs), variables)
        self.value = ca.Function("value", [variables, constants], [outputs])
        self.jacobian = ca.Function("jacobian", [variables, constants], [jacobian], {"cse": True})
        self.gradient = ca.Function("gradient", [variables, constants, weights], [ca.densify(gradient)])
        self.hessian = ca.Function("hessian", [variables, constants, weights], [hessian], {"cse": True})


class Linear(NamedTuple):
    """An array of linear forms: each is the sum over the last axis of `weights * variables[places]`."""

    places: Array
    weights: Array

    def value(self, variables: Array) -> Array:
        return (self.weights * variables[self.places]).sum(axis=-1)

    def select(self, index: Any) -> "Linear":
        return Linear(self.places[index], self.weights[index])


def side_by_side(forms: list[Linear]) -> Linear:
    """Join arrays of forms along their last axis."""
    terms = max(form.places.shape[-1] for form in forms)
    padded = [[np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, terms - a.shape[-1])]) for a in form] for form in forms]
    return Linear(*(np.concatenate(arrays, axis=-2) for arrays in zip(*padded)))


class _Block(NamedTuple):
    kernel: Kernel
    inputs: Linear
    constants: Array
    first: int
    size: int


class Program:
    """Declare all variables, then blocks, rows and their terms. Row 0 is the objective."""

    def __init__(self) -> None:
        self._variables: list[Array] = []
        self._rows: list[Array] = [np.zeros((3, 1))]
        self._terms: list[list[Array]] = []
        self._blocks: list[_Block] = []
        self._columns = 0

    def variables(self, guess: Array, lower: Any = -np.inf, upper: Any = np.inf) -> Array:
        """The places of new variables. One whose bounds are equal is a constant to IPOPT."""
        self._variables.append(np.reshape(np.broadcast_arrays(guess, lower, upper), (3, -1)))
        self._columns += guess.size
        return np.arange(self._columns - guess.size, self._columns).reshape(guess.shape)

    def block(self, kernel: Kernel, inputs: Linear, constants: Array) -> Array:
        """Evaluate a kernel at many points. Gives the places of its outputs, one row per point."""
        shape = len(constants), kernel.value.numel_out(0)
        first, self._columns = self._columns, self._columns + shape[0] * shape[1]
        if self._columns > first:
            self._blocks.append(_Block(kernel, inputs, constants, first, self._columns - first))
        return np.arange(first, self._columns).reshape(shape)

    def rows(self, multipliers: Array, equal: Any) -> Array:
        """The numbers of new rows, each `<= 0` or `== 0`, given a guess of their multipliers."""
        first = sum(part.shape[1] for part in self._rows)
        self._rows.append(np.reshape(np.broadcast_arrays(multipliers, np.where(equal, 0, -np.inf), 0), (3, -1)))
        return np.arange(first, first + multipliers.size).reshape(multipliers.shape)

    def add(self, rows: Any, places: Any, factors: Any) -> None:
        """Add `factors` times the variables or outputs at `places` to `rows`; the three broadcast."""
        self._terms.append([part.ravel() for part in np.broadcast_arrays(rows, places, factors)])

    def arguments(self) -> dict[str, Array]:
        guess, lower, upper = np.hstack(self._variables)
        multipliers, row_lower, row_upper = np.hstack(self._rows)[:, 1:]
        return {
            "x0": np.clip(guess, lower, upper),
            "lbx": lower,
            "ubx": upper,
            "lam_g0": multipliers,
            "lbg": row_lower,
            "ubg": row_upper,
        }

    def functions(self) -> dict[str, ca.Function]:
        """The program and its derivatives, with the names and signatures that `nlpsol` expects."""
        size, height = (sum(part.shape[1] for part in parts) for parts in (self._variables, self._rows))
        rows, places, factors = map(np.concatenate, zip(*self._terms))
        terms = sparse.csc_array((factors, (rows, places)), shape=(height, self._columns))
        w, p = ca.MX.sym("w", size), ca.MX.sym("p", 0)
        sigma, multipliers = ca.MX.sym("sigma"), ca.MX.sym("multipliers", height - 1)
        linear = _matrix(terms[:, :size])
        values, gradient, jacobian = ca.mtimes(linear, w), ca.MX(linear[0, :].T), ca.MX(linear[1:, :])
        hessian = ca.MX(size, size)
        for block in self._blocks:
            own, gather = (_matrix(terms[:, block.first : block.first + block.size]), _gather(block.inputs, size))
            kernel, at = block.kernel, _Mapped(block, ca.mtimes(gather, w))
            values += ca.mtimes(own, at.vector(kernel.value))
            if not gather.size1():
                continue
            gradient += ca.mtimes(gather.T, at.vector(kernel.gradient, ca.densify(own[0, :].T)))
            jacobian += ca.mtimes(own[1:, :], ca.mtimes(at.diagonal(kernel.jacobian), gather))
            weights = ca.densify(ca.mtimes(own.T, ca.vertcat(sigma, multipliers)))
            hessian += ca.mtimes(gather.T, ca.mtimes(at.diagonal(kernel.hessian, weights), gather))
        f, g = ca.vertsplit(ca.densify(values), [0, 1, height])
        return {
            "nlp": ca.Function("nlp", [w, p], [f, g], ["x", "p"], ["f", "g"]),
            "grad_f": ca.Function("grad_f", [w, p], [f, ca.densify(gradient)]),
            "jac_g": ca.Function("jac_g", [w, p], [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [w, p, sigma, multipliers], [ca.triu(hessian)]),
        }


class _Mapped:
    """A kernel's functions at all the points of a block."""

    def __init__(self, block: _Block, inputs: ca.MX) -> None:
        self.count = len(block.constants)
        self.arguments = [ca.reshape(inputs, block.kernel.value.numel_in(0), self.count), ca.DM(block.constants.T)]

    def _call(self, function: ca.Function, weights: tuple[ca.MX, ...]) -> ca.MX:
        return function.map(self.count)(*self.arguments, *(ca.reshape(w, -1, self.count) for w in weights))

    def vector(self, function: ca.Function, *weights: ca.MX) -> ca.MX:
        return ca.vec(self._call(function, weights))

    def diagonal(self, function: ca.Function, *weights: ca.MX) -> ca.MX:
        pattern = ca.kron(ca.Sparsity.diag(self.count), function.sparsity_out(0))
        return ca.sparsity_cast(self._call(function, weights), pattern) if pattern.nnz() else ca.MX(*pattern.shape)


def _gather(forms: Linear, size: int) -> ca.DM:
    count, terms = int(np.prod(forms.places.shape[:-1])), forms.places.shape[-1]
    rows = np.repeat(np.arange(count), terms)
    return _matrix(sparse.csc_array((forms.weights.ravel(), (rows, forms.places.ravel())), shape=(count, size)))


def _matrix(matrix: sparse.sparray) -> ca.DM:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data.tolist())

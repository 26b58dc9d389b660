"""What delays change in an analysis. They move no equilibrium, so the search for those leaves them out."""

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import block_diag, orth

from epicontrol._analysis.sparse import SparseMatrix
from epicontrol._errors import ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Equations
from epicontrol._problem.parser import Node
from epicontrol._problem.rewriting import mapped

_TRIALS = 4  # random pairs of a present and a past, at which a conserved total is tested
_CONSERVED = 1e-9  # of its terms: a smaller rate of a total is rounding
_SPARE_NODES = 16  # beyond one for each radian that a root turns through in the longest delay; they give ten digits
_MOST_UNKNOWNS = 2_500  # of the discretised generator, whose eigenvalues then take seconds
_FADED = -15  # a root that decays by more than e to this power within the longest delay is lost in rounding


class NoEquilibria(ProblemError):
    """The search for equilibria cannot take this model."""


def without_delays(equations: Equations) -> Equations:
    def present(node: Node) -> Node:
        return present(node.args[0]) if node.op == "delay" else node._replace(args=tuple(map(present, node.args)))

    return mapped(equations, present)


class Delays:
    """`model` has the delays. The methods take the controls and constants of its twin without them."""

    def __init__(self, model: Model) -> None:
        self._model, self._lengths = model, np.array(model.schedule.delays)
        self._of_state = np.array([[lag.source == name for name in model.states] for lag in model.lags], float)
        self._rate = model.compile(model.rate)
        self._slopes = SparseMatrix(model, ca.jacobian(model.rate, model.lagged))

    def _inputs(self, x: Array, past: Array, u: Array, constants: Array) -> tuple[float, Array, Array, Array]:
        """`past` has the states of each delayed value."""
        model, rows = self._model, self._model.schedule.constants(np.zeros(1))
        shared = 1 + 2 * len(model.equations.series) + len(model.free)
        rows[0, :shared] = constants[:shared]
        others = dict(zip(model.controls, u)) | dict(zip(model.equations.series, constants[1:]))
        rows[0, -len(model.lags) :] = (self._of_state * past).sum(axis=1)
        rows[0, -len(model.lags) :] += [others.get(lag.source, 0.0) for lag in model.lags]
        return 0.0, x[None], u, rows

    def slopes(self, x: Array, u: Array, constants: Array) -> dict[float, Array]:
        """At a steady state, the Jacobian of the rates with respect to the states at each delay that has a say."""
        slopes = self._slopes(*self._inputs(x, x, u, constants))[0]
        of_states = self._of_state.any(axis=1)
        chosen = {length: of_states & (self._lengths == length) for length in np.unique(self._lengths[of_states])}
        return {
            length: matrix for length, own in chosen.items() if (matrix := slopes[:, own] @ self._of_state[own]).any()
        }

    def false_law(self, laws: Array, sizes: Array, u: Array, constants: Array) -> str | None:
        """A state of a total that is conserved only without the delays, since they keep some of it under way."""
        rng = np.random.default_rng(0)
        for _ in range(_TRIALS):
            x, *past = sizes * rng.uniform(0.05, 1, (1 + len(self._lengths), len(sizes)))
            same = np.unique(self._lengths, return_inverse=True)[1]  # one past for each delay
            rates = np.nan_to_num(self._rate(*self._inputs(x, np.array(past)[same], u, constants))[0][0])
            if (is_broken := np.abs(laws @ rates) > _CONSERVED * np.abs(laws) @ np.abs(rates)).any():
                return self._model.states[np.abs(laws[is_broken.argmax()] * rates).argmax()]
        return None


def characteristic_roots(total: Array, delayed: dict[float, Array]) -> Array:
    """The rightmost roots for x′ = A x + Σ B x(t - τ), where `total` is A + Σ B and `delayed` has each B by its τ.

    They are eigenvalues of the generator, with the past on Chebyshev points (Breda, Maset and Vermiglio 2005).
    """
    present, longest, count = total - sum(delayed.values()), max(delayed), len(total)
    read = orth(np.vstack(list(delayed.values())).T).T  # only these combinations of the states need a past
    # By Gershgorin's theorem, no root with a positive real part lies further out.
    coupling = np.abs(present - np.diag(np.diag(present))) + sum(map(np.abs, delayed.values()))
    reach = np.abs(np.linalg.eigvals(coupling)).max() + max(np.diag(present).max(), 0)
    nodes = int(np.ceil(reach * longest)) + 2 * _SPARE_NODES
    if count + nodes * len(read) > _MOST_UNKNOWNS:
        raise NoEquilibria("the delays are too long or too many for the stability of an equilibrium to be computed")
    points = np.cos(np.pi * np.arange(nodes + 1) / nodes)
    inverse = np.linalg.inv(chebyshev.chebvander(points, nodes))
    slope = chebyshev.chebvander(points, nodes - 1) @ chebyshev.chebder(inverse) * 2 / longest
    past = block_diag(read, np.eye(nodes * len(read)))  # from the unknowns to what is read, at each point
    rates = np.pad(present, ((0, 0), (0, nodes * len(read))))
    for length, matrix in delayed.items():
        rates += np.kron(chebyshev.chebvander(1 - 2 * length / longest, nodes) @ inverse, matrix @ read.T) @ past
    roots = np.linalg.eigvals(np.vstack([rates, np.kron(slope[1:], np.eye(len(read))) @ past]))
    is_resolved = (np.abs(roots) * longest < nodes - _SPARE_NODES) & (roots.real * longest > _FADED)
    return roots[is_resolved | (roots.real == roots.real.max())]

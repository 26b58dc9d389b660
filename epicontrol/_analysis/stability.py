"""Checking a reproduction number against the linearisation of the whole model."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from epicontrol._analysis.sparse import reached
from epicontrol._errors import ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array

# Growth below this share of the fastest rate is neutral. A double zero eigenvalue is off by the root of rounding.
_NEUTRAL = 1e-7
# This close to 1, R0 makes no claim about stability.
_AT_THRESHOLD = 1e-6


class _Growth(NamedTuple):
    """Whether small changes grow (1), fade (-1) or do neither (0), and a state in which they do."""

    sign: int
    place: int


def require_no_feedback(model: Model, jacobian: Array, suspects: Array) -> None:
    """Refuse uninfected states, among `suspects`, that the infected fill and that fill the infected in turn."""
    infected, acts_on = model.infected, (np.nan_to_num(jacobian) != 0).T
    between = acts_on & (suspects | infected)
    loop = reached(between, infected) & reached(between.T, infected) & ~infected
    if loop.any():
        names = ", ".join(f"'{name}'" for name in np.array(model.states)[loop])
        raise ProblemError(
            f"infection returns from {names} without a new contact, as in a relapse, and R0 would leave that out; "
            f"list {names} as infected"
        )


def require_agreement(model: Model, jacobian: Array, r0: float) -> None:
    """Refuse an R0 that says infection grows where it fades, or the reverse."""
    if abs(r0 - 1) > _AT_THRESHOLD and _growth(jacobian, model.infected).sign == -np.sign(r0 - 1):
        raise ProblemError(
            f"the next-generation matrix gives {r0:.4g}, yet infection {'fades' if r0 > 1 else 'grows'} at this state; "
            "look for a negative rate, or for an infected state whose losses depend on another"
        )


def require_stable_without_infection(model: Model, jacobian: Array, r0: float) -> None:
    """Refuse an R0 below 1 at an equilibrium that the uninfected states leave at the least disturbance."""
    if r0 < 1 - _AT_THRESHOLD and (growth := _growth(jacobian, ~model.infected)).sign > 0:
        raise ProblemError(
            f"R0 would be {r0:.4g}, yet the disease-free state is unstable: '{model.states[growth.place]}' moves away "
            "from it without infection; start it at another value, list it as infected if it is, or give `state`"
        )


def _growth(jacobian: Array, chosen: Array) -> _Growth:
    """The fastest growth among the chosen states. Each block is judged on its own time scale."""
    places = np.flatnonzero(chosen)
    matrix = np.nan_to_num(jacobian[np.ix_(places, places)], posinf=0, neginf=0)
    count, blocks = connected_components(csr_array(matrix != 0), connection="strong")
    # A lone state's rate, such as births less deaths, has no other eigenvalue to show what rounding is.
    rounding = np.finfo(float).eps / _NEUTRAL * np.abs(np.nan_to_num(np.diag(jacobian), posinf=0, neginf=0)).max()
    found = []
    for block in range(count):
        members = np.flatnonzero(blocks == block)
        eigenvalues = np.linalg.eigvals(matrix[np.ix_(members, members)])
        rate, neutral = eigenvalues.real.max(), max(_NEUTRAL * np.abs(eigenvalues).max(), rounding)
        found.append(_Growth(int(np.sign(rate)) if abs(rate) > neutral else 0, places[members[0]]))
    return max(found, default=_Growth(-1, 0))

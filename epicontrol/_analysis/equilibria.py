"""`equilibria`: the steady states of a model under constant controls, and their stability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cmp_to_key

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from epicontrol._analysis.classes import classify
from epicontrol._analysis.delays import NoEquilibria, characteristic_roots
from epicontrol._analysis.disease_free import disease_free, require_infected
from epicontrol._analysis.field import Field
from epicontrol._analysis.probe import Probe
from epicontrol._analysis.roots import find_roots, is_same
from epicontrol._errors import ProblemError, located
from epicontrol._model.pointwise import Array
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._tabulated import joined

# The search takes a dense Newton step from each of its many starts, so memory grows with the square of the states.
_MOST_STATES = 400
# Values that agree to this share are equal in ordering. Roots are found to several more digits than that.
_TIE = 1e-7
# An eigenvalue below this share of the largest is zero.
_ZERO_EIGENVALUE = 1e-11
# The share of its size that an absent state is given, to switch on the terms in which it takes part.
_TRACE = 1e-3


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state and its stability.

    It is returned by `equilibria`, and not built by users.

    Attributes
    ----------
    state : pandas.Series
        The value of each state. One that only tallies something, and goes on growing, is NaN.
    eigenvalues : numpy.ndarray
        Complex; largest real part first, then largest imaginary part. Conserved totals add no zeros. With delays
        there are endlessly many, and these are the rightmost roots of the characteristic equation.
    stable : bool
        Whether every eigenvalue that is not zero has a negative real part.
    kind : str
        "disease-free", "boundary" (some infections absent) or "endemic"; empty if the problem lists no ``infected``.
    isolated : bool
        False if it stands for a continuum of equilibria, as the disease-free states of a closed SIR model do.

    Examples
    --------
    >>> import epicontrol as ec
    >>> endemic = ec.equilibria(ec.load("sis"))[-1]
    >>> endemic.state.round(1).to_dict(), endemic.eigenvalues.real.round(6).tolist()
    ({'S': 333.3, 'I': 666.7}, [-0.2])
    """

    state: pd.Series
    eigenvalues: Array
    stable: bool
    kind: str
    isolated: bool

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.state.items() if value)
        words = " ".join(filter(None, ["stable" if self.stable else "unstable", self.kind, "equilibrium"]))
        return f"<{words}: {values or 'all zero'}>"

    def _repr_html_(self) -> str:
        return str(as_table([self]).to_html(index=False))


def equilibria(problem: Problem, controls: Mapping[str, float] | None = None) -> list[Equilibrium]:
    """The non-negative equilibria that a numerical search finds. It cannot prove that there are no others.

    Conserved totals keep their initial values.

    Parameters
    ----------
    problem : Problem
        A model with up to 400 states.
    controls : mapping of str to float, optional
        Constant values of controls and decisions, by name. The others are off.

    Returns
    -------
    list of Equilibrium
        In order of rising infection. Ties go to the smaller population, then to the one with more in the earlier
        states.

    Raises
    ------
    ProblemError
        If there are too many states, or a control is not a constant within its bounds. Also for events, and for delays
        that make the equilibria depend on the history.

    Warns
    -----
    EpicontrolWarning
        If the equations change in time, and so are held as at t = 0, or if a control probably needs ``off``.

    Examples
    --------
    >>> import epicontrol as ec
    >>> [(each.kind, each.stable) for each in ec.equilibria(ec.load("sis"))]
    [('disease-free', False), ('endemic', True)]
    """
    with located(origin_of(problem)):
        field = searchable_field(problem, controls, "equilibria")
        field.warn_of_assumptions()
        return equilibria_of(field, [])


def searchable_field(
    problem: Problem, controls: Mapping[str, float] | None, analysis: str, delays: bool = True
) -> Field:
    require_problem(problem)
    if (count := len(equations_of(problem).states)) > _MOST_STATES:
        raise NoEquilibria(f"too many states to search for equilibria: {count:,}, and the limit is {_MOST_STATES}")
    field = Field(problem, controls, analysis, delays=delays)
    field.require_true_laws()
    return field


def equilibria_of(field: Field, hints: list[Array]) -> list[Equilibrium]:
    try:
        require_infected(field)
        free = [disease_free(field, classify(Probe(field)))]
    except ProblemError:
        free = []  # none is declared, or infection is imported
    roots = find_roots(field, [field.x0, *free, *hints])
    roots = free + [root for root in roots if not any(is_same(field, root, other) for other in free)]
    found, patterns, infected = [], set(), field.model.infected
    for root in roots:
        equilibrium, pattern = _classified(field, root), (root[infected] > 0).tobytes()
        if equilibrium.isolated or pattern not in patterns:
            found.append(equilibrium)
        if not equilibrium.isolated:
            patterns.add(pattern)
    return [found[place] for place in _order([_rank(each, infected) for each in found])]


def _rank(equilibrium: Equilibrium, infected: Array) -> Array:
    """Less infection first, then the smaller population, then more in the earlier states."""
    state = np.nan_to_num(equilibrium.state.to_numpy())
    return np.array([state[infected].sum(), state.sum(), *-state])


def _order(ranks: Sequence[Array], rounding: float = 0.0) -> list[int]:
    """The places of the ranks, sorted by their first difference that is more than rounding."""

    def compare(first: int, second: int) -> int:
        one, other = ranks[first], ranks[second]
        differs = np.abs(one - other) > _TIE * np.maximum(np.abs(one), np.abs(other)) + rounding
        return int(np.sign(one - other)[differs][0]) if differs.any() else 0

    return sorted(range(len(ranks)), key=cmp_to_key(compare))


def _classified(field: Field, root: Array) -> Equilibrium:
    rates, jacobian = (part[0] for part in field.linearised(root))
    kept, sizes = ~field.counters, field.sizes[~field.counters]
    # Only moves that keep the conserved totals count.
    basis = null_space(field.laws[:, kept] * sizes) if field.laws.size else np.eye(kept.sum())

    def reduced(slopes: Array) -> Array:
        return np.asarray(basis.T @ (slopes[np.ix_(kept, kept)] * sizes / sizes[:, None]) @ basis)

    eigenvalues = _spectrum(
        reduced(jacobian), {delay: reduced(own) for delay, own in field.delayed_slopes(root).items()}
    )
    rounding = _ZERO_EIGENVALUE * np.abs(eigenvalues).max(initial=0)
    eigenvalues = eigenvalues[_order([-np.array([each.real, each.imag]) for each in eigenvalues], rounding)]
    eigenvalues = eigenvalues.astype(complex)
    is_zero = np.abs(eigenvalues) <= rounding
    present = root[field.model.infected & kept] > 0
    # A class that only a control fills, such as quarantine, may be empty at an endemic state.
    kind = (
        ""
        if not present.size
        else "disease-free"
        if not present.any()
        else "boundary"
        if _can_be_invaded(field, root, jacobian)
        else "endemic"
    )
    state = pd.Series(np.where(field.counters & (rates != 0), np.nan, root), index=field.model.states)
    return Equilibrium(
        state, eigenvalues, bool((eigenvalues.real[~is_zero] < -rounding).all()), kind, not is_zero.any()
    )


def _spectrum(total: Array, delayed: dict[float, Array]) -> Array:
    if not np.isfinite([total, *delayed.values()]).all():
        return np.full(len(total), np.nan)
    delayed = {delay: matrix for delay, matrix in delayed.items() if matrix.any()}
    return characteristic_roots(total, delayed) if delayed else np.linalg.eigvals(total)


def _can_be_invaded(field: Field, root: Array, jacobian: Array) -> bool:
    """Whether an absent infected state could take part in transmission."""
    absent = field.model.infected & (root == 0)
    generic = field.linearised(np.where(root > 0, root, _TRACE * field.sizes))[1][0]
    return bool(
        ((generic < 0) & ~np.eye(len(root), dtype=bool))[:, absent].any() or (np.diag(jacobian)[absent] > 0).any()
    )


def as_table(found: list[Equilibrium]) -> pd.DataFrame:
    return pd.DataFrame(
        [
            joined(
                {"kind": each.kind, "stable": each.stable, "isolated": each.isolated},
                {"largest_real_part": each.eigenvalues.real.max() if each.eigenvalues.size else np.nan},
                (each.state.to_dict(), "state"),
            )
            for each in found
        ]
    )

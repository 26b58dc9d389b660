"""`elasticities`: of R0, or of a quantity at an endemic equilibrium."""

import warnings

import numpy as np
import pandas as pd

from epicontrol._analysis.endemic import endemic_elasticities
from epicontrol._analysis.equilibria import Equilibrium
from epicontrol._analysis.next_generation import Controls, NextGeneration, State
from epicontrol._errors import EpicontrolWarning, ProblemError, located
from epicontrol._model.pointwise import Array
from epicontrol._problem.problem import Problem, origin_of, require_problem

# The relative step of the central differences, and the decimals that its error of about its square leaves.
_STEP, _DECIMALS = 1e-4, 7
# Elasticities on the two sides that differ by these multiples of their size come from a jump, and from a corner.
_JUMP, _CORNER = 10, 0.05


def elasticities(
    problem: Problem,
    controls: Controls = None,
    *,
    state: State = None,
    of: str = "R0",
    equilibrium: Equilibrium | None = None,
) -> pd.Series:
    """The percentage change of R0, or of a quantity at an endemic equilibrium, per percent of each parameter.

    Derived parameters, the disease-free state and conserved totals follow each change; a given `state` stays as it is.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`.
    controls : mapping of str to float, optional
        Constant values of controls and decisions, by name. The others are off.
    state : mapping of str to float, optional
        The state at which R0 is taken, by default the `disease_free_state`. States left out are zero, and the
        infected must be. It need not be an equilibrium, and stays fixed as parameters vary.
    of : str, default "R0"
        Or a state, or an expression such as "I / N", which is taken at the equilibrium. That needs no R0.
    equilibrium : Equilibrium, optional
        One that `equilibria` gave under the same controls. By default the only stable endemic one.

    Returns
    -------
    pandas.Series
        By parameter, to seven decimals. A parameter that is zero has elasticity zero. It is NaN where R0 jumps, and
        where the parameter ends the conservation of a total, as a birth rate does that equals the death rate.

    Raises
    ------
    ProblemError
        If the quantity is zero, and as for `r0` or `equilibria`. If there is no stable endemic equilibrium or there
        are several, or the equilibrium is not isolated or not one of this problem.

    Warns
    -----
    EpicontrolWarning
        If the equations change in time, and so are held as at t = 0, or if a control probably needs ``off``. If
        the quantity has a corner at these values, as where the arguments of a ``min`` are equal.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ec.elasticities(ec.load("sir"))[["beta", "gamma"]].round(4).to_dict()
    {'beta': 1.0, 'gamma': -1.0}
    >>> ec.elasticities(ec.load("sis"), of="I").to_dict()
    {'N': 1.5, 'I0': 0.0, 'beta': 0.5, 'alpha': -0.5}
    """
    require_problem(problem)
    if of == "R0" and equilibrium is not None:
        raise ProblemError('R0 is not taken at an `equilibrium`; name a quantity, as in of="I"')
    if of != "R0" and state is not None:
        raise ProblemError("`state` is for R0, and cannot be combined with `of`; give an `equilibrium`")
    names = problem.parameter_values.index
    with located(origin_of(problem)):
        if of == "R0":
            slopes, is_cornered = _r0_elasticities(problem, controls, list(names), state)
        else:
            slopes, is_cornered = endemic_elasticities(problem, controls, list(names), of, equilibrium)
    if is_cornered.any():
        warnings.warn(
            f"{of} has a corner at these values, so its elasticity in '{names[is_cornered][0]}' differs between a rise "
            "and a fall; the figure lies between the two",
            EpicontrolWarning,
            stacklevel=2,
        )
    return pd.Series(np.round(slopes, _DECIMALS) + 0.0, index=names, name="elasticity")


def _r0_elasticities(problem: Problem, controls: Controls, names: list[str], state: State) -> tuple[Array, Array]:
    """By central differences, and whether R0 has a corner in each parameter."""
    generation = NextGeneration(problem, controls, names)
    values = [generation.model.equations.values[name] for name in names]  # which follow the given decisions
    generation.field.warn_of_assumptions()
    base = generation.r0(state)
    if base == 0:
        raise ProblemError("R0 is zero, so it has no elasticities")

    def moved(place: int, change: float) -> float:
        generation.field.move(change * (np.arange(len(values)) == place))
        return generation.r0(state)

    def sides(place: int, value: float) -> list[float]:
        return [(moved(place, step * value) - base) / (step * base) if value else 0.0 for step in (_STEP, -_STEP)]

    rises, falls = np.reshape([sides(place, value) for place, value in enumerate(values)], (-1, 2)).T
    gaps = np.abs(rises - falls) / (1 + np.minimum(np.abs(rises), np.abs(falls)))
    return np.where(gaps > _JUMP, np.nan, (rises + falls) / 2), (gaps > _CORNER) & (gaps <= _JUMP)

"""Closed forms that are not a property of any one problem."""

import math as _math

from scipy.optimize import brentq as _brentq

from epicontrol._errors import ProblemError as _ProblemError

__all__ = ["final_size", "mean_age_at_infection", "r0_from_growth", "r0_from_susceptible_share", "relative_risk"]

_ROUNDING = 1e-12  # shares such as 0.9 and 0.1 may add up to this much more than 1
_LEAST_SIZE = 1e-150  # the search for a final size starts just above zero, since it divides by the size
_SIZE_PRECISION, _MOST_STEPS = 1e-16, 1000  # to rounding, with steps enough even for bisection alone


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise _ProblemError(message)


def r0_from_growth(factor: float, growth_time: float, infectious_period: float) -> float:
    """R0 of an SIR outbreak from its early growth: 1 + T ln(k) / t.

    Parameters
    ----------
    factor : float
        k, the factor by which the first cases grow in `growth_time`.
    growth_time : float
        t, the time that this takes.
    infectious_period : float
        T, the mean time for which a case is infectious, in the same unit.

    Returns
    -------
    float
        The basic reproduction number.

    Raises
    ------
    ProblemError
        If an argument is not positive.

    Examples
    --------
    >>> import epicontrol as ec
    >>> round(ec.formulas.r0_from_growth(2, growth_time=3, infectious_period=5), 2)
    2.16
    """
    _require(min(factor, growth_time, infectious_period) > 0, "the factor and both times must be positive")
    return 1 + infectious_period * _math.log(factor) / growth_time


def r0_from_susceptible_share(share: float) -> float:
    """R0 of an endemic infection: 1 / share.

    Parameters
    ----------
    share : float
        The share of the population that is susceptible at the endemic equilibrium.

    Returns
    -------
    float
        The basic reproduction number.

    Raises
    ------
    ProblemError
        Unless 0 < `share` <= 1.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ec.formulas.r0_from_susceptible_share(0.25)
    4.0
    """
    _require(0 < share <= 1, "the susceptible share must lie above 0 and at most at 1")
    return 1 / share


def final_size(r0: float, susceptible: float = 1.0, infected: float = 0.0) -> float:
    """The share of a closed population that an SIR outbreak goes on to infect.

    Parameters
    ----------
    r0 : float
        The basic reproduction number.
    susceptible : float, default 1.0
        The share that is susceptible at the start.
    infected : float, default 0.0
        The share that is infected at the start; 0 stands for a few first cases.

    Returns
    -------
    float
        The share of the whole population, without those infected at the start.

    Raises
    ------
    ProblemError
        If an argument is negative, or the shares add up to more than 1.

    Examples
    --------
    >>> import epicontrol as ec
    >>> round(ec.formulas.final_size(2.5), 3)
    0.893
    """
    _require(
        r0 >= 0 and min(susceptible, infected) >= 0 and susceptible + infected <= 1 + _ROUNDING,
        "r0 must not be negative, and the shares must add up to at most 1",
    )
    if not susceptible or not r0 or (not infected and r0 * susceptible <= 1):
        return 0.0
    # Dividing by the size removes the root at zero.
    return float(
        _brentq(
            lambda z: -susceptible * _math.expm1(-r0 * (z + infected)) / z - 1,
            _LEAST_SIZE,
            susceptible,
            xtol=_SIZE_PRECISION,
            maxiter=_MOST_STEPS,
        )
    )


def _force_of_infection(r0: float, mortality: float, coverage: float, efficacy: float) -> float:
    _require(r0 > 0 and mortality > 0, "r0 and the mortality must be positive")
    _require(0 <= coverage <= 1 and 0 <= efficacy <= 1, "coverage and efficacy are shares between 0 and 1")
    return mortality * max(r0 * (1 - coverage * efficacy) - 1, 0)


def mean_age_at_infection(r0: float, mortality: float, coverage: float = 0.0, efficacy: float = 1.0) -> float:
    """One over the endemic force of infection, with a share vaccinated at birth.

    Parameters
    ----------
    r0 : float
        The basic reproduction number without vaccination.
    mortality : float
        The rate of births and deaths per head: one over the life expectancy.
    coverage : float, default 0.0
        The share vaccinated at birth.
    efficacy : float, default 1.0
        The share of the vaccinated who become immune.

    Returns
    -------
    float
        The age, in the time unit of `mortality`; infinite once the infection is eliminated.

    Raises
    ------
    ProblemError
        If `r0` or `mortality` is not positive, or a share lies outside 0 to 1.

    Examples
    --------
    >>> import epicontrol as ec
    >>> round(ec.formulas.mean_age_at_infection(6, mortality=1 / 75, coverage=0.5), 1)
    37.5
    """
    force = _force_of_infection(r0, mortality, coverage, efficacy)
    return 1 / force if force else _math.inf


def relative_risk(
    r0: float, mortality: float, coverage: float, ages: tuple[float, float], efficacy: float = 1.0
) -> float:
    """The risk of being infected between two ages, relative to that risk with no vaccination.

    Parameters
    ----------
    r0 : float
        The basic reproduction number without vaccination, above 1.
    mortality : float
        The rate of births and deaths per head: one over the life expectancy.
    coverage : float
        The share vaccinated at birth.
    ages : (float, float)
        The younger and the older age, in the time unit of `mortality`.
    efficacy : float, default 1.0
        The share of the vaccinated who become immune.

    Returns
    -------
    float
        Above 1 where vaccination delays more infections into these ages than it prevents there.

    Raises
    ------
    ProblemError
        If `r0` is at most 1, `mortality` is not positive, a share lies outside 0 to 1, or the ages are negative or
        not in order.

    Examples
    --------
    >>> import epicontrol as ec
    >>> round(ec.formulas.relative_risk(12, mortality=1 / 75, coverage=0.5, ages=(16, 40)), 2)
    1.48
    """
    _require(r0 > 1, "with r0 at most 1 there is no risk to compare with")
    _require(0 <= ages[0] < ages[1], "ages must be (younger, older)")

    def risk(share: float) -> float:
        force = _force_of_infection(r0, mortality, share, efficacy)
        return (1 - share * efficacy) * (_math.exp(-force * ages[0]) - _math.exp(-force * ages[1])) if force else 0.0

    return risk(coverage) / risk(0.0)

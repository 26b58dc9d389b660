"""Reproduction numbers, their elasticities and their thresholds."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from epicontrol._analysis.classes import classify
from epicontrol._analysis.crossing import CrossingSearch
from epicontrol._analysis.disease_free import disease_free, require_infected
from epicontrol._analysis.field import Field
from epicontrol._analysis.next_generation import Controls, NextGeneration, State, radius
from epicontrol._analysis.probe import Probe
from epicontrol._errors import EpicontrolWarning, ProblemError, checked_range, located, unknown
from epicontrol._model.pointwise import Array
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._problem.rewriting import nil_delay_parameters
from epicontrol._simulation.trajectory import Trajectory, policy_of, run_of, times_of, with_decisions
from epicontrol._text import plain

# R at the start must exceed the long-run R0 by this factor to be worth a warning; R0 is seldom known better.
_MATERIAL = 1.1
# Where a threshold is sought. Steps of a factor of two seldom pass over two crossings at once.
_PARAMETER_FACTORS = np.geomspace(1, 1e6, 21)
_SHARES_OF_RANGE = np.append(0, np.geomspace(1 / 64, 1, 7))
# A parameter of zero and a control without a bound have no scale, so the search covers any plausible unit.
_FROM_ZERO = np.append(0, np.geomspace(1e-9, 1e9, 37))
_WITHOUT_BOUND = np.append(0, np.geomspace(1e-6, 1e9, 16))
# A given interval is cut too, as R0 may be on the same side of 1 at both of its ends.
_POINTS_BETWEEN = 9


def disease_free_state(problem: Problem, controls: Controls = None) -> pd.Series:
    """The equilibrium without infection, at which R0 is taken.

    The infected and the recovered go back to the susceptible classes, and the model without infection then settles.
    So a closed population keeps its initial total.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`.
    controls : mapping of str to float, optional
        Constant values of controls and decisions, by name. The others are off.

    Returns
    -------
    pandas.Series
        The value of each state.

    Raises
    ------
    ProblemError
        If the problem lists no ``infected``, or a control is not a constant within its bounds. Also if there is no
        such state: infection is imported, a group is empty and divided by, or the population grows for ever.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ec.disease_free_state(ec.load("sir_vaccination"), {"p": 0.3}).round(6).to_dict()
    {'S': 0.7, 'I': 0.0, 'R': 0.3}
    """
    require_problem(problem)
    with located(origin_of(problem)):
        field = Field(problem, controls, "disease_free_state", delays=True)
        require_infected(field)
        return pd.Series(disease_free(field, classify(Probe(field))), index=field.model.states, name="disease-free")


def next_generation_matrix(problem: Problem, controls: Controls = None, *, state: State = None) -> pd.DataFrame:
    """The next-generation matrix F V⁻¹, whose spectral radius is R0.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`.
    controls : mapping of str to float, optional
        Constant values of controls and decisions, by name. The others are off.
    state : mapping of str to float, optional
        The state at which R0 is taken, by default the `disease_free_state`. States left out are zero, and the
        infected must be. It need not be an equilibrium, and stays fixed as parameters vary.

    Returns
    -------
    pandas.DataFrame
        Over the infected states: the new infections in the row's state caused by one who enters the column's.

    Raises
    ------
    ProblemError
        As for `r0`.

    Warns
    -----
    EpicontrolWarning
        As for `r0`.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ec.next_generation_matrix(ec.load("sir")).round(6)
         I
    I  2.5
    """
    with located(origin_of(problem)):
        generation = NextGeneration(problem, controls)
        generation.field.warn_of_assumptions()
        matrix, listed = generation.matrix(state), equations_of(problem).infected
        if state is None:
            _warn_if_long_run(generation, radius(matrix))
            _warn_if_immunity_is_unclear(generation)
        return pd.DataFrame(matrix, index=generation.names, columns=generation.names).loc[listed, listed]


def r0(problem: Problem, controls: Controls = None, *, state: State = None) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`.
    controls : mapping of str to float, optional
        Constant values of controls and decisions, by name. The others are off.
    state : mapping of str to float, optional
        The state at which R0 is taken, by default the `disease_free_state`. States left out are zero, and the
        infected must be. It need not be an equilibrium, and stays fixed as parameters vary.

    Returns
    -------
    float
        R0. For a host and a vector it counts one step, and is the square root of the number for a whole cycle.

    Raises
    ------
    ProblemError
        If the problem lists no ``infected``, a control is not a constant within its bounds, there is no
        `disease_free_state`, the new infections cannot be told from other terms, or R0 is infinite or at odds with the
        stability of the whole model. Also for events, and for delays among the infected other than of new infections.

    Warns
    -----
    EpicontrolWarning
        If the equations change in time, and so are held as at t = 0; if a control probably needs ``off``; if controls
        drain the susceptible, so that R at t = 0 is over 10% above R0; or if it is unclear whether a class has been
        infected before.

    Examples
    --------
    >>> import epicontrol as ec
    >>> problem = ec.load("sir")
    >>> round(ec.r0(problem), 6), round(ec.r0(problem, state={"S": 600, "R": 400}), 6)
    (2.5, 1.5)
    """
    with located(origin_of(problem)):
        generation = NextGeneration(problem, controls)
        generation.field.warn_of_assumptions()
        value = generation.r0(state)
        if state is None:
            _warn_if_long_run(generation, value)
            _warn_if_immunity_is_unclear(generation)
        return value


def effective_r(trajectory: Trajectory, times: Any = None) -> pd.Series:
    """The reproduction number along a run, under the states and controls of each time.

    Parameters
    ----------
    trajectory : Trajectory
        A result of `simulate` or `solve`.
    times : float or array-like, optional
        Times within the run; by default those of its ``states``.

    Returns
    -------
    pandas.Series
        R by time.

    Raises
    ------
    ProblemError
        If a time lies outside the run, the problem lists no ``infected``, or its next-generation matrix cannot be
        formed, as for `r0`. Also if the rates have delays.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ec.effective_r(ec.simulate(ec.load("sir")), [0, 120]).round(1).tolist()
    [2.5, 0.3]
    """
    if not isinstance(trajectory, Trajectory):
        raise ProblemError(f"expected a run from simulate or solve, not {trajectory!r:.60}")
    with located(origin_of(trajectory.problem)):
        generation = NextGeneration(trajectory.problem, policy_of(trajectory).decisions, along_run=True)
        times = times_of(trajectory, times)
        points = run_of(trajectory).at(times)
        constants = generation.model.schedule.constants(points.constants[:, 0])
        values = generation.effective(points.t, points.x, points.u, constants)
        return pd.Series(values, index=pd.Index(times, name="time"), name="R")


def threshold(
    problem: Problem,
    name: str,
    controls: Controls = None,
    *,
    between: tuple[float, float] | None = None,
    state: State = None,
) -> float:
    """The value of a constant control or a parameter at which R0 = 1, such as the critical coverage.

    Values at which there is no R0 are passed over. Of several crossings, the first that is met is returned.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`.
    name : str
        The control, decision or parameter to vary. The name of a grouped control or decision moves all its elements
        together; of a grouped parameter, name one element.
    controls : mapping of str to float, optional
        Constant values of controls and decisions, by name. The others are off.
    between : (float, float), optional
        The range to search. By default it is a control's bounds, outwards from its ``off``, or six decades each way
        from a parameter's value, downwards and to zero first.
    state : mapping of str to float, optional
        The state at which R0 is taken, by default the `disease_free_state`. States left out are zero, and the
        infected must be. It need not be an equilibrium, and stays fixed as parameters vary.

    Returns
    -------
    float
        The value.

    Raises
    ------
    ProblemError
        If `name` is unknown, and as for `r0`.
    SolveError
        If R0 does not cross 1 in the range. The message gives the values that it takes.

    Warns
    -----
    EpicontrolWarning
        If R0 jumps across 1, and as for `r0`.

    Examples
    --------
    >>> import epicontrol as ec
    >>> round(ec.threshold(ec.load("sir_vaccination"), "p"), 4)
    0.799
    """
    require_problem(problem)
    name = plain(name)
    with located(origin_of(problem)):
        generation, set_value, routes = _search_space(problem, name, controls)
        set_value(routes[0][0])
        generation.field.warn_of_assumptions()

        def r0_at(value: float) -> float:
            set_value(value)
            return generation.r0(state)

        routes = routes if between is None else [np.linspace(*checked_range(between, "between"), _POINTS_BETWEEN)]
        crossing = CrossingSearch(r0_at, name).along(routes)
        if crossing.is_jump:
            message = f"R0 jumps across 1 at {name} = {crossing.value:.6g}, and equals 1 at no value near it"
            warnings.warn(message, EpicontrolWarning, stacklevel=2)
        if state is None:
            _warn_if_long_run(generation, r0_at(crossing.below), f"with {name} = {crossing.below:.6g}, ")
            _warn_if_immunity_is_unclear(generation)
    return crossing.value


def _search_space(
    problem: Problem, name: str, controls: Controls
) -> tuple[NextGeneration, Callable[[float], None], list[Array]]:
    """The model, a function that gives `name` a value in it, and the sequences of values to try."""
    equations = equations_of(problem)
    places = [place for place, own in enumerate(equations.controls) if name in (own, base_name(own))]
    decisions = [own for own in equations.decisions if name in (own, base_name(own))]
    free = decisions or [name] * (name in equations.values)
    if not free and not places:
        raise unknown("control or parameter", name, [*equations.controls, *equations.values])
    generation = NextGeneration(problem, controls, free)
    model, equations = generation.model, with_decisions(equations, controls)
    if nil_delay_parameters(equations).intersection(free):
        raise ProblemError(f"threshold cannot take delays that start at zero; give '{name}' another value")

    def set_value(value: float) -> None:
        generation.field.given.update(dict.fromkeys(places, value))
        generation.field.move(np.array([value - equations.values[own] for own in free]))

    if decisions:
        ends = np.array([[to_number(end, equations.values) for end in equations.decisions[own][:3]] for own in free])
        return generation, set_value, _control_routes(*ends.T)
    if places:
        return generation, set_value, _control_routes(model.lower[places], model.upper[places], model.off[places])
    return generation, set_value, _parameter_routes(equations.values[name])


def _parameter_routes(value: float) -> list[Array]:
    return [np.append(value / _PARAMETER_FACTORS, 0), value * _PARAMETER_FACTORS] if value else [_FROM_ZERO]


def _control_routes(lower: Array, upper: Array, offs: Array) -> list[Array]:
    off = offs[0]
    return [
        off + (bound - off) * _SHARES_OF_RANGE if np.isfinite(bound) else off + np.sign(bound) * _WITHOUT_BOUND
        for bound in (upper.min(), lower.max())
    ]


def _warn_if_long_run(generation: NextGeneration, long_run: float, where: str = "") -> None:
    """Warn if R0 is low only once the controls have had time to drain the susceptible."""
    field = generation.field
    if (field.u == field.off).all():
        return
    try:
        (at_start,) = generation.effective(np.zeros((1, 1)), field.x0[None], field.u[None], field.constants[None])
    except ProblemError:
        return  # a population that starts empty has no R at t = 0
    if at_start > _MATERIAL * long_run and _without_draining(generation) > _MATERIAL * long_run:
        message = (
            f"{where}R0 = {long_run:.4g} is the long-run value, reached once the controls have drained the "
            f"susceptible; at t = 0, R = {at_start:.4g}"
        )
        warnings.warn(message, EpicontrolWarning, stacklevel=3)


def _warn_if_immunity_is_unclear(generation: NextGeneration) -> None:
    """Reinfection that is easier than a first infection reads just like SIS beside a partly immune class."""
    if not generation.classes.unclear.any():
        return
    state = generation.disease_free()
    has_no_turnover = np.diag(generation.field.linearised(state)[1][0]) == 0
    if (unclear := generation.classes.unclear & has_no_turnover & (state > 0)).any():
        message = (
            f"recovery leads to '{generation.model.states[unclear.argmax()]}', and those who start there are taken "
            "never to have been infected; if they have been, give the population before the outbreak as `state`"
        )
        warnings.warn(message, EpicontrolWarning, stacklevel=3)


def _without_draining(generation: NextGeneration) -> float:
    """R under the controls, at the disease-free state that there would be without them."""
    try:
        with generation.field.controls_off():
            undrained = generation.disease_free()
        return float(radius(generation.unchecked(undrained)))
    except ProblemError:
        return np.inf  # only the controls keep the susceptible from growing

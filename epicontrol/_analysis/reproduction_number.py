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
from epicontrol._errors import EpicontrolWarning, ProblemError, located, unknown
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import Problem, equations_of, origin_of, require_problem
from epicontrol._simulation.trajectory import Trajectory, run_of, times_of
from epicontrol._text import plain

# R at the start must exceed the long-run R0 by this factor to be worth a warning; R0 is seldom known better.
_MATERIAL = 1.1
# The relative step of the central differences, and the decimals that its error of about its square leaves.
_STEP, _DECIMALS = 1e-4, 7
# Where a threshold is sought. Steps of a factor of two seldom pass over two crossings at once.
_PARAMETER_FACTORS = np.geomspace(1, 1e6, 21)
_SHARES_OF_RANGE = np.append(0, np.geomspace(1 / 64, 1, 7))
# A parameter of zero and a control without a bound have no scale, so the search covers any plausible unit.
_FROM_ZERO = np.append(0, np.geomspace(1e-9, 1e9, 37))
_WITHOUT_BOUND = np.append(0, np.geomspace(1e-6, 1e9, 16))
# A given interval is cut too, as R0 may be on the same side of 1 at both of its ends.
_POINTS_BETWEEN = 9


def disease_free_state(problem: Problem, controls: Controls = None) -> pd.Series:
    """The equilibrium without infection. A closed population keeps its initial total, all susceptible."""
    field = Field(problem, controls)
    with located(origin_of(problem)):
        require_infected(field)
        return pd.Series(disease_free(field, classify(Probe(field))), index=field.model.states, name="disease-free")


def next_generation_matrix(problem: Problem, controls: Controls = None, *, state: State = None) -> pd.DataFrame:
    """New infections in the row's state caused by one who enters the column's state."""
    with located(origin_of(problem)):
        generation = NextGeneration(problem, controls)
        generation.field.warn_of_assumptions()
        matrix, listed = generation.matrix(state), equations_of(problem).infected
        if state is None:
            _warn_if_long_run(generation, radius(matrix))
            _warn_if_immunity_is_unclear(generation)
        return pd.DataFrame(matrix, index=generation.names, columns=generation.names).loc[listed, listed]


def r0(problem: Problem, controls: Controls = None, *, state: State = None) -> float:
    """The basic reproduction number under constant controls (off unless given).

    It is taken at the disease-free state, or at `state`, where states that are left out are zero.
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
    """The reproduction number at each time of a run, under the states and controls of that time."""
    with located(origin_of(trajectory.problem)):
        generation = NextGeneration(trajectory.problem, None)
        times = times_of(trajectory, times)
        points = run_of(trajectory).at(times)
        constants = generation.model.schedule.constants(points.constants[:, 0])
        values = generation.effective(points.t, points.x, points.u, constants)
        return pd.Series(values, index=pd.Index(times, name="time"), name="R")


def elasticities(problem: Problem, controls: Controls = None, *, state: State = None) -> pd.Series:
    """The percentage change of R0 per percent of each parameter.

    The disease-free state follows the parameters; a given `state` stays as it is.
    """
    require_problem(problem)
    values = problem.parameter_values
    with located(origin_of(problem)):
        generation = NextGeneration(problem, controls, list(values.index))
        generation.field.warn_of_assumptions()
        base = generation.r0(state)
        if base == 0:
            raise ProblemError("R0 is zero, so it has no elasticities")

        def moved(place: int, change: float) -> float:
            generation.field.move(change * (np.arange(len(values)) == place))
            return generation.r0(state)

        slopes = [
            (moved(place, _STEP * value) - moved(place, -_STEP * value)) / (2 * _STEP * base) if value else 0.0
            for place, value in enumerate(values)
        ]
    return pd.Series(np.round(slopes, _DECIMALS) + 0.0, index=values.index, name="elasticity")


def threshold(
    problem: Problem,
    name: str,
    controls: Controls = None,
    *,
    between: tuple[float, float] | None = None,
    state: State = None,
) -> float:
    """The value of a constant control or a parameter at which R0 = 1, such as the critical coverage.

    The search covers `between`, or else a control's bounds, or six decades each way from a parameter's value.
    R0 is taken at the disease-free state of each value, or at `state`.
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

        routes = routes if between is None else [np.linspace(*between, _POINTS_BETWEEN)]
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
    is_parameter = name in equations.values
    places = [place for place, own in enumerate(equations.controls) if name in (own, base_name(own))]
    if not is_parameter and not places:
        raise unknown("control or parameter", name, [*equations.controls, *equations.values])
    generation = NextGeneration(problem, controls, [name] * is_parameter)

    def set_value(value: float) -> None:
        generation.field.given.update(dict.fromkeys(places, value))
        generation.field.move(np.array([value - equations.values[name]] if is_parameter else []))

    routes = _parameter_routes(equations.values[name]) if is_parameter else _control_routes(generation.model, places)
    return generation, set_value, routes


def _parameter_routes(value: float) -> list[Array]:
    return [np.append(value / _PARAMETER_FACTORS, 0), value * _PARAMETER_FACTORS] if value else [_FROM_ZERO]


def _control_routes(model: Model, places: list[int]) -> list[Array]:
    off = model.off[places[0]]
    return [
        off + (bound - off) * _SHARES_OF_RANGE if np.isfinite(bound) else off + np.sign(bound) * _WITHOUT_BOUND
        for bound in (model.upper[places].min(), model.lower[places].max())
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

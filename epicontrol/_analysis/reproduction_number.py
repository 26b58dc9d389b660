"""Reproduction numbers from the next-generation matrix (van den Driessche and Watmough 2002)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from scipy.optimize import brentq

from epicontrol._analysis.disease_free import disease_free, require_infected
from epicontrol._analysis.field import Field
from epicontrol._analysis.new_infections import new_infections
from epicontrol._errors import ProblemError, SolveError, located, unknown
from epicontrol._model.pointwise import Array
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import Problem, require_problem
from epicontrol._simulation.trajectory import Trajectory
from epicontrol._text import plain

Controls = Mapping[str, float] | None


class _Generations:
    """The next-generation matrix F V⁻¹ of a field, with F and V by automatic differentiation."""

    def __init__(self, problem: Problem, controls: Controls, free: Sequence[str] = ()) -> None:
        self.field = field = Field(problem, controls, free)
        require_infected(field)
        model, places = field.model, np.flatnonzero(field.model.infected).tolist()
        infections = new_infections(model)
        self._parts = infections, infections - model.rate[places]
        self.function = model.compile(*(ca.jacobian(part, model.x[places]) for part in self._parts))

    def per_case(self, t: Array, x: Array, u: Array, constants: Array) -> list[Array]:
        """F and V along a run: who infects whom as without infection, scaled to the infections that occur.

        The Jacobian at the state itself would also count how a further case swells N in beta S I / N, and so
        break the rule that infection peaks when R = 1.
        """
        model, count = self.field.model, int(self.field.model.infected.sum())
        cleared = x * ~model.infected
        gains, transitions = (part.reshape(-1, count, count) for part in self.function(t, cleared, u, constants))
        infections = model.compile(self._parts[0])
        actual = infections(t, x, u, constants)[0] - infections(t, cleared, u, constants)[0]
        linear = np.einsum("tij,tj->ti", gains, x[:, model.infected])
        scale = np.divide(actual, linear, out=np.ones(linear.shape), where=linear > 1e-250)
        return [gains * scale[..., None], transitions]

    def matrices(self, gains: Array, transitions: Array) -> Array:
        names = self.field.model.equations.infected
        gains, transitions = (part.reshape(-1, len(names), len(names)) for part in (gains, transitions))
        if not (np.isfinite(gains).all() and np.isfinite(transitions).all()):
            raise ProblemError("the infection has no finite derivative at this state; look for an empty population")
        # An infected class that infects nobody, such as the dead, need not have a way out.
        matters = gains.any(axis=(0, 1))
        for _ in names:
            matters = matters | transitions[:, matters].any(axis=(0, 1))
        inner = transitions[:, matters][:, :, matters]
        if inner.size and (np.linalg.eigvals(inner).real <= 1e-13 * np.abs(inner).max()).any():
            raise ProblemError(
                "the infected never leave the infected states, so R0 is infinite; is a recovery missing?"
            )
        matrices = np.zeros(gains.shape)
        matrices[:, :, matters] = gains[:, :, matters] @ np.linalg.inv(inner)
        return matrices

    def at(self, state: Mapping[str, float] | None = None) -> Array:
        x = disease_free(self.field) if state is None else self._given(state)
        return self.matrices(*self.field.evaluate(self.function, x))[0]

    def _given(self, state: Mapping[str, float]) -> Array:
        names = self.field.model.states
        values = {plain(str(name)): value for name, value in state.items()}
        for name, value in values.items():
            if name not in names:
                raise unknown("state", name, names)
            if not np.isreal(value) or not np.isfinite(value) or value and name in self.field.model.equations.infected:
                raise ProblemError(f"state: {name} = {value!r}, but a disease-free state is finite and has no infected")
        return np.array([values.get(name, 0.0) for name in names], float)


def _radius(matrices: Array) -> Any:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)


def disease_free_state(problem: Problem, controls: Controls = None) -> pd.Series:
    """The equilibrium without infection. A closed population keeps its initial total, all susceptible."""
    field = Field(problem, controls)
    with located(problem._origin):
        return pd.Series(disease_free(field), index=field.model.states, name="disease-free")


def next_generation_matrix(
    problem: Problem, controls: Controls = None, *, state: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """New infections in the row's state caused by one who enters the column's state."""
    with located(getattr(problem, "_origin", "")):
        generations = _Generations(problem, controls)
        generations.field.warn_if_time_matters()
        names = problem._equations.infected
        return pd.DataFrame(generations.at(state), index=names, columns=names)


def r0(problem: Problem, controls: Controls = None, *, state: Mapping[str, float] | None = None) -> float:
    """The basic reproduction number under constant controls (off unless given).

    It is taken at the disease-free state, or at `state`, where states that are left out are zero.
    """
    return float(_radius(next_generation_matrix(problem, controls, state=state).to_numpy()))


def effective_r(trajectory: Trajectory, times: Any = None) -> pd.Series:
    """The reproduction number at each time of a run, under the states and controls of that time."""
    with located(trajectory.problem._origin):
        generations = _Generations(trajectory.problem, None)
        times = trajectory._grid.to_numpy() if times is None else trajectory._checked_times(times)
        points = trajectory._run.at(times)
        parts = generations.per_case(
            points.t, points.x, points.u, generations.field.model.schedule.constants(points.constants[:, 0])
        )
        return pd.Series(_radius(generations.matrices(*parts)), index=pd.Index(times, name="time"), name="R")


def elasticities(problem: Problem, controls: Controls = None) -> pd.Series:
    """The percentage change of R0 per percent of each parameter, with the disease-free state following."""
    require_problem(problem)
    values = problem.parameter_values
    with located(problem._origin):
        generations = _Generations(problem, controls, list(values.index))
        base = _radius(generations.at())
        if base == 0:
            raise ProblemError("R0 is zero, so it has no elasticities")

        def moved(shift: Array) -> float:
            generations.field.move(shift)
            return float(_radius(generations.at()))

        step = 1e-4
        slopes = [
            (moved(shift) - moved(-shift)) / (2 * step * base) if shift.any() else 0.0
            for shift in step * np.diag(values)
        ]
    return pd.Series(np.round(slopes, 7) + 0.0, index=values.index, name="elasticity")


def threshold(
    problem: Problem, name: str, controls: Controls = None, *, between: tuple[float, float] | None = None
) -> float:
    """The value of a constant control or a parameter at which R0 = 1, such as the critical coverage.

    The search covers `between`, or else a control's bounds, or six decades each way from a parameter's value.
    """
    require_problem(problem)
    with located(problem._origin):
        excess, routes = _search_space(problem, plain(name), controls)
        seen = []
        for route in routes if between is None else [np.linspace(*between, 9)]:
            previous = None
            for value in route:
                try:
                    seen.append((value, excess(value)))
                except ProblemError:
                    if not seen:
                        raise
                    break  # the parameter has left the range in which the model makes sense
                if previous and previous[1] * seen[-1][1] <= 0:
                    return float(brentq(excess, previous[0], value, xtol=1e-12 * abs(value - previous[0])))
                previous = seen[-1]
    (low, least), (high, most) = np.min(seen, axis=0), np.max(seen, axis=0)
    raise SolveError(
        f"R0 does not cross 1 for {name} from {low:g} to {high:g}; it stays between {least + 1:.4g} and {most + 1:.4g}"
    )


def _search_space(problem: Problem, name: str, controls: Controls) -> tuple[Callable[[float], float], list[Array]]:
    """R0 - 1 as a function of the value, and the sequences of values along which to look for its zero."""
    equations = problem._equations
    is_parameter = name in equations.values
    places = [place for place, own in enumerate(equations.controls) if name in (own, base_name(own))]
    if not is_parameter and not places:
        raise unknown("control or parameter", name, [*equations.controls, *equations.values])
    generations = _Generations(problem, controls, [name] * is_parameter)
    field, model = generations.field, generations.field.model

    def excess(value: float) -> float:
        field.given.update(dict.fromkeys(places, value))
        field.move(np.array([value - equations.values[name]] if is_parameter else []))
        return float(_radius(generations.at())) - 1

    if is_parameter:
        value, factors = equations.values[name], np.geomspace(1, 1e6, 21)
        return excess, [np.append(value * (1 / factors), 0), value * factors] if value else [
            np.append(0, np.geomspace(1e-9, 1e9, 37))
        ]
    off, shares = model.off[places[0]], np.append(0, np.geomspace(1 / 64, 1, 7))
    bounds = model.upper[places].min(), model.lower[places].max()
    return excess, [
        off + (bound - off) * shares
        if np.isfinite(bound)
        else off + np.sign(bound) * np.append(0, np.geomspace(1e-6, 1e9, 16))
        for bound in bounds
    ]

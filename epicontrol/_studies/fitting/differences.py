"""Predictions and their derivatives by finite differences of whole runs, as a model with delays or events needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epicontrol._errors import ModelError, ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled
from epicontrol._problem.equations import Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._problem.rewriting import expressions_of, parts_of
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.trajectory import policy_for
from epicontrol._studies.fitting.prediction import Slopes, observed_equations
from epicontrol._studies.fitting.runs import SampledRun

# Relative steps, for one side and for both. A run is good to about the square of the first.
_ONE_SIDED, _CENTRAL = 1e-5, 1e-4
_LEAST_SIZE = 1e-3  # of a parameter's starting value: one that passes through zero still gets a step
_STEEP = 100  # an elasticity above this may be a jump, as when an event passes the time of an observation
_DISAGREE = 0.5  # of the larger: slopes on two sides that differ by more have a jump or a corner between them
_BEYOND = 1e-9  # of the run: it lasts this much longer than the data, so that an event at their last time fires


def needs_differences(equations: Equations) -> bool:
    return bool(equations.events) or any(parts_of(expressions_of(equations), op) for op in ("delay", "change"))


class Differences:
    """As `Predictor`. Its runs are never rough, since their differences would then be noise."""

    noise = 1e-5

    def __init__(
        self, problem: Problem, observe: Mapping[str, str], names: list[str], controls: Any, end: float
    ) -> None:
        equations = equations_of(problem)
        self.observe, self._problem, self._names, self._controls = observe, problem, names, controls
        goes_on = equations.events and end * (1 + _BEYOND) < to_number(equations.horizon[0], equations.values)
        self._end = end * (1 + _BEYOND) if goes_on else end
        self._sizes = np.array([abs(equations.values[name]) or 1.0 for name in names])

    def __call__(self, values: Array, starts: Array, times: Array, is_rough: bool = False) -> tuple[Array, Slopes]:
        mean = self._predicted(values, starts, times)

        def slopes(is_precise: bool) -> Array:
            places = range(len(values))
            return np.stack([self._slope(values, place, mean, starts, times, is_precise) for place in places], axis=-1)

        return mean, slopes

    def _predicted(self, values: Array, starts: Array, times: Array) -> Array:
        both = np.concatenate([starts, times])
        try:
            problem = self._problem.with_parameters(**dict(zip(self._names, values.tolist())))
            model = Model(observed_equations(problem, self.observe, self._controls, self._end))
            run = SampledRun(Integrator(model), policy_for(model, self._controls), both)
        except ProblemError as error:  # such as a negative delay, from which the search must turn back
            raise ModelError(str(error)) from None
        first, last = np.split(np.searchsorted(run.times, both, side="right") - 1, 2)
        integrals = (run.values[last] - run.values[first])[:, len(model.states) :]
        points = run.points_of(times, run.pieces[last], run.values[last])
        instant = model.at(*points)
        totals = np.hstack([integrals, instant.finals, instant.peaks])
        return Compiled([model.totals, model.constants], [model.terms])(totals, points.constants)[0]

    def _slope(self, values: Array, place: int, mean: Array, starts: Array, times: Array, is_precise: bool) -> Array:
        """Across a jump a difference means nothing, so there the slope is that of the other side."""
        size, sides = max(abs(values[place]), _LEAST_SIZE * self._sizes[place]), list[Array]()
        for step in (_CENTRAL if is_precise else _ONE_SIDED) * size * np.array([1, -1]):
            try:
                sides.append(
                    (self._predicted(values + step * (np.arange(len(values)) == place), starts, times) - mean) / step
                )
            except ModelError:
                if step < 0 and not sides:
                    raise
            if sides and not is_precise and (np.abs(sides[0]) * size <= _STEEP * np.abs(mean).max(axis=0)).all():
                break
        one, other = sides[0], sides[-1]
        is_smooth = np.abs(one - other) <= _DISAGREE * np.maximum(np.abs(one), np.abs(other))
        return np.where(is_smooth, (one + other) / 2, np.where(np.abs(one) < np.abs(other), one, other))

"""Predictions and their derivatives by finite differences of whole runs, as a model with delays or events needs."""

from collections.abc import Callable, Mapping
from functools import cache, partial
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
from epicontrol._simulation.run import ROUGH, Accuracy
from epicontrol._simulation.trajectory import policy_for
from epicontrol._studies.fitting.prediction import Slopes, observed_equations
from epicontrol._studies.fitting.runs import PRECISE, SampledRun

# Relative steps, for one side, for both, and between rough runs. A run is good to about the square of its own.
_ONE_SIDED, _CENTRAL, _ROUGH_STEP = 1e-5, 1e-4, 1e-3
_LEAST_SIZE = 1e-3  # of a parameter's starting value: one that passes through zero still gets a step
_STEEP = 100  # an elasticity above this may be a jump, as when an event passes the time of an observation
_DISAGREE = 0.5  # of the larger: slopes on two sides that differ by more have a jump or a corner between them
# A rough run is given up at this many times the restarts of the first, and some to spare: a tiny delay takes seconds.
_MORE_EDGES, _SPARE_EDGES = 2, 20
_BEYOND = 1e-9  # of the run: it lasts this much longer than the data, so that an event at their last time fires


def needs_differences(equations: Equations) -> bool:
    return bool(equations.events) or any(parts_of(expressions_of(equations), op) for op in ("delay", "change"))


class Differences:
    """As `Predictor`."""

    noise = 1e-5

    def __init__(
        self, problem: Problem, observe: Mapping[str, str], names: list[str], controls: Any, end: float
    ) -> None:
        equations = equations_of(problem)
        self.observe, self._problem, self._names, self._controls = observe, problem, names, controls
        goes_on = equations.events and end * (1 + _BEYOND) < to_number(equations.horizon[0], equations.values)
        self._end = end * (1 + _BEYOND) if goes_on else end
        self._most_edges = np.inf
        self._sizes = np.array([abs(equations.values[name]) or 1.0 for name in names])

    def __call__(self, values: Array, starts: Array, times: Array, is_rough: bool = False) -> tuple[Array, Slopes]:
        predicted = partial(self._predicted, starts=starts, times=times, accuracy=ROUGH if is_rough else PRECISE)
        mean, one_sided = predicted(values), _ROUGH_STEP if is_rough else _ONE_SIDED

        @cache
        def slopes(is_precise: bool) -> Array:
            step, places = _CENTRAL if is_precise else one_sided, range(len(values))
            return np.stack([self._slope(predicted, values, place, mean, step) for place in places], axis=-1)

        return mean, slopes

    def _predicted(self, values: Array, starts: Array, times: Array, accuracy: Accuracy) -> Array:
        both, most_edges = np.concatenate([starts, times]), self._most_edges if accuracy == ROUGH else np.inf
        try:
            problem = self._problem.with_parameters(**dict(zip(self._names, values.tolist())))
            model = Model(observed_equations(problem, self.observe, self._controls, self._end))
            run = SampledRun(Integrator(model), policy_for(model, self._controls), both, accuracy, most_edges)
        except ProblemError as error:  # such as a negative delay, from which the search must turn back
            raise ModelError(str(error)) from None
        if np.isinf(self._most_edges):
            self._most_edges = _MORE_EDGES * len(run.edges) + _SPARE_EDGES
        first, last = np.split(np.searchsorted(run.times, both, side="right") - 1, 2)
        integrals = (run.values[last] - run.values[first])[:, len(model.states) :]
        points = run.points_of(times, run.pieces[last], run.values[last])
        instant = model.at(*points)
        totals = np.hstack([integrals, instant.finals, instant.peaks])
        return Compiled([model.totals, model.constants], [model.terms])(totals, points.constants)[0]

    def _slope(
        self, predicted: Callable[[Array], Array], values: Array, place: int, mean: Array, share: float
    ) -> Array:
        """Across a jump a difference means nothing, so there the slope is that of the other side."""
        size, sides = max(abs(values[place]), _LEAST_SIZE * self._sizes[place]), list[Array]()
        for step in share * size * np.array([1, -1]):
            try:
                sides.append((predicted(values + step * (np.arange(len(values)) == place)) - mean) / step)
            except ModelError:
                if step < 0 and not sides:
                    raise
            if sides and share != _CENTRAL and (np.abs(sides[0]) * size <= _STEEP * np.abs(mean).max(axis=0)).all():
                break
        one, other = sides[0], sides[-1]
        is_smooth = np.abs(one - other) <= _DISAGREE * np.maximum(np.abs(one), np.abs(other))
        return np.where(is_smooth, (one + other) / 2, np.where(np.abs(one) < np.abs(other), one, other))

"""A model's R0 in numbers, at the problem's own values and at others. It guides the algebra, and checks it."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from epicontrol._analysis.next_generation import NextGeneration, radius
from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array, column
from epicontrol._problem.groups import base_name
from epicontrol._problem.parser import names_in, reference
from epicontrol._problem.problem import Problem, equations_of

_FROM_ZERO = 0.01  # the most that a parameter of zero is given, before `reach`


class Knob(NamedTuple):
    """A control, or a parameter that is not derived. Of a grouped one, the elements that are zero or the others."""

    name: str
    is_zero: bool


class Setting(NamedTuple):
    shift: Array
    controls: Array


class Outcome(NamedTuple):
    values: dict[str, float]  # of the parameters and controls
    state: Array
    r0: float


class Settings:
    def __init__(self, problem: Problem) -> None:
        equations = equations_of(problem)
        self.parameters = list(equations.values)
        self.generation = NextGeneration(problem, None, self.parameters)
        self.field, self.model = self.generation.field, self.generation.model
        self.names = [*self.parameters, *self.model.controls]
        self._values = self.model.compile(column([self.model.expression(reference(name)) for name in self.names]))
        self._own = np.array([*equations.values.values(), *self.model.off])
        self.knobs: dict[Knob, list[int]] = defaultdict(list)
        for place, name in enumerate(self.names):
            if name in equations.decisions or name in equations.controls or not names_in(equations.parameters[name]):
                self.knobs[Knob(base_name(name), self._own[place] == 0)].append(place)
        self._random = np.random.default_rng(0)

    def moved(self, knobs: Collection[Knob], reach: float) -> Setting:
        """Parameters shrink, so that a share stays one. Controls go up to `reach` of the way to their farther bound."""
        model, count = self.model, len(self.parameters)
        up, down = np.minimum(model.upper - model.off, 1), np.maximum(model.lower - model.off, -1)
        ways = np.append(np.where(self._own[:count], -self._own[:count], _FROM_ZERO), np.where(up >= -down, up, down))
        places = [place for knob in knobs for place in self.knobs[knob]]
        steps = ways * np.isin(np.arange(len(ways)), places) * reach * self._random.uniform(0.2, 1, len(ways))
        return Setting(steps[:count], model.off + steps[count:])

    def take(self, setting: Setting) -> None:
        self.field.given = dict(enumerate(setting.controls))
        self.field.move(setting.shift)

    def outcome(self, setting: Setting) -> Outcome:
        self.take(setting)
        state = self.generation.disease_free()
        r0 = float(radius(self.generation.checked(state)))
        return Outcome(dict(zip(self.names, self.field.evaluate(self._values, state)[0][0].tolist())), state, r0)

    def outcome_like(self, setting: Setting, own: Outcome) -> Outcome | None:
        """None if there is no R0 at this setting, or a class has died out that is there at the problem's own."""
        try:
            outcome = self.outcome(setting)
        except ProblemError:
            return None
        return None if (outcome.state == 0)[own.state != 0].any() else outcome

"""From equations with delays to their verified optima."""

from typing import Any

import numpy as np

from epicontrol._control.optimise import find_optima
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._errors import ProblemError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import column, used_by
from epicontrol._problem.equations import Equations


def optima_with_delays(equations: Equations, settings: Settings, starts: int, guess: Any) -> list[Optimum]:
    """The search is the usual one, with `DelayCollocation` as its method."""
    model = Model(equations)
    if model.schedule.earliest_end < model.schedule.horizon:
        raise ProblemError(
            "horizon: solve cannot take a free horizon together with delays; fix it, or name one of [decisions] there"
        )
    _require_held_at_instants(model)
    return find_optima(equations, settings, starts, guess)


def _require_held_at_instants(model: Model) -> None:
    """A control that is not held can take any value at one instant, at no cost."""
    is_read = used_by(column([model.impulses.after, model.finals]), model.lagged)
    read = {model.lags[place].source for place in np.flatnonzero(is_read)}
    for name, window, is_free in zip(model.controls, model.schedule.windows, model.lower < model.upper):
        if name in read and is_free and not window.hold:
            raise ProblemError(
                f"controls.{name}: an event or a value at one time reads it, delayed, at a single instant, so it "
                "needs a `hold`"
            )

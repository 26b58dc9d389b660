"""The values of the delayed states, controls and series where no run gives them."""

from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol._errors import ModelError
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.parser import Node, number, reference
from epicontrol._problem.rewriting import substituted

_UNUSED = "definitions", "terms", "constraints", "controls", "events", "history"


class History:
    """`jumps` has a row for each time before 0 at which the history jumps or bends, as `Schedule.events` has."""

    def __init__(self, model: Model) -> None:
        self._model, equations = model, model.equations
        self._span = span = np.nanmax([0.0, *model.schedule.delays])
        written = {lag.source: equations.history[lag.source] for lag in model.lags if lag.source in equations.history}
        self._names, self.jumps = list(written), model.schedule.ends[:0]
        if not written or not span:
            return
        # As the derivatives of lone states, the expressions get their jumps found like any other.
        earlier = {"t": Node("chain", (reference("t"), number(span)), ("-",))}
        parts: dict[str, Any] = {key: {} for key in _UNUSED} | {"transfers": [], "reported": [], "series": {}}
        parts["derivatives"] = {name: substituted(node, earlier) for name, node in written.items()}
        alone = replace(equations, horizon=(number(span),) * 2, states=dict.fromkeys(written, number(0)), **parts)
        own = Model(alone, model.free)
        self._schedule, self._function = own.schedule, own.compile(own.derivatives)
        self.jumps = np.vstack([own.schedule.events, np.outer(own.schedule.pulses, np.eye(1 + len(model.free))[0])])
        self.jumps[:, 0] -= span

    def at(self, name: str, times: Array, phases: Array) -> Array:
        """`phases` say on which side of a jump each time is."""
        model = self._model
        if series := model.equations.series.get(name):
            if series.interpolation == "linear":
                return np.interp(times, series.times, series.values)
            return np.array(series.values)[(np.searchsorted(series.times, phases, "right") - 1).clip(0)]
        if name not in self._names:
            return np.full(len(times), np.append(model.x0, model.off)[[*model.states, *model.controls].index(name)])
        constants = self._schedule.constants(phases + self._span)
        values = self._function(times[:, None] + self._span, 0.0, 0.0, constants)[0][:, self._names.index(name)]
        if not np.isfinite(values).all():
            raise ModelError(f"history.{name} is NaN or infinite at t = {times[~np.isfinite(values)][0]:.6g}")
        return values

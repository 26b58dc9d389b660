"""What a model predicts for each observation, with exact derivatives from the sensitivity equations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epicontrol import _limits as limits
from epicontrol._errors import ModelError, ProblemError, located
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled, Points, column
from epicontrol._problem.equations import Equations
from epicontrol._problem.expand import resolve_alone
from epicontrol._problem.parser import Node, names_in, number, parse, walk
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._problem.rewriting import dependents, dynamics_of, parts_of
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.policy import piece_at
from epicontrol._simulation.trajectory import policy_for, with_decisions
from epicontrol._studies.fitting.controls import given_to, inlined
from epicontrol._studies.fitting.runs import RoughRun, SensitiveRun

_ROUNDING = 1e-14  # of the largest initial state: what 1 - 0.9 - 0.1 may leave below zero

# The derivatives of a prediction, on demand; if asked to be precise, as exactly as they can be had.
Slopes = Callable[[bool], Array]


def is_incidence(expression: str) -> bool:
    return any(node.op == "integral" for node in walk(parse(expression)))


def observed_equations(problem: Problem, observe: Mapping[str, str], controls: Any, end: float) -> Equations:
    """With the observations as the terms of a run that lasts to `end`."""
    equations, terms = with_decisions(equations_of(problem), controls), {}
    for name, text in observe.items():
        with located(f"observe: {name}"):
            node = resolve_alone(equations, text, overall=is_incidence(text))
            if any(len(part.args) > 1 for part in parts_of([node], "final")):
                raise ProblemError("a value at one time, such as I(30), cannot be observed; write I, or a delay")
        terms[name] = node if is_incidence(text) else Node("final", (node,))
    return replace(equations, horizon=(number(end), number(end)), terms=terms, constraints={})


def require_series_cover(equations: Equations, controls: Any, end: float) -> None:
    """A series is known to cover the horizon, but the data may go on. One that only prices the cost may stop."""
    given = [tree for tree in given_to(equations, controls).values() if isinstance(tree, Node)]
    trees = [*dynamics_of(replace(equations, definitions={})), *(part.flux for part in equations.transfers)]
    used = {name for tree in (*trees, *equations.terms.values(), *given) for name in names_in(tree)}
    for name, series in equations.series.items():
        if series.times[-1] < end * (1 - limits.TIME_ROUNDING) and used & dependents([name], equations.definitions):
            raise ProblemError(
                f"series.{name}: it ends at t = {series.times[-1]:g} and does not cover the data, which run to "
                f"t = {end:g}; extend it, or leave out the later rows"
            )


class Predictor:
    """An observation is an expression at an instant, or with integral() one over its reporting interval."""

    noise = 0.0  # the relative error of the derivatives, beyond that of the integration

    def __init__(
        self, problem: Problem, observe: Mapping[str, str], names: list[str], controls: Any, end: float
    ) -> None:
        self.observe = observe
        equations, rest, self._ordered = inlined(observed_equations(problem, observe, controls, end), controls, names)
        self._model = model = Model(equations, names)
        self._base = np.array([equations.values[name] for name in names])
        self._policy = policy_for(model, rest)
        rates, count = column([model.rate, model.integrands]), len(model.states)
        slopes = ca.SX.sym("slope", rates.numel(), len(names))

        def total_derivative(value: ca.SX) -> ca.SX:
            return ca.jtimes(value, model.x, slopes[:count, :]) + ca.jacobian(value, model.shift)

        self._integrator = Integrator(model, ca.vec(slopes), ca.vec(total_derivative(rates)))
        initial = ca.vertcat(ca.jacobian(model.initial, model.shift), ca.SX(model.integrands.numel(), len(names)))
        self._initial = Compiled([model.shift], [ca.vec(initial)])
        integrals = model.totals[: model.integrands.numel(), 0]
        observed = ca.substitute(model.terms, model.totals, column([integrals, model.finals, model.peaks]))
        derivative = total_derivative(observed) + ca.jacobian(observed, integrals) @ slopes[count:, :]
        self._observed = Compiled([*model.inputs, integrals, ca.vec(slopes)], [observed, derivative])
        excess = [model.expression(low) - model.expression(high) for _, low, high in self._ordered]
        self._excess = model.compile(column(excess))

    def __call__(self, values: Array, starts: Array, times: Array, is_rough: bool = False) -> tuple[Array, Slopes]:
        """Predictions [time, observation] for intervals from `starts` to `times`, and their derivatives."""
        shift, count = values - self._base, len(self._model.states)
        self._integrator.model = self._shifted(shift)
        both, kind = np.concatenate([starts, times]), RoughRun if is_rough else SensitiveRun
        run = kind(self._integrator, self._policy, self._initial.once(shift)[0], both)
        self._require_controls_allowed(run.samples)
        rows = np.searchsorted(run.times, both, side="right") - 1
        before, now = run.values[rows[: len(starts)]], run.values[rows[len(starts) :]]
        size = count + self._model.integrands.numel()
        # Integrals and their derivatives count from the start of the reporting interval.
        now = now - before * (np.arange(now.shape[1]) % size >= count)
        points = run.points_of(times, piece_at(run.edges, times), now)
        observed, derivative = self._observed(*points, now[:, count:size], now[:, size:])
        return observed, lambda _: derivative.reshape(*observed.shape, len(values))

    def _shifted(self, shift: Array) -> Model:
        try:
            model = self._model.shifted(shift)
        except ProblemError as error:  # such as too many jumps, from which the search must turn back
            raise ModelError(str(error)) from None
        if (is_negative := model.compartments & (model.x0 < -_ROUNDING * np.abs(model.x0).max())).any():
            raise ModelError(f"the compartment {model.states[is_negative.argmax()]} would start negative")
        return model

    def _require_controls_allowed(self, points: Points) -> None:
        if self._ordered and (is_broken := (self._excess(*points)[0] > _ROUNDING).any(axis=0)).any():
            raise ModelError(f"control '{self._ordered[is_broken.argmax()][0]}' would leave its bounds or its window")

"""What a model predicts for each observation, with exact derivatives from the sensitivity equations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epicontrol._errors import ModelError, ProblemError, located
from epicontrol._integration.ode import Piece, Start
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array, Compiled, Points, column
from epicontrol._problem.equations import Equations
from epicontrol._problem.expand import resolve_alone
from epicontrol._problem.parser import Node, number, parse, walk
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._problem.rewriting import parts_of
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.moving_jumps import regimes
from epicontrol._simulation.policy import Policy, piece_at
from epicontrol._simulation.run import FIRST_STEP, Accuracy, Run
from epicontrol._simulation.trajectory import policy_for, with_decisions

# Tight, since the optimiser compares nearly equal deviances; with few samples, since only the data's times are read.
_ACCURACY = Accuracy(1e-10, 100, 2)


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


class SampledRun(Run):
    """The wanted times are among its samples, which saves integrating again."""

    def __init__(self, integrator: Integrator, policy: Policy, wanted: Array) -> None:
        self._wanted = wanted
        super().__init__(integrator, policy, _ACCURACY)

    def _sample_times(self, left: float, right: float, least: int) -> Array:
        is_inside = (self._wanted > left + FIRST_STEP * (right - left)) & (self._wanted < right)
        return np.union1d(super()._sample_times(left, right, least), self._wanted[is_inside])


class _SensitiveRun(SampledRun):
    """After the states and integrals come their derivatives with respect to the free parameters."""

    def __init__(self, integrator: Integrator, policy: Policy, initial: Array, wanted: Array) -> None:
        self._initial = initial
        super().__init__(integrator, policy, wanted)

    def _first_values(self) -> Array:
        return np.concatenate([super()._first_values(), self._initial])

    def _carried_over(self, piece: int, result: Piece) -> Start:
        """Where a parameter moves a jump, the derivatives jump by the difference of the rates."""
        edge, values = self.edges[piece + 1], result.end.values
        if result.regrew:
            raise ModelError(
                f"before t = {edge:.6g} a state falls below the range of numbers and then grows again, which the "
                "derivatives of a fit cannot follow; add a small inflow to it"
            )
        speeds = self.model.schedule.speeds_at(edge)
        if not speeds.any() or piece + 2 == len(self.edges):
            return result.end
        sides = self.points_of(np.full(2, edge), np.array([piece, piece + 1]), np.tile(values, (2, 1)))
        # Where coinciding jumps act on one another the prediction has a corner; this is the mean of its slopes.
        jump = [(self._gain(sides, change) - self._gain(sides, -change)) / 2 for change in np.eye(speeds.shape[1])]
        return result.end._replace(values=values + np.pad(np.ravel(jump), (len(jump[0]), 0)))

    def _gain(self, sides: Points, change: Array) -> Array:
        """What the states and integrals gain at a jump, per unit of this change of the parameters."""
        rates = self._rates(sides)
        gain = np.zeros(rates.shape[1])
        for regime in regimes(self.model, sides.t[0, 0], change, sides.u):
            own = self._rates(Points(sides.t[0], sides.x[0], regime.controls, regime.constants))[0]
            gain += (own - rates[regime.side]) * (regime.stop - regime.start)
        return gain

    def _rates(self, points: Points) -> Array:
        instant = self.model.at(*points)
        return np.hstack([instant.rates, instant.integrands])


class Predictor:
    """An observation is an expression at an instant, or with integral() one over its reporting interval."""

    noise = 0.0  # the relative error of the derivatives, beyond that of the integration

    def __init__(
        self, problem: Problem, observe: Mapping[str, str], names: list[str], controls: Any, end: float
    ) -> None:
        self.problem, self.observe, self.names, self.controls, self.end = (problem, observe, names, controls, end)
        self._compile(problem)
        self._moves_jumps = self._model.schedule.moves

    def _compile(self, problem: Problem) -> None:
        equations = observed_equations(problem, self.observe, self.controls, self.end)
        self._model = model = Model(equations, self.names)
        self._base = np.array([equations.values[name] for name in self.names])
        self._policy = policy_for(model, self.controls)
        rates, count = column([model.rate, model.integrands]), len(model.states)
        slopes = ca.SX.sym("slope", rates.numel(), len(self.names))

        def total_derivative(value: ca.SX) -> ca.SX:
            return ca.jtimes(value, model.x, slopes[:count, :]) + ca.jacobian(value, model.shift)

        self._integrator = Integrator(model, ca.vec(slopes), ca.vec(total_derivative(rates)))
        initial = ca.vertcat(ca.jacobian(model.initial, model.shift), ca.SX(model.integrands.numel(), len(self.names)))
        self._initial = Compiled([model.shift], [ca.vec(initial)])
        integrals = model.totals[: model.integrands.numel(), 0]
        observed = ca.substitute(model.terms, model.totals, column([integrals, model.finals, model.peaks]))
        derivative = total_derivative(observed) + ca.jacobian(observed, integrals) @ slopes[count:, :]
        self._observed = Compiled([*model.inputs, integrals, ca.vec(slopes)], [observed, derivative])

    def __call__(self, values: Array, starts: Array, times: Array) -> tuple[Array, Slopes]:
        """Predictions [time, observation] for intervals from `starts` to `times`, and their derivatives."""
        if self._moves_jumps:
            self._compile(self.problem.with_parameters(**dict(zip(self.names, values))))
        shift, count = values - self._base, len(self._model.states)
        self._integrator.model = self._model.shifted(shift)
        both = np.concatenate([starts, times])
        run = _SensitiveRun(self._integrator, self._policy, self._initial.once(shift)[0], both)
        before, now = np.split(run.values[np.searchsorted(run.times, both, side="right") - 1], 2)
        size = count + self._model.integrands.numel()
        # Integrals and their derivatives count from the start of the reporting interval.
        now = (now - before * np.resize(np.arange(size) >= count, now.shape[1])).reshape(len(times), -1)
        points = run.points_of(times, piece_at(run.edges, times), now)
        observed, derivative = self._observed(*points, now[:, count:size], now[:, size:])
        return observed, lambda _: derivative.reshape(*observed.shape, len(values))

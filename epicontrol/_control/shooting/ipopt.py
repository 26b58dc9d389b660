"""Running IPOPT on a shooting program: with its Hessian if sensitivities are at hand, else with L-BFGS."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from epicontrol._control.failures import NlpFailed
from epicontrol._control.interrupts import deferred, is_interrupted, kept
from epicontrol._control.ipopt_options import CASADI_OPTIONS, IPOPT_OPTIONS, callers_options, warm_start
from epicontrol._control.settings import Heartbeat, Settings
from epicontrol._control.shooting.program import Duals, Iterate, Program
from epicontrol._deadline import until
from epicontrol._model.pointwise import Array
from epicontrol._simulation.policy import Policy

_IPOPT = {
    "tol": 1e-12,  # `_Progress` decides when to stop
    "acceptable_iter": 0,
    "nlp_scaling_method": "none",  # the program is scaled already
}
_NEWTON = {"max_iter": 200, "mu_strategy": "adaptive"}
_QUASI_NEWTON = {
    "max_iter": 3000,
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 10,  # more costs IPOPT more than it saves
    # L-BFGS solves no barrier problem closely, so a rule that waits for that would leave the barrier standing.
    "adaptive_mu_globalization": "never-monotone-mode",
    "mu_oracle": "loqo",
}
_WARM_BARRIER = 1e-6  # small enough to leave a variable that was on its bound there
_MOST_FOR_NEWTON = 1500  # variables; a dense Hessian of more takes a second to factorise
_LEAST_SLOPE = 1e-2  # of the largest: a smaller one says little about the curvature
_FEASIBLE = 0.1  # of the accuracy: the excess that a row may keep
_STILL, _STILL_ITERATIONS = 0.1, 40  # the cost stands still if it moves by this share of the accuracy in so many
_STILL_GAP = 1e3  # times the accuracy: the gap that such a cost may keep
_AT_BOUND = 1e-2  # a scaled variable this close to a bound may be held by it


class _Callback(ca.Callback):
    """A function of NumPy arrays for CasADi. Matrices are their entries, column by column."""

    def __init__(self, function: Callable[..., Any], inputs: list[ca.Sparsity], outputs: list[ca.Sparsity]) -> None:
        super().__init__()
        self._function, self._inputs, self._outputs = function, inputs, outputs
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, place: int) -> ca.Sparsity:
        return self._inputs[place]

    def get_sparsity_out(self, place: int) -> ca.Sparsity:
        return self._outputs[place]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        with np.errstate(all="ignore"), kept():  # a trial step may break the model, and is then shortened
            values = self._function(*(np.zeros(0) if part is None else np.frombuffer(part) for part in arguments))
            for result, value in zip(results, values):
                if result is not None and len(result):
                    np.frombuffer(result)[:] = value
        return 0


class _Scaled:
    """The program as IPOPT sees it.

    With the largest slope at one, IPOPT's first barrier parameter suits it. L-BFGS starts from the same curvature in
    every variable, so for it each is stretched by the root of its slope: where returns diminish, the two go together.
    """

    def __init__(self, program: Program, accuracy: float) -> None:
        self.program = program
        self.uses_newton = program.uses_sensitivities and len(program.start) <= _MOST_FOR_NEWTON
        slopes = np.abs(program.slopes(program.start)[0])
        self.factor = 1 / max(slopes.max(), accuracy)
        self.stretch = (
            np.ones(len(slopes)) if self.uses_newton else np.sqrt(np.maximum(self.factor * slopes, _LEAST_SLOPE))
        )
        self._pattern = program.pattern()
        self._columns, self._rows = np.nonzero(self._pattern.T)

    def arguments(self, duals: Duals | None) -> dict[str, Any]:
        program = self.program
        found = {"x0": program.start, "lbx": program.lower, "ubx": program.upper}
        found = {name: values * self.stretch for name, values in found.items()}
        found |= {"lbg": np.where(program.is_equality, 0, -np.inf), "ubg": np.zeros(len(program.is_equality))}
        if duals is None:
            return found
        multipliers, (gradient, jacobian) = program.multipliers_of(duals), program.slopes(program.start)
        force = -(gradient + jacobian.T @ multipliers)
        force = np.where(_room(program, program.start, force) < _AT_BOUND, force, 0)
        return found | {"lam_g0": self.factor * multipliers, "lam_x0": self.factor * force / self.stretch}

    def values(self, x: Array) -> tuple[float, Array]:
        objective, rows = self.program.values(x / self.stretch)
        return self.factor * objective, rows

    def gradient(self, x: Array, _: Array) -> tuple[float, Array]:
        return self.values(x)[0], self.factor * self.program.slopes(x / self.stretch)[0] / self.stretch

    def jacobian(self, x: Array, _: Array) -> tuple[Array, Array]:
        entries = self.program.slopes(x / self.stretch)[1][self._rows, self._columns]
        return self.values(x)[1], entries / self.stretch[self._columns]

    def hessian(self, x: Array, _: Array, sigma: Array, multipliers: Array) -> list[Array]:
        return [self.program.hessian(x, self.factor * sigma[0], multipliers)[np.tril_indices(len(x))]]

    def callbacks(self, progress: Callable[..., Any]) -> dict[str, _Callback]:
        x, g = (ca.Sparsity.dense(size, 1) for size in reversed(self._pattern.shape))
        one, none, unused = ca.Sparsity.dense(1, 1), ca.Sparsity.dense(0, 1), ca.Sparsity(0, 0)
        starts = np.append(0, np.cumsum(self._pattern.sum(axis=0)))
        entries = ca.Sparsity(*self._pattern.shape, starts.tolist(), self._rows.tolist())
        found = {
            "values": _Callback(self.values, [x], [one, g]),
            "grad_f": _Callback(self.gradient, [x, none], [one, x]),
            "jac_g": _Callback(self.jacobian, [x, none], [g, entries]),
            "iteration_callback": _Callback(progress, [x, unused, unused, x, g, unused], [one]),
        }
        if self.uses_newton:
            found["hess_lag"] = _Callback(self.hessian, [x, none, one, g], [ca.Sparsity.upper(x.size1())])
        return found


def _room(program: Program, x: Array, force: Array) -> Array:
    """How far each variable can go in the direction of `force`, up to its size."""
    return np.minimum(np.where(force > 0, program.upper - x, x - program.lower), 1)


def _on_bounds(program: Program, x: Array, multipliers: Array) -> Array:
    """The barrier keeps each variable a little off its bound. It is held by it if its multiplier is the larger."""
    is_held = _room(program, x, multipliers) < np.minimum(len(x) * np.abs(multipliers), _AT_BOUND)
    return np.where(is_held, np.where(multipliers > 0, program.upper, program.lower), x)


class _Progress:
    """Stops IPOPT when the first-order gap is within the accuracy.

    That gap is what the Lagrangian's slope promises within the bounds, plus the room under the rows times their
    multipliers. It far overstates the loss in a control between its bounds. So a cost that stands still will do too,
    if it is not the barrier that holds it.
    """

    def __init__(self, scaled: _Scaled, accuracy: float, heartbeat: Heartbeat) -> None:
        self._scaled, self._accuracy, self._heartbeat = scaled, accuracy, heartbeat
        self.best_feasible: Iterate | None = None
        self._objectives: list[float] = []
        self.result: Iterate | None = None

    def __call__(self, point: Array, f: Array, g: Array, lam_x: Array, lam_g: Array, lam_p: Array) -> list[float]:
        scaled, program, accuracy = self._scaled, self._scaled.program, self._accuracy
        x, of_bounds, multipliers = (
            point / scaled.stretch,
            lam_x * scaled.stretch / scaled.factor,
            lam_g / scaled.factor,
        )
        multipliers = np.where(program.is_equality, multipliers, multipliers.clip(0))
        (objective, rows), (gradient, jacobian) = program.values(x), program.slopes(x)
        gap, barrier = (
            float(np.abs(force) @ _room(program, x, force) + np.abs(multipliers) @ np.abs(rows))
            for force in (-gradient - jacobian.T @ multipliers, of_bounds)
        )
        self._objectives.append(objective)
        recent = self._objectives[-_STILL_ITERATIONS:]
        is_still = len(recent) == _STILL_ITERATIONS and np.ptp(recent) < _STILL * accuracy and barrier < accuracy
        is_feasible = np.where(program.is_equality, np.abs(rows), rows).max(initial=0) <= _FEASIBLE * accuracy
        if is_feasible:
            iterate = program.iterate(x, multipliers, gap)
            self.best_feasible = min(self.best_feasible or iterate, iterate, key=lambda each: each.objective)
            if gap <= accuracy * (_STILL_GAP if is_still else 1):
                self.result = iterate._replace(on_bounds=_on_bounds(program, x, of_bounds)[: len(iterate.variables)])
        self._heartbeat(f"IPOPT: iteration {len(self._objectives)}, first-order gap {gap:.1e}")
        return [float(self.result is not None or is_interrupted())]


def run_ipopt(
    program: Program, settings: Settings, accuracy: float, duals: Duals | None, offers: list[tuple[float, Policy]]
) -> Iterate:
    """`duals` are those of a solution nearby, if there is one. The best feasible iterate is added to `offers`."""
    scaled = _Scaled(program, accuracy)
    options = (
        IPOPT_OPTIONS
        | _IPOPT
        | (_NEWTON if scaled.uses_newton else _QUASI_NEWTON)
        | (warm_start(_WARM_BARRIER) if duals else {})
    )
    options |= callers_options(settings)
    progress = _Progress(scaled, accuracy, Heartbeat(settings))
    callbacks, x = scaled.callbacks(progress), ca.MX.sym("x", len(program.start))
    values = callbacks.pop("values")
    solver = ca.nlpsol(
        "solver", "ipopt", dict(zip("fg", values(x)), x=x), {**CASADI_OPTIONS, **callbacks, "ipopt": options}
    )
    arguments = scaled.arguments(duals)
    with deferred(), until(math.inf):  # no exception may cross CasADi; IPOPT has its own limit
        solver(**arguments)
    if best := progress.best_feasible:
        offers.append((best.objective, best.grid.policy(best.variables)))
    status, iterations = (solver.stats()[key] for key in ("return_status", "iter_count"))
    settings.report(f"IPOPT: {'converged' if progress.result else status} after {iterations} iterations")
    if progress.result is None:
        settings.remaining()
        raise NlpFailed(f"IPOPT stopped with {status}")
    return progress.result

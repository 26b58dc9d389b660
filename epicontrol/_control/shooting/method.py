"""Single shooting as a `Method` for the search."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from epicontrol._control.failures import NotConverged, TooMuchWork
from epicontrol._control.preparation.guesses import Guess
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.preparation.system import System
from epicontrol._control.settings import Settings
from epicontrol._control.shooting import refine
from epicontrol._control.shooting.grid import Grid
from epicontrol._control.shooting.ipopt import run_ipopt
from epicontrol._control.shooting.outputs import Outputs
from epicontrol._control.shooting.program import Iterate, Program, output_weights
from epicontrol._control.shooting.shot import Shot
from epicontrol._control.shooting.step_error import accurate_shot, correction, step_errors
from epicontrol._control.verification.candidate import Candidate, Extremal, Multipliers
from epicontrol._control.verification.check import Optimum, Verifier
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run

_LARGE, _VERY_LARGE = 30, 60  # coupled states; collocation follows a control that is not held far better
_MANY = 100  # states in all, as over many samples, from which held controls are quicker by shooting
_INTERVALS = 24  # at least, if a control is free
_LEAST_STEPS, _MOST_STEPS = 30, 4000  # a model that needs more is stiff, and better left to collocation
_SHORTER = 1.3  # each try at the first grid's steps, than the one before
_FIT = 1e-4  # their error in costs and constraints. It is made up for, and what it does to the policy costs its square
_STABLE = 2e-2  # and in any state, so that a fast one is not about to blow up
_MOST_VALUES = 100_000_000  # of the sensitivities at all points
_ROUNDS = 25  # of refinement
_LATER = 0.1  # of the worst violation: a smaller one can wait while the intervals still change
_SMOOTHING, _SHARPENING, _SHARP = 1e-3, 10, 2e-5  # of kinks: at first, its fall in each round, and at last


def suits_shooting(model: Model, settings: Settings) -> bool:
    """Collocation's linear algebra grows with the cube of the states that act on one another; shooting's does not."""
    schedule, kept = model.schedule, np.flatnonzero(model.relevant).tolist()
    if len(kept) < _LARGE or settings.mesh is not None:
        return False
    if schedule.earliest_end < schedule.horizon or model.binds_at_instants.any():
        return False
    if model.impulses or model.lags or np.isfinite(schedule.final_times).any():
        return False
    rows, columns = ca.jacobian_sparsity(model.rate[kept], model.x[kept]).get_triplet()
    _, blocks = connected_components(csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(kept),) * 2))
    coupled, is_held = np.bincount(blocks).max(), all(window.hold for window in schedule.windows)
    return bool(coupled >= _VERY_LARGE or is_held and (coupled >= _LARGE or len(kept) >= _MANY))


@dataclass
class Shooting:
    scan: Scan
    settings: Settings

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(System(self.scan.scales, use_logarithms=False))

    def coarse_optimum(self, guess: Guess) -> "CoarseShooting":
        run, scales = guess.run, self.scan.scales
        shot = self._first_shot(run, np.zeros(0) if guess.switches is None else guess.switches)
        typical = scales.typical(run)
        imposed = refine.working_set(self.outputs, shot.grid, refine.relative_excess(self.outputs, shot, run.totals))
        first = Iterate(shot.grid, shot.variables, typical.totals, typical.objective, imposed)
        return CoarseShooting(self, self.solve(first, _SMOOTHING))

    def _first_shot(self, run: Run, switches: Array) -> Shot:
        """On the longest even steps that follow the guess."""
        model, system, end = self.scan.model, self.outputs.system, run.policy.end
        is_free = any(not window.hold for window in model.schedule.windows)
        intervals = model.schedule.edges(end, np.append(np.linspace(0, end, _INTERVALS + 1) * is_free, switches))
        sizes, longest = system.scales.of_controls(run.samples.u), end / _LEAST_STEPS
        while len((grid := Grid.even(model, intervals, longest, sizes)).steps) <= max(_MOST_STEPS, 4 * len(intervals)):
            self.settings.remaining()
            shot = Shot(self.outputs, grid, grid.variables_of(run.policy))
            errors = step_errors(self.outputs, shot, run.totals)
            if errors.outputs <= _FIT and errors.states <= _STABLE:
                return shot
            longest = np.diff(grid.steps).max() / _SHORTER
        raise TooMuchWork("the model is too stiff for shooting")

    def solve(self, guess: Iterate, smoothing: float) -> Iterate:
        grid, tolerance = guess.grid, self.settings.tolerance
        self.settings.report(f"shooting with {len(guess.variables)} variables and {len(grid.steps) - 1} steps")
        program = Program(self.outputs, guess, correction(self.outputs, guess, tolerance), smoothing)
        if (
            program.uses_sensitivities
            and len(grid.steps) * len(self.outputs.system.kept) * len(guess.variables) > 2 * _MOST_VALUES
        ):
            raise TooMuchWork("too many states, steps and decisions for shooting under constraints on the states")
        return run_ipopt(program, self.settings, tolerance / 2, guess.duals, self.scan.offers)


class CoarseShooting:
    def __init__(self, method: Shooting, iterate: Iterate) -> None:
        self._method, self._outputs, self._iterate = method, method.outputs, iterate
        self.objective, self.cost_size = iterate.objective, self._cost_size(iterate)

    def _cost_size(self, iterate: Iterate) -> float:
        return self._method.scan.scales.of_cost(iterate.objective, iterate.totals)

    def policy(self) -> Policy:
        return self._iterate.grid.policy(self._iterate.variables)

    def error(self) -> float:
        return _FIT

    def verified(self) -> Optimum:
        """Impose the constraints where they are broken, and halve intervals while that lowers the cost."""
        method, iterate, tolerance = self._method, self._iterate, self._method.settings.tolerance
        verifier, smoothing = Verifier(method.scan, tolerance), _SMOOTHING * bool(method.scan.model.kinks.numel())
        halving = refine.Halving(iterate.grid, tolerance)
        for round_ in range(_ROUNDS):
            fine, cost_size = accurate_shot(self._outputs, iterate, tolerance), self._cost_size(iterate)
            times, excess = refine.violations(self._outputs, iterate, fine, cost_size)
            halving.judge(iterate, cost_size, worst := excess.max(initial=0))
            # The first iterate is the optimum of the long steps, with no correction.
            is_ready = round_ and worst <= tolerance / 2 and halving.gain <= tolerance and smoothing <= _SHARP
            if is_ready and (optimum := self._checked(verifier, iterate, fine, halving.gain)):
                return optimum
            grid = refine.with_points_at_maxima(
                iterate.grid, times, excess, max(tolerance / 2, _LATER * min(worst, halving.gain))
            )
            grid = grid.with_steps_split(2) if is_ready else halving.applied(iterate, grid)
            smoothing = smoothing / _SHARPENING if smoothing > _SHARP else smoothing
            iterate = method.solve(self._with_working_set(refine.on_grid(iterate, grid)), smoothing)
        raise NotConverged("refining the grid of shooting does not converge")

    def _checked(self, verifier: Verifier, iterate: Iterate, fine: Shot, gain: float) -> Optimum | None:
        """With the controls exactly on their bounds, unless that breaks a constraint."""
        assert iterate.on_bounds is not None
        exact = iterate._replace(variables=iterate.on_bounds)
        optimum = verifier.verify(self._candidate(exact, Shot(self._outputs, fine.grid, exact.variables), gain))[1]
        return optimum or verifier.verify(self._candidate(iterate, fine, gain))[1]

    def _with_working_set(self, iterate: Iterate) -> Iterate:
        shot = Shot(self._outputs, iterate.grid, iterate.variables)
        wanted = refine.working_set(
            self._outputs, iterate.grid, refine.relative_excess(self._outputs, shot, iterate.totals)
        )
        return iterate._replace(imposed=iterate.imposed | wanted)

    def _candidate(self, iterate: Iterate, fine: Shot, gain: float) -> Candidate:
        system, model, grid, duals = self._outputs.system, self._method.scan.model, iterate.grid, iterate.duals
        assert duals
        totals = np.append(fine.values[-1, system.path.numel() :], model.split_totals(iterate.totals).peaks)
        slopes = iterate.total_multipliers
        points, phases = grid.points, grid.phases[grid.points.intervals]
        shot = Shot(self._outputs, grid, iterate.variables)
        adjoint, count = shot.adjoint(output_weights(shot, duals.path, slopes)), len(system.kept)
        # Each step is one point of the extremal: its end, with the costates just before that.
        is_end = points.fractions > 0
        extremal = Extremal(
            system=system,
            times=points.times[is_end],
            phases=phases[is_end],
            weights=np.diff(grid.steps),
            coordinates=shot.states[1:, :count],
            controls=shot.controls[is_end],
            costates=(adjoint.costates + adjoint.jumps)[1:, :count],
            totals=totals,
        )
        return Candidate(
            policy=grid.policy(iterate.variables),
            objective=float(model.outcome(totals, 0.0).objectives.max()),
            cost_size=self._cost_size(iterate),
            residual=iterate.gap + gain,
            multipliers=Multipliers(points.times, phases, duals.path, duals.objectives, duals.overall, slopes),
            extremal=extremal,
            switches=np.zeros(0),
        )

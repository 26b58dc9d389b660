"""The best policy when controls have levels, beside the optimum of the relaxed problem, which has none."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from epicontrol._control.levels.ladders import Ladders
from epicontrol._control.levels.mixed import MixedSearch
from epicontrol._control.levels.optimum import infeasibility, verified
from epicontrol._control.levels.pinned import curves_for, free_places
from epicontrol._control.levels.rounding import roundings
from epicontrol._control.levels.runs import Runs
from epicontrol._control.levels.sequences import SequenceSearch
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.search.feasibility import require_feasible_start
from epicontrol._control.search.out_of_time import Unfinished
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum
from epicontrol._deadline import OutOfTime, until
from epicontrol._errors import InfeasibleError, ProblemError, SolveError, located
from epicontrol._model.model import Model
from epicontrol._problem.equations import Equations
from epicontrol._problem.rewriting import has_delays
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.replay import NamedPolicy
from epicontrol._simulation.trajectory import policy_as_given

_RELAXED_SHARE = 0.5  # of the time that is left: the sequence is the answer, and must get its turn
_CUT_SHORT = "only that it is feasible, and the best of the sequences of levels that were tried within the time limit"
_UNFINISHED = "only that it is feasible, and the best of the sequences of levels that were tried"

Solver = Callable[[Equations, Settings, int, Any], list[Optimum]]


def optima_with_levels(
    equations: Equations, settings: Settings, starts: int, guess: Any, solve: Solver
) -> list[Optimum]:
    """`solve` takes the same arguments, and no notice of levels."""
    scan = Scan(_supported(equations), settings)
    require_feasible_start(scan)
    ladders = _satisfiable(scan.model)
    with located("guess"):
        given = None if guess is None else policy_as_given(scan.model, guess)
    relaxation = _Relaxation(equations, settings, solve)
    relax = partial(relaxation.first, starts, guess)
    try:
        if free_places(scan.model):
            optimum = _with_free_controls(scan, ladders, settings, given, relax, solve)
        else:
            optimum = _with_levels_alone(scan, ladders, settings, given, relax)
    except InfeasibleError as error:  # if the levels are not the cause, the relaxed verdict says more
        raise relaxation.verdict or error from None
    return [relaxation.beside(optimum)]


def _supported(equations: Equations) -> Model:
    name = next(name for name, control in equations.controls.items() if control.levels)
    if has_delays(equations):
        raise ProblemError(
            f"controls.{name}: solve cannot take `levels` together with delays; remove the levels, or write the delay "
            "as a chain of states"
        )
    model = Model(equations)
    if model.schedule.earliest_end < model.schedule.horizon:
        raise ProblemError(f"controls.{name}: solve cannot take `levels` together with a free horizon; fix the horizon")
    return model


def _satisfiable(model: Model) -> Ladders:
    ladders = Ladders(model)
    for ladder in ladders:
        if not ladder.counts()[-1]:
            raise InfeasibleError(
                f"controls.{ladder.name}: from `initial`, no sequence of levels keeps to `dwell` and `max_changes`"
            )
    return ladders


def _with_levels_alone(
    scan: Scan, ladders: Ladders, settings: Settings, given: Policy | None, relax: Callable[[], Optimum | None]
) -> Optimum:
    model = scan.model
    runs = Runs(scan.scales, ladders, Policy.constant(model, model.off, model.schedule.horizon))
    search = SequenceSearch(runs, settings)
    try:
        if given is not None:
            search.offer(roundings(ladders, given)[:1])
        search.glance()
        relaxed = relax()
        search.search(relaxed and curves_for(model, relaxed.run))
        conditions = search.conditions or _UNFINISHED
    except OutOfTime:
        if search.best.violation:
            raise Unfinished(None) from None
        conditions = _CUT_SHORT
    with until(math.inf):
        if search.best.violation:
            raise infeasibility(search)
        optimum = verified(scan, search, conditions, settings.tolerance)
    note = "some sequences of levels were passed over, because their simulation took too many steps"
    return optimum._replace(notes=(note,) * bool(runs.abandoned))


def _with_free_controls(
    scan: Scan,
    ladders: Ladders,
    settings: Settings,
    given: Policy | None,
    relax: Callable[[], Optimum | None],
    solve: Solver,
) -> Optimum:
    quiet = replace(settings, report=lambda _: None)
    search = MixedSearch(scan, ladders, settings, lambda pinned: solve(pinned, quiet, 1, None))
    try:
        search.search(relax(), given)
    except OutOfTime:
        if search.best is None:
            raise Unfinished(None) from None  # without the policy that it may carry, which is one of a variant
    if search.best is None:
        raise search.failure()
    with until(math.inf):
        return search.optimum(search.conditions or _CUT_SHORT)


class _Relaxation:
    """A failure to solve it costs only the bound: a sequence may exist, and be found, all the same."""

    def __init__(self, equations: Equations, settings: Settings, solve: Solver) -> None:
        self._equations, self._settings, self._solve = equations, settings, solve
        self._optimum: Optimum | None = None
        self._failure: Exception = OutOfTime()

    def first(self, starts: int, guess: Any) -> Optimum | None:
        self._settings.report("solving without levels")
        deadline = time.monotonic() + _RELAXED_SHARE * self._settings.remaining()
        self._attempt(replace(self._settings, deadline=deadline), starts, guess)
        return self._optimum

    @property
    def verdict(self) -> InfeasibleError | None:
        return self._failure if isinstance(self._failure, InfeasibleError) else None

    def _attempt(self, settings: Settings, starts: int, guess: Any) -> None:
        try:
            self._optimum = self._solve(self._equations, settings, starts, guess)[0]
        except (ProblemError, SolveError) as error:
            self._failure = error

    def beside(self, optimum: Optimum) -> Optimum:
        """With the relaxed objective. If the sequence beats that, it was only a local optimum, and is sought anew."""
        highest = optimum.run.objective + self._settings.tolerance * optimum.candidate.cost_size
        if self._optimum.run.objective > highest if self._optimum else self.verdict:
            self._failure = SolveError("the optimum found is only local, since this sequence is better")
            names = list(self._equations.controls)
            self._attempt(self._settings, 1, NamedPolicy(optimum.policy, names))
        if self._optimum and self._optimum.run.objective <= highest:
            return optimum._replace(relaxed=min(self._optimum.run.objective, optimum.run.objective))
        return optimum._replace(notes=(*optimum.notes, f"there is no relaxed_cost. Without levels: {self._failure}"))

"""The world to which plans are applied, and what a planner reads off it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epicontrol._errors import ProblemError, located
from epicontrol._model.model import Model
from epicontrol._problem.equations import Equations
from epicontrol._problem.parser import TOTALS, Node
from epicontrol._problem.problem import Problem
from epicontrol._problem.rewriting import decided, expressions_of, parts_of
from epicontrol._simulation.integrator import Integrator
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run
from epicontrol._simulation.violations import own_sizes, violations


class Present(NamedTuple):
    """What has happened by the time of a plan. Events at that very time are still to come."""

    time: float
    states: dict[str, float]
    totals: dict[Node, float]  # the planner's integrals, peaks and values at one time, so far
    run: Run | None  # None at t = 0


def world_problem(problem: Problem, world: Any) -> Problem:
    if world is None or isinstance(world, Problem):
        return world or problem
    if not hasattr(world, "items"):
        raise ProblemError(f"world: expected a Problem, or parameter values such as {{'beta': 0.6}}, not {world!r:.60}")
    with located("world"):
        return problem.with_parameters(**{str(name): value for name, value in world.items()})


class World:
    """Each reading is a run from t = 0, so the world may have anything that can be simulated."""

    def __init__(self, planner: Equations, world: Equations, decisions: Mapping[str, float]) -> None:
        planner = decided(planner, decisions)
        with located("world"):
            _require_same_names(planner, world)
            world = decided(world, decisions)
            self._states = list(planner.states)
            self._totals = [part for op in TOTALS for part in parts_of(expressions_of(planner), op)]
            # What the planner counts is measured by the world's definitions and parameters, where it has them.
            keys = "parameters", "values", "series", "definitions"
            filled: dict[str, Any] = {key: _filled(world, planner, key) for key in keys}
            equations = replace(
                world,
                **filled,
                controls={name: world.controls[name] for name in planner.controls},
                terms={str(place): total for place, total in enumerate(self._totals)},
                constraints=planner.constraints | world.constraints,
            )
            self.model = Model(equations)
            _require_same_choices(Model(planner), self.model)
        self._integrator = Integrator(self.model)

    def at_first(self) -> Present:
        values = dict(zip(self.model.states, self.model.x0.tolist()))
        return Present(0.0, {name: values[name] for name in self._states}, {}, None)

    def after(self, policy: Policy) -> Present:
        with located("world"):
            run = Run(self._integrator, policy)
            run.require_nonnegative()
        last = run.samples.x[-1]
        values = dict(zip(self.model.states, np.where(self.model.compartments, last.clip(0), last).tolist()))
        totals = dict(zip(self._totals, run.outcome.terms.tolist()))
        return Present(policy.end, {name: values[name] for name in self._states}, totals, run)


def excesses(run: Run, allowed: float) -> dict[str, float]:
    """Of each constraint that is broken by more than that, relative to its bound."""
    return {each.name: float(each.excess) for each in violations(run, own_sizes(run)) if each.excess > allowed}


def _filled(world: Equations, planner: Equations, key: str) -> dict[str, Any]:
    taken = {*world.values, *world.series, *world.definitions, *world.states}
    return {**getattr(world, key), **{name: own for name, own in getattr(planner, key).items() if name not in taken}}


def _require_same_names(planner: Equations, world: Equations) -> None:
    if missing := [name for name in planner.states if name not in world.states]:
        raise ProblemError(f"it has no state '{missing[0]}', from which the plans must start")
    for kind in ("controls", "decisions"):
        if different := sorted(getattr(planner, kind).keys() ^ getattr(world, kind).keys()):
            raise ProblemError(f"it must have the same {kind} as the problem, but only one has '{different[0]}'")


def _require_same_choices(planner: Model, world: Model) -> None:
    if world.schedule.horizon != planner.schedule.horizon:
        raise ProblemError(f"its horizon must be the problem's, {planner.schedule.horizon:g}")
    for place, name in enumerate(planner.controls):
        own, other = (
            (model.lower[place], model.upper[place], model.off[place], *model.schedule.windows[place][:2])
            for model in (planner, world)
        )
        if own != other:
            raise ProblemError(f"control '{name}' must have the problem's min, max, off, start and stop")

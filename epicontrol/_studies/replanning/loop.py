"""The loop of a receding horizon."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from epicontrol._control.settings import Settings
from epicontrol._control.time_out import CUT_SHORT
from epicontrol._deadline import OutOfTime, until
from epicontrol._errors import ProblemError, SolveError
from epicontrol._model.model import Model
from epicontrol._problem.equations import Equations
from epicontrol._problem.rewriting import decided
from epicontrol._simulation.policy import Policy
from epicontrol._simulation.run import Run
from epicontrol._studies.replanning.carried import SAME_TIME
from epicontrol._studies.replanning.limits import in_sight, lasting_sides
from epicontrol._studies.replanning.planner import FORGIVEN, planned
from epicontrol._studies.replanning.remainder import remainder
from epicontrol._studies.replanning.result import Findings, Plan
from epicontrol._studies.replanning.splicing import between, joined
from epicontrol._studies.replanning.world import World, excesses

_DIGITS = 14  # of a plan's time, so that 3 * 0.1 is 0.3
_ROWS = 101  # of a plan's tables, besides those at jumps
_VISIBLE_JUMP, _BEFORE_JUMP = 0.01, 1e-9  # of a control's use, and of the plan: which jumps get rows, and how close
_REPORTED = 2 * FORGIVEN  # times the tolerance: a larger excess is a violation


def replanned(
    equations: Equations, real: Equations, every: float, lookahead: float, settings: Settings
) -> tuple[Policy, Findings]:
    """The policy that is applied in the end."""
    with _at_time(0.0, settings):
        whole, world = Model(equations), World(equations, real, {})
        lasting = lasting_sides(whole) if lookahead < whole.schedule.horizon else {}
    present, plans, notes = world.at_first(), list[Plan](), dict[str, float]()
    applied: Policy | None = None
    latest: Policy | None = None
    is_own_start = list(present.states.values()) == whole.x0.tolist()
    for start, stop, end in _times(whole.schedule.horizon, every, lookahead):
        with _at_time(start, settings):
            rest = remainder(in_sight(equations, end, lasting), present, end)
            previous = latest and between(latest, every, every + end - start)
            run, own_notes = planned(rest.equations, _reporting(settings, start), previous, is_own_start and not start)
            if equations.decisions:
                world = World(equations, real, run.policy.decisions)
                equations = replace(decided(equations, run.policy.decisions), decisions={})
                whole = Model(equations)
            latest = rest.in_force(run.policy, whole)
            plans.append(_plan(run, latest, start, end, _REPORTED * settings.tolerance))
            notes = dict.fromkeys(own_notes, start) | notes
            applied = joined(applied, between(latest, 0, stop - start), stop)
            present = world.after(applied)
    assert applied and present.run
    broken = excesses(present.run, _REPORTED * settings.tolerance)
    messages = _warnings(plans, broken, notes) + [CUT_SHORT] * settings.is_overdue
    return applied, Findings(every, lookahead, plans, broken, messages)


def _times(horizon: float, every: float, lookahead: float) -> Iterator[tuple[float, float, float]]:
    """When each plan is made, until when it is applied, and how far it looks."""

    def tidy(time: float) -> float:
        return horizon if time > horizon * (1 - SAME_TIME) else float(f"{time:.{_DIGITS}g}")

    start, count = 0.0, 1
    while start < horizon:
        stop = tidy(count * every)
        yield start, stop, max(tidy(start + lookahead), stop)
        start, count = stop, count + 1


def _reporting(settings: Settings, start: float) -> Settings:
    return replace(settings, report=lambda message: settings.report(f"plan at t = {start:g}: {message}"))


@contextmanager
def _at_time(start: float, settings: Settings) -> Iterator[None]:
    """Keep to the time limit, and say which plan an error belongs to."""
    try:
        with until(settings.deadline):
            yield
    except OutOfTime:
        raise OutOfTime(
            f"the time limit ended the plan at t = {start:g}; raise time_limit, or plan less often or less far"
        ) from None
    except (ProblemError, SolveError) as error:
        if not start:
            raise
        raise type(error)(f"the plan at t = {start:g}, whose times count from then: {error}") from None


def _plan(run: Run, policy: Policy, start: float, end: float, allowed: float) -> Plan:
    use = np.ptp(policy.at(run.times), axis=0)
    jumps = policy.edges[1:-1][(np.abs(policy.jumps()) > _VISIBLE_JUMP * use).any(axis=1)]
    jumps = np.union1d(jumps, [firing.time for firing in run.events.fired if firing.time > 0])
    times = np.unique(np.concatenate([np.linspace(0, policy.end, _ROWS), jumps, jumps - _BEFORE_JUMP * policy.end]))
    labels, rows = np.unique(np.append(start + times[:-1], end), return_index=True)
    index = pd.Index(labels, name="time")
    states = pd.DataFrame(run.at(times[rows]).x, index, run.model.states)
    controls = pd.DataFrame(policy.at(times[rows]), index, run.model.controls)
    return Plan(start, end, math.fsum(run.outcome.terms), states, controls, excesses(run, allowed))


def _warnings(plans: list[Plan], broken: dict[str, float], notes: dict[str, float]) -> list[str]:
    found = []
    if infeasible := [plan for plan in plans if plan.violations]:
        names = ", ".join(dict.fromkeys(name for plan in infeasible for name in plan.violations))
        found.append(
            f"{len(infeasible)} of the {len(plans)} plans could not meet the constraints ({names}), the first at "
            f"t = {infeasible[0].start:g}; those broke them as little as they could"
        )
    if broken:
        listed = ", ".join(f"{name} by {100 * excess:.3g}%" for name, excess in broken.items())
        found.append(f"the realised run breaks constraints: {listed}")
    if notes:
        note = min(notes, key=notes.__getitem__)
        found.append(f"in the plan at t = {notes[note]:g}, {note}")
    return found

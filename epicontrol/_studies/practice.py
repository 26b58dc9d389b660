"""The policies that `strategies` ranks beside the optimal ones: those given, and the best constant effort."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from epicontrol._errors import ProblemError, located
from epicontrol._model.schedule import midpoints
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import Problem, data_of, equations_of
from epicontrol._problem.rewriting import expressions_of, interventions, parts_of, periodic_starts
from epicontrol._simulation.given import given_decisions
from epicontrol._simulation.replay import bound_violations
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory, broken_rules, run_of
from epicontrol._simulation.violations import own_sizes, violations
from epicontrol._studies.samples import MET, outside_ranges, run_as_given

BEST_CONSTANT = "best constant"

_MARGIN = 10  # times the tolerance; a constraint's size is measured a little differently here than in a solve
_SAMPLES = np.array([0.1, 0.5, 0.9])  # shares of each piece
_HELD = 1e-6  # of a control's size: a table of a held solution is closer to constant than this


def given_runs(problem: Problem, policies: Mapping[str, Any] | None, reserved: Sequence[str]) -> dict[str, Trajectory]:
    """The run of each policy, by a name that is neither `reserved` nor that of a subset of the controls."""
    if policies is None:
        return {}
    if not isinstance(policies, Mapping):
        raise ProblemError(f"policies: expected a mapping such as {{'today': {{'u': 0.1}}}}, not {policies!r:.60}")
    own, runs = set(interventions(equations_of(problem))), {}
    for name in policies:
        if not isinstance(name, str) or not name.strip():
            raise ProblemError(f"policies: a name must be text, not {name!r:.40}")
        if " ".join(name.casefold().split()) in (NO_CONTROL, *reserved) or set(map(str.strip, name.split("+"))) <= own:
            raise ProblemError(
                f"policies: '{name}' names a strategy that is ranked anyway; give each policy a name of its own, as in "
                "{'today': {'u': 0.1}}"
            )
    for name, controls in policies.items():
        with located(f"policy '{name}'"):
            _require_start(problem, controls)
            runs[name] = run_as_given(problem, controls)
    return runs


def _require_start(problem: Problem, controls: Any) -> None:
    equations = equations_of(problem)
    starts = [name for names in periodic_starts(equations).values() for name in names]
    if starts and not isinstance(controls, Trajectory) and set(starts) - given_decisions(equations, controls).keys():
        raise ProblemError(
            f"a periodic starting state is not found for a given policy; give {', '.join(dict.fromkeys(starts))} with "
            "its controls, or give a solution"
        )


def faults_of(trajectory: Trajectory, tolerance: float) -> list[str]:
    """What a run does that its problem does not allow."""
    run, allowed = run_of(trajectory), max(MET, _MARGIN * tolerance)
    broken = [each for each in violations(run, own_sizes(run)) if each.excess > allowed]
    return [
        *(f"breaks the constraint '{each.name}' by {100 * each.excess:.3g}%" for each in broken),
        *(each.text for each in bound_violations(run.model, run.policy)),
        *(f"decision '{name}' lies outside its range" for name in outside_ranges(run.model.equations)),
        *broken_rules(run.model, run.policy),
        *_broken_holds(run),
    ]


def _broken_holds(run: Run) -> Iterator[str]:
    """Of the controls without levels; `broken_rules` has the others."""
    model, policy = run.model, run.policy
    edges = model.schedule.edges(policy.end, policy.edges)
    times = (edges[:-1, None] + np.diff(edges)[:, None] * _SAMPLES).ravel()
    phases = np.repeat(midpoints(edges), len(_SAMPLES))
    for name, window, values in zip(model.controls, model.schedule.windows, policy.at(times).T):
        if window.hold and not model.equations.controls[name].levels:
            is_open = window.is_open(phases)
            _, firsts, periods = np.unique(window.period(phases[is_open]), return_index=True, return_inverse=True)
            held = values[is_open]
            if (np.abs(held - held[firsts][periods]) > _HELD * np.abs(values).max()).any():
                yield f"control '{name}' changes within a period of hold = {window.hold:g}"


def held_constant(problem: Problem) -> Problem:
    """The problem in which each control keeps one value over its whole window."""
    equations, data = equations_of(problem), data_of(problem)
    if not equations.controls:
        raise ProblemError("constant: there are no controls to hold, and decisions are constant anyway")
    for part in parts_of(expressions_of(equations), "change"):
        if equations.controls[name := part.args[0].value[0]].initial:
            raise ProblemError(
                f"constant cannot take change({base_name(name)}) of a control with `initial`, whose first step it "
                "would misprice; give some constant values as policies instead"
            )
    horizon = data["horizon"]["max"] if isinstance(data["horizon"], dict) else data["horizon"]
    return problem.replace(controls={key: _held(entry, horizon) for key, entry in data["controls"].items()})


def _held(entry: Mapping[str, Any], horizon: float | str) -> dict[str, Any]:
    """The one step, from `initial`, may be no larger than the problem as written allows at once."""
    rates = [key for key in ("rise", "fall") if key in entry and "initial" in entry]
    steps = {key: f"({entry[key]}) * ({entry.get('hold', 0)}) / ({horizon})" for key in rates}
    return {**entry, "hold": horizon, "rise": None, "fall": None} | steps

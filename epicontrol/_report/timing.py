"""When each control of an optimal policy is strongest, in one sentence."""

from collections.abc import Callable

import numpy as np

from epicontrol._control.solution import Solution
from epicontrol._model.pointwise import Array
from epicontrol._problem.groups import base_name
from epicontrol._problem.problem import equations_of
from epicontrol._report.words import amount, called, instant, listed, moment
from epicontrol._simulation.trajectory import run_of, times_of

_POINTS = 2001  # over the run, besides the switching times
_ZOOMS = 2  # each twenty times closer, for the digits shown
_LEVEL = 1e-4  # of a control's greatest effort: the optimiser stops about this far short of a bound
_UNUSED = 1e-7  # of its range
_MOST_CLAUSES, _MOST_SPANS = 5, 3


def policy_sentence(solution: Solution) -> str:
    equations, model, end = equations_of(solution.problem), run_of(solution).model, solution.final_time
    switches = [time for own in solution.switching_times.values() for time in own]
    edges = np.unique([*times_of(solution), *switches, *np.linspace(0, end, _POINTS)])
    values = solution.at((edges[1:] + edges[:-1]) / 2)[model.controls].to_numpy()
    efforts = np.abs(values - model.off)
    clauses = [f"{called(equations, name)} is set to {amount(value)}" for name, value in solution.decisions.items()]
    for name in dict.fromkeys(map(base_name, model.controls)):
        places = [place for place, own in enumerate(model.controls) if base_name(own) == name]
        clauses.append(_clause(solution, name, places, edges, values, efforts))
    if model.schedule.earliest_end < model.schedule.horizon:
        clauses.insert(0, f"the run ends {moment(end, solution.problem)}")
    rest = ["the others are shown below"] * (len(clauses) > _MOST_CLAUSES)
    return f"Under this policy {'; '.join(clauses[:_MOST_CLAUSES] + rest)}." if clauses else ""


def _clause(solution: Solution, name: str, places: list[int], edges: Array, values: Array, efforts: Array) -> str:
    """Of a grouped control, about the element that is used most."""
    model, equations = run_of(solution).model, equations_of(solution.problem)
    place = max(places, key=lambda own: np.diff(edges) @ efforts[:, own])
    effort, top = efforts[:, place], int(efforts[:, place].argmax())
    subject, value = called(equations, name), amount(values[top, place])
    reach = model.upper[place] - model.lower[place]
    if efforts[:, places].max() <= _UNUSED * (reach if np.isfinite(reach) else 1):
        return f"{subject} is not used"
    if len(places) > 1:
        subject += f" is used most for {model.controls[place][len(name) + 1 : -1]}, where it"
    is_top = np.abs(values[:, place] - values[top, place]) <= _LEVEL * effort[top]
    if is_top.all():
        return f"{subject} stays at {value}"
    is_high = values[top, place] > model.off[place]
    bound = (model.upper if is_high else model.lower)[place]
    if not (equations.controls[model.controls[place]].hold or abs(bound - values[top, place]) <= _LEVEL * effort[top]):
        sign, element = 1 if is_high else -1, model.controls[place]
        height, time = summit(lambda times: sign * solution.at(times)[element].to_numpy(), edges)
        verb = "peaks" if is_high else "is lowest"
        return f"{subject} {verb} {moment(time, solution.problem)}, at {amount(sign * height)}"
    spans = _spans(edges, is_top)
    times = [f"from {instant(start, solution.problem)} to {amount(stop, 3)}" for start, stop in spans[:_MOST_SPANS]]
    later = ["again later"] * (len(spans) > _MOST_SPANS)
    return f"{subject} is at its {'highest' if is_high else 'lowest'}, {value}, {listed(times + later)}"


def summit(curve: Callable[[Array], Array], times: Array) -> tuple[float, float]:
    """The greatest value and its time, by looking ever closer around the best of `times`."""
    for _ in range(_ZOOMS):
        best = int(curve(times).argmax())
        times = np.union1d(times[best], np.linspace(times[max(best - 1, 0)], times[min(best + 1, len(times) - 1)], 41))
    values = curve(times)
    return float(values.max()), float(times[values.argmax()])


def _spans(edges: Array, is_inside: Array) -> list[tuple[float, float]]:
    steps = np.flatnonzero(np.diff(np.concatenate([[0], is_inside, [0]])))
    return list(zip(edges[steps[::2]], edges[steps[1::2]]))

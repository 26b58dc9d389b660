"""A problem's constraints as quantities over time, each with its limits."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from epicontrol._errors import ProblemError
from epicontrol._model.model import Constraints, Model
from epicontrol._model.pointwise import Array, column
from epicontrol._problem.equations import Constraint, Equations
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.expand import resolve_alone
from epicontrol._problem.groups import Key, base_name, elements
from epicontrol._problem.labels import caption
from epicontrol._problem.parser import MIRRORED, TOTALS, Node, names_in, walk
from epicontrol._problem.rewriting import dependents
from epicontrol._simulation.run import Run
from epicontrol._simulation.trajectory import Trajectory, run_of, times_of

# Ways to take final() and peak() out of a text, the neatest first.
_UNWRAPPINGS = (r"^(?:final|peak)\((.*)\)$", r"\b(?:final|peak)\((\w+)\)", r"\b(?:final|peak)(\()")


class Limit(NamedTuple):
    name: str
    relation: str
    bounds: dict[str, pd.Series]  # by run, over time; a target has one time only


class Limited(NamedTuple):
    caption: str
    curves: dict[str, pd.Series]  # by run
    limits: list[Limit]


class _Part(NamedTuple):
    constraint: str
    instant: float | None = None  # at which it has a bound of its own, as by `t == 30`


class _Course(NamedTuple):
    """One constraint in one run."""

    constraint: Constraint
    curve: pd.Series
    bound: pd.Series


def limited_quantities(runs: Mapping[str, Trajectory], unknown: Collection[str] = ()) -> dict[str | Node, Limited]:
    """By the name of the quantity if it has one, which for a sum over all groups is the name without them.

    A limit that depends on one of the `unknown` names is left out.
    """
    equations = run_of(next(iter(runs.values()))).model.equations
    moved = dependents(unknown, equations.parameters, equations.definitions)
    courses = {label: dict(_courses(run, moved)) for label, run in runs.items()}
    families: dict[tuple[str, str, float, int], list[_Part]] = {}
    for name, (constraint, _, bound) in next(iter(courses.values())).items():
        if all(name in own for own in courses.values()):
            entry = re.sub(r" \((lower|upper)\)$", "", base_name(name.constraint))
            families.setdefault((entry, constraint.relation, bound.index[0], len(bound)), []).append(name)
    found: dict[str | Node, Limited] = {}
    for (entry, relation, *_), names in families.items():
        members = {label: [own[name] for name in names] for label, own in courses.items()}
        if len(names) > 1:
            found[f"{names[0]} {relation}"] = _nearest_of_groups(equations, entry, relation, members)
            continue
        constraint = next(iter(members.values()))[0].constraint
        key = _name_of(equations, constraint.quantity) or _instantaneous(constraint.quantity)
        if key not in found:
            text = caption(equations, key, summed=True) if isinstance(key, str) else _as_written(equations, constraint)
            found[key] = Limited(text or entry, {label: own.curve for label, (own,) in members.items()}, [])
        found[key].limits.append(Limit(entry, relation, {label: own.bound for label, (own,) in members.items()}))
    return found


def _courses(trajectory: Trajectory, unknown: set[str]) -> Iterator[tuple[_Part, _Course]]:
    run, times = run_of(trajectory), times_of(trajectory)
    model, equations = run.model, run.model.equations
    if not equations.constraints:
        return
    moving = dependents([*equations.states, *equations.controls], equations.definitions)
    sides = _sides_over_time(model, run.at(times))
    overall = model.overall.sign * run.outcome.excess + run.outcome.bounds, run.outcome.bounds
    totals = dict(zip(model.overall.names, zip(*overall)))
    for name, c in equations.constraints.items():
        ranks = [(bool(moving.intersection(names_in(side))), bool(_name_of(equations, side))) for side in c[:3:2]]
        own = int(ranks[1] > ranks[0])  # as in `beds >= I`, where the beds vary in time
        c = c._replace(quantity=c.bound, relation=MIRRORED[c.relation], bound=c.quantity) if own else c
        instants = [part.args[1] for part in _totals_in(c.quantity) if len(part.args) > 1]
        when = times if c.at_every_instant else _times_limited(equations, c, times)
        if (
            ranks[own][0]
            and when.size
            and unknown.isdisjoint(n for node in (c.bound, *instants) for n in names_in(node))
        ):
            bound = sides[name][1 - own] if c.at_every_instant else totals[name][1 - own]
            course = _Course(c, pd.Series(sides[name][own], times), pd.Series(bound, when))
            yield _Part(name), course
            for time, both in _sides_at_lone_instants(run, name):
                yield _Part(name, time), course._replace(bound=pd.Series(both[1 - own], [time]))


def _sides_at_lone_instants(run: Run, name: str) -> Iterator[tuple[float, Array]]:
    names = run.model.path.names
    if name in names and (points := run.lone_instants(names.index(name))).t.size:
        yield from zip(points.t[:, 0].tolist(), np.transpose(_sides_over_time(run.model, points)[name]))


def _sides_over_time(model: Model, points: tuple[Array, ...]) -> dict[str, tuple[Array, Array]]:
    """Both sides of each constraint, with the argument of a final or a peak in its place."""

    def sides(kind: Constraints) -> Iterator[tuple[str, tuple[Array, Array]]]:
        arguments = column([model.integrands, model.finals, model.peaks])
        excess, bound = model.compile(*ca.substitute([kind.excess, kind.bound], [model.totals], [arguments]))(*points)
        return zip(kind.names, zip((kind.sign * excess + bound).T, bound.T))

    return {name: both for kind in (model.path, model.overall) if kind.names for name, both in sides(kind)}


def _totals_in(node: Node) -> set[Node]:
    return {part for part in walk(node) if part.op in TOTALS}


def _times_limited(equations: Equations, constraint: Constraint, times: Array) -> Array:
    """All for a cap on one peak, one for a target, and none for what is no limit on a curve, such as a budget."""
    totals = _totals_in(constraint.quantity)
    if [part.op for part in totals] == ["peak"] and constraint.relation == "<=":
        return times
    if {part.op for part in totals} == {"final"}:
        instants = {to_number(part.args[1], equations.values) if part.args[1:] else times[-1] for part in totals}
        return np.array([*instants] if len(instants) == 1 else [])
    return np.empty(0)


def _instantaneous(node: Node) -> Node:
    return node.args[0] if node.op in TOTALS else node._replace(args=tuple(map(_instantaneous, node.args)))


def _name_of(equations: Equations, node: Node) -> str:
    """The name that is this quantity, or whose elements add up to it, or ""."""
    node = _instantaneous(node)
    if node.op == "name":
        return str(node.value[0])
    if node.op != "chain" or set(node.value) - {"+"} or any(part.op != "name" for part in node.args):
        return ""
    names = sorted(names_in(node))
    base = base_name(names[0])
    every = elements(Key(base, tuple((group, group) for group in equations.shapes[base])), equations.groups)
    return base if names == sorted(name for name, _, _ in every) else ""


def _as_written(equations: Equations, constraint: Constraint) -> str:
    """The side of the constraint's text that is its quantity, or "" if that cannot be told."""
    for side in map(str.strip, re.split("<=|>=|==", constraint.text)):
        for text in (re.sub(pattern, r"\1", side) for pattern in _UNWRAPPINGS):
            with suppress(ProblemError):
                if resolve_alone(equations, text, overall=False) == _instantaneous(constraint.quantity):
                    return text
    return ""


def _nearest_of_groups(
    equations: Equations, entry: str, relation: str, members: Mapping[str, list[_Course]]
) -> Limited:
    """One curve for all elements of a grouped constraint: at each time, the worst of them against its own limit."""
    is_ratio = relation != "==" and all((each.bound > 0).all() for own in members.values() for each in own)
    curves, bounds = {}, {}
    for label, own in members.items():
        values, limits = np.array([each.curve for each in own]), np.array([each.bound for each in own])
        gaps = values / limits if is_ratio else values - limits
        worst = gaps.min(axis=0) if relation == ">=" else (np.abs(gaps) if relation == "==" else gaps).max(axis=0)
        curves[label] = pd.Series(worst, own[0].curve.index)
        bounds[label] = pd.Series(float(is_ratio), own[0].bound.index)
    names = {base_name(_name_of(equations, each.constraint.quantity)) for each in own}
    subject = caption(equations, *names) if len(names) == 1 and all(names) else entry
    measure = "distance from" if relation == "==" else "ratio to" if is_ratio else "excess over"
    return Limited(f"{subject}; {measure} its limit in the worst group", curves, [Limit(entry, relation, bounds)])

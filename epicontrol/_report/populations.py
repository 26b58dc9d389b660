"""Whose infections a report counts: hosts and vectors are never added up."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import base_name
from epicontrol._problem.parser import names_in, parse
from epicontrol._problem.problem import Problem, equations_of


class Population(NamedTuple):
    """States that flows join, with all their groups."""

    infected: list[str]
    infections: list[str]  # the flows from its uninfected to its infected; none if they may not hold all new cases


def populations_of(problem: Problem) -> list[Population]:
    """Those with infected states. Where the problem's `effect` names flows of infection, only theirs."""
    equations = equations_of(problem)
    numbers, members = _numbered(equations), dict[int, list[str]]()
    for name in equations.infected:
        members.setdefault(numbers[base_name(name)], []).append(name)
    found = [Population(infected, _infections(equations, set(infected))) for infected in members.values()]
    effect = set(names_in(parse(problem.strategies["effect"]))) if problem.strategies else set()
    return [each for each in found if effect.intersection(each.infections)] or found


def _numbered(equations: Equations) -> dict[str, int]:
    places = {name: place for place, name in enumerate(dict.fromkeys(map(base_name, equations.states)))}
    links = np.zeros((len(places),) * 2, bool)
    for _, source, target, _ in equations.transfers:
        if source and target:
            links[places[base_name(source)], places[base_name(target)]] = True
    return dict(zip(places, connected_components(links, directed=False)[1]))


def _infections(equations: Equations, infected: set[str]) -> list[str]:
    entering, others = [], set()
    for flow, source, target, _ in equations.transfers:
        if source and source not in infected and target in infected:
            entering.append(base_name(flow))
        else:
            others.add(base_name(flow))
    is_unclear = others.intersection(entering) or infected.intersection(equations.derivatives)
    return [] if is_unclear else list(dict.fromkeys(entering))

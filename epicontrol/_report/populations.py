"""Whose infections a report counts: hosts and vectors are never added up."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from epicontrol._problem.equations import Equations, Transfer
from epicontrol._problem.groups import base_name
from epicontrol._problem.inference import Derivative, inferred_or_whole
from epicontrol._problem.parser import names_in, parse
from epicontrol._problem.problem import Problem, equations_of


class Population(NamedTuple):
    """States that flows join, with all their groups."""

    infected: list[str]
    infections: list[Transfer]  # from its uninfected to its infected; none if they may not hold all new cases


def populations_of(problem: Problem) -> list[Population]:
    """Those with infected states. Where the problem's `effect` names flows of infection, only theirs."""
    equations = equations_of(problem)
    transfers = [*equations.transfers, *_inferred(equations)]
    numbers, members = _numbered(equations, transfers), dict[int, list[str]]()
    for name in equations.infected:
        members.setdefault(numbers[base_name(name)], []).append(name)
    found = [Population(infected, _infections(transfers, set(infected))) for infected in members.values()]
    effect = set(names_in(parse(problem.strategies["effect"]))) if problem.strategies else set()
    return [each for each in found if any(base_name(part.flow) in effect for part in each.infections)] or found


def _inferred(equations: Equations) -> list[Transfer]:
    """The terms of [derivatives], as flows without a name."""
    derivatives = [Derivative(state, (), tree) for state, tree in equations.derivatives.items()]
    flows = inferred_or_whole(derivatives, equations.states, equations.infected)
    states: dict[int | None, str] = dict(enumerate(equations.derivatives))
    return [Transfer("", states.get(source), states.get(target), flux) for source, target, flux in flows]


def _numbered(equations: Equations, transfers: list[Transfer]) -> dict[str, int]:
    places = {name: place for place, name in enumerate(dict.fromkeys(map(base_name, equations.states)))}
    links = np.zeros((len(places),) * 2, bool)
    for _, source, target, _ in transfers:
        if source and target:
            links[places[base_name(source)], places[base_name(target)]] = True
    return dict(zip(places, connected_components(links, directed=False)[1]))


def _infections(transfers: list[Transfer], infected: set[str]) -> list[Transfer]:
    """A declared inflow is an import. One in [derivatives] may as well be infection that was not matched."""
    entering = [part for part in transfers if part.target in infected and part.source not in infected]
    is_unclear = any(not part.flow and not part.source for part in entering)
    return [] if is_unclear else [part for part in entering if part.source]

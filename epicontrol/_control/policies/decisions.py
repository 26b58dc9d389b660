"""From a search over the decisions to verified optima."""

from collections.abc import Mapping

from epicontrol._control.policies.box_search import BoxSearch, Found
from epicontrol._control.policies.by_simulation import Simulations
from epicontrol._control.policies.by_solving import Solves
from epicontrol._control.policies.ranges import Ranges
from epicontrol._control.settings import Settings
from epicontrol._control.verification.check import Optimum, SearchCheck, worst_error
from epicontrol._deadline import until
from epicontrol._errors import InfeasibleError, SolveError
from epicontrol._problem.equations import Equations

_CORNER = 1e-2  # in relative cost over a decision's range: a larger slope that no constraint balances is a corner
_NO_PRICES = (
    "the optimum lies on a corner or a jump of the cost, where shadow prices do not exist; those given are rough"
)


def searched_optima(
    equations: Equations,
    landscape: Simulations | Solves,
    ranges: Ranges,
    settings: Settings,
    starts: int,
    first: Mapping[str, float],
) -> list[Optimum]:
    """Best first. `first` are values of the decisions to try among the samples."""
    search = BoxSearch(landscape, len(ranges), settings)
    found = search.optima([ranges.point(equations.values), ranges.point(first)], starts)
    if not found or found[0].score.objective == float("inf"):
        raise landscape.breakdown or SolveError("no value of the decisions gives a run")
    if not search.is_feasible(found[0].score):
        name, excess = landscape.worst(found[0].point)
        raise InfeasibleError(
            f"{name}: {equations.constraints[name].text} cannot be met within the ranges of the decisions; the nearest "
            f"that was found misses it by {excess:.2%}, at {_listed(ranges.values(found[0].point))}"
        )
    with until(float("inf")):
        optima = [_verified(search, landscape, each) for each in found if search.is_feasible(each.score)]
    if max(worst_error(optima[0].check), found[0].gain) > settings.tolerance:
        raise SolveError(f"the search for the decisions did not settle ({optima[0].check}); loosen tolerance")
    return optima


def _verified(search: BoxSearch, landscape: Simulations | Solves, found: Found) -> Optimum:
    multipliers, residual = search.program(found.point).stationarity()
    optimum, steps = landscape.optimum(found.point, multipliers), landscape.effort.steps
    conditions = (
        f"no step in the searched decisions, from {steps[0]:g} to {steps[-1]:g} of their ranges, is better, nor any of "
        f"{search.samples} points spread over those ranges"
    )
    if isinstance(landscape, Solves):
        conditions += f"; for the controls, {optimum.check.conditions}"
    own = optimum.check
    check = SearchCheck(own.cost_error, own.constraint_violation, own.optimality + found.gain, conditions)
    has_prices = bool(optimum.run.model.equations.constraints)
    return optimum._replace(check=check, notes=optimum.notes + (_NO_PRICES,) * (residual > _CORNER and has_prices))


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())

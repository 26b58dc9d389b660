"""From observations to estimates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epicontrol._arguments import whole_number
from epicontrol._errors import ProblemError, checked_range, located, unknown
from epicontrol._model.model import Model
from epicontrol._model.pointwise import Array
from epicontrol._problem.parser import Node
from epicontrol._problem.problem import Problem, equations_of, origin_of
from epicontrol._simulation.trajectory import policy_for
from epicontrol._studies.fitting.allowed import narrowed
from epicontrol._studies.fitting.change_points import scans_of
from epicontrol._studies.fitting.controls import can_inline, given_to
from epicontrol._studies.fitting.deviance import Deviance, Scale
from epicontrol._studies.fitting.differences import Differences, needs_differences
from epicontrol._studies.fitting.estimation import estimate, first_dispersion
from epicontrol._studies.fitting.prediction import (
    Predictor,
    Slopes,
    is_incidence,
    observed_equations,
    require_series_cover,
)
from epicontrol._studies.fitting.result import Curves, Fit, Settings
from epicontrol._studies.fitting.search import default_starts
from epicontrol._text import plain

_CURVE_POINTS = 400  # enough for a smooth line in a figure
_MOST_STARTS = 1000  # as for `solve`


def best_fit(
    problem: Problem,
    observed: pd.DataFrame,
    starts: Array,
    limits: pd.DataFrame,
    controls: Any,
    level: float,
    settings: Settings,
    descents: int | None = None,
) -> Fit:
    """`starts` are the times at which the rows' reporting intervals begin. `descents` is the width of the search."""
    names, times, present = list(limits.index), observed.index.to_numpy(), observed.notna().to_numpy()
    if present.sum() <= len(limits):
        raise ProblemError(f"{present.sum()} observations are too few for {len(limits)} parameters")
    descents = descents if descents is None else whole_number(descents, "starts", 1, _MOST_STARTS)
    values = problem.parameter_values[limits.index].to_numpy()
    # Far from the data a model overflows, and such values are simply passed over.
    with located(origin_of(problem)), np.errstate(all="ignore"):
        equations = observed_equations(problem, settings.observe, controls, times[-1])
        policy_for(Model(equations), controls)  # so that it is checked
        require_series_cover(equations, controls, times[-1])
        limits = narrowed(limits, equations, controls)
        scale = Scale((values > 0) & (limits["lower"].to_numpy() >= 0), np.where(values != 0, np.abs(values), 1.0))
        is_exact = not needs_differences(equations) and can_inline(equations, controls, names)
        predictor = (Predictor if is_exact else Differences)(problem, settings.observe, names, controls, times[-1])

        def predict(values: Array, is_rough: bool) -> tuple[Array, Slopes]:
            mean, slopes = predictor(values, starts, times, is_rough)
            return mean[present], lambda is_precise: slopes(is_precise)[present]

        data, dispersion = observed.to_numpy()[present], first_dispersion(settings.likelihood)
        deviance = Deviance(predict, data, scale, limits.to_numpy().T, dispersion, predictor.noise)
        given = [tree for tree in given_to(equations, controls).values() if isinstance(tree, Node)]
        scans = _coordinates(deviance, scans_of(equations, given, names, times))
        descents = descents or default_starts(len(names), is_dear=not is_exact)
        found = estimate(deviance, scale.point(values), scans, descents, level)
        curves = _curves(predictor, scale.values(found.best.point).clip(*deviance.limits), observed, starts)
        return Fit(problem, found, scale, limits, level, curves, settings)


def _coordinates(deviance: Deviance, scans: Mapping[int, Array]) -> dict[int, Array]:
    """The values of each scan that lie within the bounds, on the scale of the search."""
    found = {}
    for place, values in scans.items():
        low, high = deviance.limits[:, place]
        if (inside := values[(values > low) & (values < high)]).size:
            found[place] = deviance.scale.point(inside[:, None])[:, place]
    return found


def ranges_of(problem: Problem, names: Sequence[str], bounds: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """The range of each estimated parameter; one that starts positive stays positive."""
    values, rows = equations_of(problem).values, {}
    given = {plain(name): checked_range(pair, f"bounds: {name}") for name, pair in bounds.items()}
    for name in map(plain, names):
        if name in equations_of(problem).decisions:
            raise ProblemError(f"estimate: fit cannot estimate the decision '{name}'; make it a parameter")
        if name not in values:
            raise unknown("parameter", name, values)
        rows[name] = low, high = given.pop(name, (0.0 if values[name] > 0 else -np.inf, np.inf))
        if not (low <= values[name] <= high and low < high):
            raise ProblemError(f"bounds: {name} starts at {values[name]:g}, outside {low:g} to {high:g}")
    if given or not rows:
        raise (
            unknown("estimated parameter", next(iter(given)), rows)
            if rows
            else ProblemError("estimate names no parameter")
        )
    return pd.DataFrame(rows, index=["lower", "upper"], dtype=float).T.rename_axis("parameter")


def _curves(predictor: Predictor | Differences, values: Array, observed: pd.DataFrame, starts: Array) -> Curves:
    times = observed.index.to_numpy()
    fitted = pd.DataFrame(predictor(values, starts, times)[0], index=observed.index, columns=observed.columns)
    fine = np.union1d(np.linspace(0, times[-1], _CURVE_POINTS), times)
    drawn = pd.DataFrame(predictor(values, fine, fine)[0], index=fine, columns=observed.columns)
    for name in filter(lambda name: is_incidence(predictor.observe[name]), observed):
        drawn[name] = fitted[name][times > 0]
    return Curves(observed, fitted, drawn)

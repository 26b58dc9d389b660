"""From observations to estimates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epicontrol._errors import ProblemError, checked_range, located, unknown
from epicontrol._model.pointwise import Array
from epicontrol._problem.problem import Problem, equations_of, origin_of
from epicontrol._studies.fitting.differences import Differences, needs_differences
from epicontrol._studies.fitting.estimation import Estimator, Scale
from epicontrol._studies.fitting.prediction import Predictor, Slopes, is_incidence, observed_equations
from epicontrol._studies.fitting.result import Curves, Fit, Settings
from epicontrol._text import plain

_CURVE_POINTS = 400  # enough for a smooth line in a figure


def best_fit(
    problem: Problem,
    observed: pd.DataFrame,
    starts: Array,
    limits: pd.DataFrame,
    controls: Any,
    level: float,
    settings: Settings,
) -> Fit:
    """`starts` are the times at which the rows' reporting intervals begin."""
    observe, likelihood = settings.observe, settings.likelihood
    times, present = observed.index.to_numpy(), observed.notna().to_numpy()
    if present.sum() <= len(limits):
        raise ProblemError(f"{present.sum()} observations are too few for {len(limits)} parameters")
    values = problem.parameter_values[limits.index].to_numpy()
    scale = Scale((values > 0) & (limits["lower"].to_numpy() >= 0), np.where(values != 0, np.abs(values), 1.0))
    with located(origin_of(problem)):
        kind = (
            Differences if needs_differences(observed_equations(problem, observe, controls, times[-1])) else Predictor
        )
        predictor = kind(problem, observe, list(limits.index), controls, times[-1])

        def predict(values: Array) -> tuple[Array, Slopes]:
            mean, slopes = predictor(values, starts, times)
            return mean[present], lambda is_precise: slopes(is_precise)[present]

        found = Estimator(predict, observed.to_numpy()[present], scale, likelihood, predictor.noise).run(
            values, limits.to_numpy().T, level
        )
    curves = _curves(predictor, scale.values(found.point), observed, starts)
    return Fit(problem, found, scale, limits, level, curves, settings)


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

"""Maximum likelihood, and the uncertainty of its result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from epicontrol._errors import ModelError, SolveError
from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.curvature import corrected_quantiles
from epicontrol._studies.fitting.deviance import Deviance, Trial
from epicontrol._studies.fitting.edges import Edge, along_edges
from epicontrol._studies.fitting.likelihood import likeliest_dispersion, variance
from epicontrol._studies.fitting.profiles import Profiles
from epicontrol._studies.fitting.search import distinct, search

# The relative change of the deviance that ends the last descent, and that of the others.
_FIT_TOLERANCE, _LOOSE_TOLERANCE = 1e-12, 1e-7
# With exact derivatives, a descent that needs more simulations than this is lost.
_MOST_EVALUATIONS = 300
# Deviances this close, relatively or near zero, belong to equally good fits.
_SAME_DEVIANCE, _NO_DEVIANCE = 1e-6, 1e-12
# The dispersion and the estimates are fitted in turn. They hardly depend on each other, so a few rounds settle both.
_FIRST_DISPERSION, _DISPERSION_ROUNDS, _SAME_DISPERSION = 0.1, 6, 1e-3
# Optima of the search are looked at again if their rise in deviance is within this many times that of an interval.
_CONTENDING, _MOST_RIVALS = 3.0, 5
_MOST_RESTARTS = 6  # from better fits that the profiles come upon
# A direction whose singular value is below this share of the largest is one that the data do not determine.
_SINGULAR = 1e-6
# A smaller part in such a direction is noise, and leaves the parameter determined.
_TAKES_PART = 1e-2


class Optimum(NamedTuple):
    point: Array
    deviance: float
    covariance: Array  # over the directions that the data determine
    undetermined: Array  # which parameters take part in the others
    correlation: Array  # over all directions


class Estimate(NamedTuple):
    best: Optimum
    rivals: list[Optimum]  # beyond worse fits, but good enough to lie within the intervals
    has_converged: bool
    edges: list[Edge]
    dispersion: float | None
    noise: float  # the variance of a residual
    freedom: float  # of Student's t; infinite when the variance is known
    ends: Array  # [side, parameter] of the intervals; infinite where the data set no limit


def first_dispersion(likelihood: str) -> float | None:
    return {"least_squares": None, "poisson": 0.0, "negative_binomial": _FIRST_DISPERSION}[likelihood]


def estimate(deviance: Deviance, start: Array, scans: Mapping[int, Array], starts: int, level: float) -> Estimate:
    """A `deviance` with a positive dispersion has that estimated too."""
    is_dispersed, freedom = bool(deviance.dispersion), len(deviance.data) - len(start)
    degrees = np.inf if deviance.dispersion == 0 else freedom
    plain = stats.t.ppf((1 + level) / 2, degrees)
    best, *others = _candidates(deviance, start, scans, starts)
    for restart in range(_MOST_RESTARTS + 1):
        if is_dispersed:
            deviance, best = _with_dispersion(deviance, best)
        best = deviance.settle(best.point, _FIT_TOLERANCE, _MOST_EVALUATIONS)
        walled, best, edges = along_edges(deviance, best, _FIT_TOLERANCE, _MOST_EVALUATIONS)
        noise = best.deviance / freedom if deviance.dispersion is None else 1.0
        optimum = _described(deviance, best, noise)
        spread, quantiles = np.sqrt(max(noise, np.finfo(float).tiny)), np.full(len(start), plain)
        contenders = _contenders(deviance, best, others, plain * spread)
        if is_dispersed:
            quantiles = corrected_quantiles(deviance, best, optimum.covariance, contenders, level, degrees)
        profiles = Profiles(walled, best, quantiles * spread)
        contenders = list(filter(profiles.admits, contenders))
        ends = profiles.ends(np.where(optimum.undetermined, np.inf, quantiles * np.sqrt(np.diag(optimum.covariance))))
        if (better := profiles.better()) is None or restart == _MOST_RESTARTS:
            break
        best, others = better, [best, *others]
    rivals = [_described(deviance, trial, noise) for trial in _rivals(profiles, optimum, best, contenders)]
    has_converged = best.has_converged and better is None
    return Estimate(optimum, rivals, has_converged, edges, deviance.dispersion, noise, degrees, ends)


def _candidates(deviance: Deviance, start: Array, scans: Mapping[int, Array], starts: int) -> list[Trial]:
    """The optima of the search as precise runs judge them, the best first."""
    rough = deviance.rough()
    points = [trial.point for trial in search(rough, start, scans, starts)[: _MOST_RIVALS + 1]]
    found = distinct(map(deviance.at, points))
    if not found or np.isinf(rough.at(start).deviance):  # a model may be beyond rough runs
        found = distinct([*found, deviance.settle(start, _LOOSE_TOLERANCE, _MOST_EVALUATIONS)])
    if not found:
        deviance.mean(start)  # a model that fails at the user's own values should say why
        raise SolveError("the search failed: at no values that it tried does the model give finite predictions")
    # Of equally good fits, as on a ridge, the one nearest to the user's values is kept.
    equal = sum(trial.deviance <= found[0].deviance * (1 + _SAME_DEVIANCE) + _NO_DEVIANCE for trial in found)
    return [*sorted(found[:equal], key=lambda trial: np.abs(trial.point - start).sum()), *found[equal:]]


def _with_dispersion(deviance: Deviance, best: Trial) -> tuple[Deviance, Trial]:
    for _ in range(_DISPERSION_ROUNDS):
        mean, slopes = deviance.linearised(best.point)
        _, directions, is_determined = _decomposed(deviance, mean, slopes)
        dispersion = likeliest_dispersion(deviance.data, mean, slopes @ directions[is_determined].T)
        if abs(dispersion - (deviance.dispersion or 0)) <= _SAME_DISPERSION * dispersion:
            break
        deviance = replace(deviance, dispersion=dispersion)
        best = deviance.settle(best.point, _LOOSE_TOLERANCE, _MOST_EVALUATIONS)
    return deviance, best


def _contenders(deviance: Deviance, best: Trial, others: list[Trial], radius: float) -> list[Trial]:
    rough = deviance.rough()
    near = distinct(min(rough.at(trial.point), trial, key=lambda trial: trial.deviance) for trial in others)
    near = [trial for trial in near if trial.deviance < best.deviance + _CONTENDING * radius**2][:_MOST_RIVALS]
    settled = (rough.settle(trial.point, _LOOSE_TOLERANCE, _MOST_EVALUATIONS) for trial in near)
    return distinct(deviance.at(trial.point) for trial in settled)


def _rivals(profiles: Profiles, optimum: Optimum, best: Trial, contenders: list[Trial]) -> list[Trial]:
    """One within a standard error of the best in every parameter tells the same story, and is left out."""
    errors, kept = np.sqrt(np.diag(optimum.covariance)), [best]
    for trial in contenders:
        if all(
            (np.abs(trial.point - known.point) > errors).any() and profiles.are_apart(known, trial) for known in kept
        ):
            kept.append(trial)
    return kept[1:]


def _described(deviance: Deviance, trial: Trial, noise: float) -> Optimum:
    """With the inverse of the Fisher information where it has one, and the parameters that it leaves open."""
    try:
        mean, slopes = deviance.linearised(trial.point, True)
    except ModelError as error:
        raise SolveError(f"the search failed: on both sides of its best fit, {error}") from None
    singular, directions, is_determined = _decomposed(deviance, mean, slopes)
    covariance = (directions[is_determined].T / singular[is_determined] ** 2) @ directions[is_determined]
    whole = (directions.T / np.maximum(singular / (singular.max() or 1), _SINGULAR) ** 2) @ directions
    correlation = whole / np.sqrt(np.outer(np.diag(whole), np.diag(whole)))
    undetermined = np.abs(directions[~is_determined]).max(axis=0, initial=0) > _TAKES_PART
    return Optimum(trial.point, trial.deviance, noise * covariance, undetermined, correlation)


def _decomposed(deviance: Deviance, mean: Array, slopes: Array) -> tuple[Array, Array, Array]:
    weighted = slopes / np.sqrt(variance(mean, deviance.dispersion))[:, None]
    _, singular, directions = np.linalg.svd(weighted, full_matrices=False)
    return singular, directions, (singular > max(_SINGULAR, deviance.noise) * singular.max()) & (singular**2 > 0)

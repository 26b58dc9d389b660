"""Partial rank correlation coefficients over a Latin hypercube (Marino and others 2008)."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array

LEVEL = 0.95
_SPARE_SAMPLES = 3  # beyond one for each parameter: with fewer, Fisher's interval has no width
_AMPLE_SAMPLES = 10  # for each coefficient of the regression, by the usual rule
# Ranks are scaled to a length of one. Two that change places leave a larger residual than this.
_ROUNDING = 1e-11
_EXPLAINED = 0.7  # of the variance of the ranks: the usual least for a regression to stand for a model
# A parameter's range is cut into this many parts, which shows two waves, if each then has this many samples.
_BINS, _SAMPLES_PER_BIN = 8, 5
# A rise or a fall counts at this many standard errors, since many pairs of parts are compared,
_SIGNIFICANT = 4.5
# and if it is this share of the other: a slight turn at one end leaves the coefficient meaningful.
_MATERIAL = 0.2


def design(parameters: int, samples: int, rng: np.random.Generator) -> Array:
    if samples < (least := parameters + _SPARE_SAMPLES):
        raise ProblemError(f"samples: {samples} are too few for these ranges; PRCC needs at least {least}")
    return np.asarray(stats.qmc.LatinHypercube(parameters, rng=rng).random(samples))


class RankRegression:
    """The outcome's ranks on the parameters' ranks. Outcomes within the relative `precision` are tied."""

    def __init__(self, names: Sequence[str], values: Array, outcomes: Array, precision: float) -> None:
        self._names, self._x = list(names), _scaled_ranks(values)
        if len(values) < len(names) + _SPARE_SAMPLES or np.linalg.matrix_rank(self._x) < len(names):
            raise ProblemError(f"samples: {len(values)} are too few to tell these parameters apart")
        y = _scaled_ranks(_with_ties(outcomes, precision))
        self._inverse = np.linalg.inv(self._x.T @ self._x)
        self._slopes = self._inverse @ (self._x.T @ y)
        self._residuals = y - self._x @ self._slopes

    def table(self) -> pd.DataFrame:
        """What a parameter explains beyond the others, over what they leave, is its squared partial correlation."""
        explained, left = self._slopes / np.sqrt(np.diag(self._inverse)), np.linalg.norm(self._residuals)
        # Where one parameter orders the outcomes by itself, another's coefficient is 0/0: it has no effect.
        explained, left = explained * (np.abs(explained) > _ROUNDING), left * (left > _ROUNDING)
        freedom = len(self._x) - len(self._names) - 1
        with np.errstate(divide="ignore"):
            ratios = np.divide(explained, left, out=np.zeros(len(explained)), where=explained != 0)
        fisher, margin = np.arcsinh(ratios), stats.norm.ppf((1 + LEVEL) / 2) / np.sqrt(freedom - 1)
        columns = {"prcc": np.tanh(fisher), "low": np.tanh(fisher - margin), "high": np.tanh(fisher + margin)}
        return pd.DataFrame(columns | {"p": 2 * stats.t.sf(np.abs(ratios) * np.sqrt(freedom), freedom)}, self._names)

    def caveats(self) -> Iterator[str]:
        if len(self._x) < (ample := _AMPLE_SAMPLES * (len(self._names) + 1)):
            yield f"{len(self._x)} samples are few for these ranges; take at least {ample}"
        if turning := [f"'{name}'" for place, name in enumerate(self._names) if self._turns(place)]:
            yield (
                f"the outcome both rises and falls with {', '.join(turning)}, so PRCC understates the effect and may "
                "read it as none; use the method sobol"
            )
        elif (explained := 1 - self._residuals @ self._residuals) < _EXPLAINED:
            yield (
                f"trends in the parameters explain only {explained:.0%} of the variance of the outcome's ranks, so "
                "PRCC may miss a parameter that matters; use the method sobol"
            )

    def _turns(self, place: int) -> bool:
        """Whether the outcome, less the others' trends, both rises and falls along one parameter."""
        x, count = self._x[:, place], min(_BINS, len(self._x) // _SAMPLES_PER_BIN)
        if count < 3:
            return False
        own = self._residuals + self._slopes[place] * x
        bins = np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
        _, bins, sizes = np.unique(bins, return_inverse=True, return_counts=True)
        means = np.bincount(bins, own) / sizes
        scatter = np.std(own - means[bins], ddof=len(means)) + _ROUNDING
        changes = np.triu(means - means[:, None])
        changes *= np.abs(changes) > _SIGNIFICANT * scatter * np.sqrt(1 / sizes + 1 / sizes[:, None])
        smaller, larger = sorted([changes.max(), -changes.min()])
        return bool(smaller > _MATERIAL * larger)


def _scaled_ranks(values: Array) -> Array:
    ranks = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    lengths = np.linalg.norm(ranks, axis=0)
    return np.asarray(ranks / np.where(lengths > 0, lengths, 1))


def _with_ties(outcomes: Array, precision: float) -> Array:
    """Where the outcome is level, its ranks would otherwise be those of the numerical error."""
    tied, first = outcomes.copy(), outcomes.min()
    for place in np.argsort(outcomes):
        if outcomes[place] - first > precision * abs(first):
            first = outcomes[place]
        tied[place] = first
    return tied

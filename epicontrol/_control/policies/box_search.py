"""A search over the whole range of a few decisions, each scaled to run from 0 to 1.

It samples the box, descends from the best point of each valley, and then tries steps of every length. Those steps need
no derivative, so they also hold where the cost has corners and jumps, as it does under triggers.
"""

import itertools
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from epicontrol._control.policies.local_program import LocalProgram, Rows, Undefined
from epicontrol._control.settings import Settings
from epicontrol._deadline import OutOfTime
from epicontrol._model.pointwise import Array

_ROUNDS = 40  # of descending again from a better step
_PAIRS_UP_TO = 4  # decisions; with more, steps are along the axes only
_CORNERS_UP_TO = 3
_SAME_POINT = 0.02  # of the ranges: two descents that end this close have found one optimum
_ARRIVED = 2e-3  # a descent that comes this close to the end of another is not carried on
_SIMPLEX_CALLS = 150  # for each decision
_FEASIBLE = 0.1  # of the tolerance: the excess that a point may keep
_HOPELESS = 0.5  # of the cost: a valley whose best sample is worse than an optimum by more is not descended


class Score(NamedTuple):
    violation: float  # relative; infinite where the model breaks down
    objective: float


BROKEN = Score(np.inf, np.inf)


class Effort(NamedTuple):
    """How closely to search, which depends on what a point costs and how exact its cost is."""

    samples: int
    valleys: int
    difference: float  # the step of a derivative
    steps: tuple[float, ...]  # that must not gain, longest first
    uses_simplex: bool


class Landscape(Protocol):
    effort: Effort

    def rough_score(self, point: Array) -> Score: ...

    def score(self, point: Array) -> Score: ...

    def cost_size(self, point: Array) -> float: ...

    def levels(self, point: Array) -> Array:
        """Further variables that make the program smooth, such as a bound for each peak, at their tight values."""

    def rows(self, point: Array, levels: Array) -> Rows:
        """Raises Undefined where there is no run."""


class Found(NamedTuple):
    point: Array
    score: Score
    gain: float  # the most that a step gained, relative to the cost


class BoxSearch:
    def __init__(self, landscape: Landscape, size: int, settings: Settings) -> None:
        self._landscape, self._size, self._settings = landscape, size, settings
        self.samples = 0

    def optima(self, firsts: list[Array], starts: int) -> list[Found]:
        """The different ends of the descents, best first. They may break the constraints, if all do."""
        found = list[Found]()
        try:
            for point, score in self._valleys(firsts, starts):
                if not found or starts > 1 or not self._is_hopeless(score, found[0]):
                    self._settings.report(f"descending from a policy that costs {abs(score.objective):.6g}")
                    found = self._distinct([*found, self._descended(point, found)])
        except OutOfTime:
            if not found or not self.is_feasible(found[0].score):
                raise
        return found

    def is_feasible(self, score: Score) -> bool:
        return score.violation <= _FEASIBLE * self._settings.tolerance

    def _rank(self, score: Score) -> Score:
        return Score(0.0, score.objective) if self.is_feasible(score) else score

    def _is_hopeless(self, score: Score, best: Found) -> bool:
        margin = _HOPELESS * self._landscape.cost_size(best.point)
        return self.is_feasible(best.score) and score.objective > best.score.objective + margin

    def _distinct(self, found: list[Found]) -> list[Found]:
        kept = list[Found]()
        for each in sorted(found, key=lambda each: self._rank(each.score)):
            if all(np.abs(each.point - other.point).max(initial=0) > _SAME_POINT for other in kept):
                kept.append(each)
        return kept

    def _valleys(self, firsts: list[Array], starts: int) -> list[tuple[Array, Score]]:
        """The samples that beat all their neighbours, best first."""
        effort, points = self._landscape.effort, self._spread(firsts)
        self._settings.report(f"trying {len(points)} values of the decisions")
        scores, self.samples = [self._landscape.rough_score(point) for point in points], len(points)
        order = sorted(range(len(points)), key=lambda place: self._rank(scores[place]))
        ranks, distances = np.argsort(order), np.linalg.norm(points[:, None] - points, axis=-1)
        neighbours = np.argsort(distances, axis=1, kind="stable")[:, : 4 * self._size - 1]
        lowest = [place for place in order if (ranks[neighbours[place]] >= ranks[place]).all()]
        # A plateau has many such points, and nothing to descend.
        different = {f"{scores[place].objective:.5g}": place for place in reversed(lowest) if scores[place] != BROKEN}
        chosen = sorted(different.values(), key=ranks.__getitem__)[: effort.valleys + starts - 1]
        return [(points[place], scores[place]) for place in chosen]

    def _spread(self, firsts: list[Array]) -> Array:
        if not self._size:
            return np.zeros((1, 0))
        even = qmc.Sobol(self._size, scramble=False).random(self._landscape.effort.samples)
        corners = list(itertools.product((0, 1), repeat=self._size)) if self._size <= _CORNERS_UP_TO else []
        return np.unique(np.vstack([*firsts, *corners, even]), axis=0)

    def _descended(self, point: Array, known: list[Found]) -> Found:
        def is_known(reached: Array) -> bool:
            return any(np.abs(reached - other.point).max() < _ARRIVED for other in known)

        best = Found(point, self._landscape.score(point), 0.0)
        if not self._size or best.score == BROKEN:
            return best
        for round_ in range(_ROUNDS):
            with suppress(Undefined):
                best = self._better(best, self.program(best.point).solved(is_known))
            if is_known(best.point) and self._rank(best.score) >= self._rank(known[0].score):
                break
            if round_ and self._landscape.effort.uses_simplex:  # the slopes have misled once, so there is a corner
                best = self._better(best, self._by_simplex(best))
            if not self.is_feasible(best.score):
                break
            stepped = self._best_step(best)
            if stepped.gain <= self._settings.tolerance / 2:
                return best._replace(gain=stepped.gain)
            best = stepped
        return best

    def program(self, point: Array) -> LocalProgram:
        own = self._landscape
        return LocalProgram(
            own.rows, point, own.levels(point), own.cost_size(point), own.effort.difference, self._settings.tolerance
        )

    def _better(self, best: Found, point: Array) -> Found:
        score = self._landscape.score(point)
        return Found(point, score, 0.0) if self._rank(score) < self._rank(best.score) else best

    def _best_step(self, best: Found) -> Found:
        """The best of the longest steps that gain enough, carried on while it gains."""
        size, found = self._landscape.cost_size(best.point), best
        for length in self._landscape.effort.steps:
            for direction in _directions(self._size):
                found = self._better(found, (best.point + length * direction).clip(0, 1))
            if best.score.objective - found.score.objective > self._settings.tolerance / 2 * size:
                while (further := self._better(found, (2 * found.point - best.point).clip(0, 1))) is not found:
                    found = further
                break
        return found._replace(gain=(best.score.objective - found.score.objective) / size)

    def _by_simplex(self, best: Found) -> Array:
        steps, size = self._landscape.effort.steps, self._landscape.cost_size(best.point)

        def cost(point: Array) -> float:
            score = self._landscape.score(point)
            return score.objective / size if self.is_feasible(score) else np.finfo(float).max / 10

        simplex = best.point + steps[1] * np.vstack([np.zeros(self._size), np.diag(np.where(best.point < 0.5, 1, -1))])
        options = {"initial_simplex": simplex, "xatol": steps[-1] / 10, "fatol": self._settings.tolerance / 10}
        options["maxfev"] = _SIMPLEX_CALLS * self._size
        return np.asarray(
            minimize(cost, best.point, method="Nelder-Mead", bounds=[(0, 1)] * self._size, options=options).x
        )


def _directions(size: int) -> Array:
    axes = np.vstack([np.eye(size), -np.eye(size)])
    pairs = [one + other for one, other in itertools.combinations(axes, 2) if size <= _PAIRS_UP_TO and not one @ other]
    return np.vstack([axes, *pairs])

"""Finding where R0 crosses 1 along sequences of values, at some of which there may be no R0."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from epicontrol._errors import ProblemError, SolveError
from epicontrol._model.pointwise import Array

# The crossing is found to this share of the interval that holds it.
_PRECISION = 1e-12
# If R0 is still further than this from 1 there, it jumps across 1.
_JUMP = 1e-4
# Halvings of an interval with R0 at one end only: enough to come within a thousandth of where R0 ceases to exist.
_HALVINGS = 10


class Crossing(NamedTuple):
    value: float
    is_jump: bool
    below: float
    """The value itself, or at a jump the nearest one on a route at which R0 is not above 1."""


class CrossingSearch:
    def __init__(self, r0: Callable[[float], float], name: str) -> None:
        self._r0, self._name = r0, name
        self._seen: dict[float, float] = {}
        self._failed: dict[float, ProblemError] = {}

    def along(self, routes: list[Array]) -> Crossing:
        """The first crossing on the first route that has one."""
        for start, end in self._intervals(routes):
            if self._excess(start) * self._excess(end) <= 0:
                try:
                    return self._refined(start, end)
                except ProblemError as error:
                    raise type(error)(f"R0 passes 1 for {self._name} from {start:g} to {end:g}, but {error}") from None
        raise self._failure(routes[0][0])

    def _excess(self, value: float) -> float:
        """R0 - 1, or NaN where there is no R0."""
        if value not in self._seen and value not in self._failed:
            try:
                self._seen[value] = self._r0(value)
            except ProblemError as error:
                self._failed[value] = error.with_traceback(None)
        return self._seen.get(value, np.nan) - 1

    def _intervals(self, routes: list[Array]) -> Iterator[tuple[float, float]]:
        """The steps of the routes, and then ever shorter steps towards the values without an R0."""
        steps = [step for route in routes for step in itertools.pairwise(route.tolist())]
        yield from steps
        for start, end in steps:
            if (start in self._failed) == (end in self._failed):
                continue
            good, bad = (start, end) if end in self._failed else (end, start)
            for _ in range(_HALVINGS):
                middle = (good + bad) / 2
                yield good, middle
                good, bad = (good, middle) if middle in self._failed else (middle, bad)

    def _refined(self, start: float, end: float) -> Crossing:
        precision = _PRECISION * abs(end - start)
        value = float(brentq(lambda value: self._r0(value) - 1, start, end, xtol=precision)) if precision else start
        if abs(self._r0(value) - 1) <= _JUMP:
            return Crossing(value, is_jump=False, below=value)
        below = min((tried for tried, r0 in self._seen.items() if r0 <= 1), key=lambda tried: abs(tried - value))
        value = next((edge for edge in (start, end) if abs(value - edge) <= 2 * precision), value)
        return Crossing(value, is_jump=True, below=below)

    def _failure(self, first: float) -> Exception:
        if first in self._failed:
            return self._failed[first]
        values, numbers = list(self._seen), list(self._seen.values())
        gaps = "".join(f"; at {value:g}, {error}" for value, error in itertools.islice(self._failed.items(), 1))
        return SolveError(
            f"R0 does not cross 1 for {self._name} from {min(values):g} to {max(values):g}; "
            f"it stays between {min(numbers):.4g} and {max(numbers):.4g}{gaps}"
        )

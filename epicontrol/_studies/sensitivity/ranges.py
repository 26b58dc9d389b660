"""The parameters that vary, and their distributions."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError, checked_range, located
from epicontrol._model.pointwise import Array
from epicontrol._problem.equations import Equations
from epicontrol._problem.groups import base_name, elements, parse_key
from epicontrol._problem.problem import Problem, equations_of, require_parameter
from epicontrol._problem.rewriting import dependents

_MOST_PARAMETERS = 1_000  # the regression of their ranks takes time with the square of this


class Range(NamedTuple):
    elements: list[str]  # that take its value: several for a whole grouped parameter
    quantiles: Callable[[Array], Array]
    text: str
    is_interval: bool


def read_ranges(problem: Problem, ranges: Any) -> dict[str, Range]:
    if not hasattr(ranges, "items") or not len(ranges):
        raise ProblemError('ranges: expected a range for each parameter to vary, as in {"beta": (0.3, 0.6)}')
    limits.require_at_most(len(ranges), _MOST_PARAMETERS, "parameters in ranges")
    found, taken = dict[str, Range](), set[str]()
    for text, given in ranges.items():
        with located(f"ranges.{text}"):
            require_parameter(problem, str(text))
            names = _elements(equations_of(problem), str(text))
            if twice := taken.intersection(names):
                raise ProblemError(f"'{min(twice)}' has a range already")
            taken.update(names)
        found[str(text)] = _range(names, given, f"ranges.{text}")
    return found


def _elements(equations: Equations, text: str) -> list[str]:
    key = parse_key(text, equations.groups)
    if key.is_element:
        return [name for name, _, _ in elements(key, equations.groups)]
    return [name for name in equations.values if base_name(name) == key.name]


def _range(names: list[str], given: Any, entry: str) -> Range:
    # SciPy's newer distributions, such as `stats.Normal`, have `icdf`.
    if quantiles := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        return Range(names, quantiles, _described(quantiles, entry), False)
    if isinstance(given, str):
        raise ProblemError(f"{entry}: expected (low, high) or a SciPy distribution, not {given!r:.60}")
    low, high = checked_range(given, entry)
    if not (low < high and math.isfinite(high - low)):
        raise ProblemError(f"{entry}: the ends must be finite, and low below high, not {low:g} and {high:g}")
    return Range(names, stats.uniform(low, high - low).ppf, f"uniform from {low:g} to {high:g}", True)


def _described(quantiles: Callable[[Array], Array], entry: str) -> str:
    try:
        low, median, high = map(float, quantiles(np.array([0.025, 0.5, 0.975])))
    except (TypeError, ValueError, AttributeError):
        low = median = high = math.nan
    if not math.isfinite(low + median + high):
        raise ProblemError(f"{entry}: expected a distribution of one number with valid arguments, as stats.gamma(2)")
    return f"median {median:g}, with 95% from {low:g} to {high:g}"


def values_at(ranges: Mapping[str, Range], shares: Array) -> Array:
    """[sample, parameter]: the values at these points of the unit cube."""
    return np.column_stack([own.quantiles(column) for own, column in zip(ranges.values(), shares.T)]).astype(float)


def require_variation(ranges: Mapping[str, Range], values: Array) -> None:
    for name, column in zip(ranges, values.T):
        if column.min() == column.max():
            raise ProblemError(f"ranges.{name}: every sample is {column[0]:g}; widen it, or take more samples")


def range_caveats(equations: Equations, ranges: Mapping[str, Range], values: Array) -> Iterator[str]:
    """Where the samples depart from the problem as it is written, in a way that may not be meant."""
    for (name, own), column in zip(ranges.items(), values.T):
        written = [equations.values[element] for element in own.elements]
        if min(written) != max(written):
            yield (
                f"the elements of '{name}' differ as written, but each sample gives them all one value; to keep "
                f"them apart, vary elements such as {own.elements[0]}, or a factor that multiplies them"
            )
        if not own.is_interval and min(written) > 0 and (negative := (column < 0).sum()):
            yield f"'{name}' is negative in {negative} of {len(column)} samples; if it cannot be, truncate it"
        derived = dependents(own.elements, equations.parameters).difference(own.elements)
        for other in (other for other in ranges if derived.intersection(ranges[other].elements)):
            yield f"'{other}' is derived from '{name}', but has a range of its own and so does not follow it here"

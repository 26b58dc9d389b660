"""The errors and the warning that epicontrol raises."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class ProblemError(ValueError):
    """Bad input. The message names the file, the entry and the cause.

    It is a ``ValueError``. A model that breaks down in a run (NaN, a negative compartment) raises an error that is
    both a `ProblemError` and a `SolveError`, and that names the flow and the time.

    Examples
    --------
    >>> import epicontrol as ec
    >>> try:
    ...     ec.load("sir").with_parameters(betta=0.4)
    ... except ec.ProblemError as error:
    ...     print(error)
    unknown parameter 'betta'; did you mean 'beta'?
    """


class SolveError(RuntimeError):
    """No verified result was reached. The message says what to change.

    It is a ``RuntimeError``.

    Attributes
    ----------
    best : Trajectory or None
        When `solve` ran out of time, the best policy that it had found which meets the constraints. It is not optimal.

    Examples
    --------
    >>> import epicontrol as ec
    >>> try:
    ...     ec.threshold(ec.load("sir"), "beta", between=(0.3, 0.4))
    ... except ec.SolveError as error:
    ...     print(error)
    R0 does not cross 1 for beta from 0.3 to 0.4; it stays between 1.5 and 2
    """

    best: Any = None


class InfeasibleError(SolveError):
    """The constraints cannot be met. The message names one and the best value it can reach.

    It is a `SolveError`.

    Examples
    --------
    >>> import epicontrol as ec
    >>> problem = ec.load("sir").replace(constraints={"beds": "I <= 0.5"})  # but I starts at 1
    >>> try:
    ...     ec.solve(problem)
    ... except ec.InfeasibleError as error:
    ...     print("beds" in str(error))
    True
    """


class ModelError(ProblemError, SolveError):
    """The equations break down during a run: bad input, and the reason that there is no result."""


class EpicontrolWarning(UserWarning):
    """The result is correct as computed but may not mean what it seems to.

    It is a ``UserWarning``. Each function lists its own under Warns.

    Examples
    --------
    >>> import warnings
    >>> import epicontrol as ec
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     ec.r0(ec.load("sir"), {"v": 0.01})  # in the long run everyone is vaccinated
    0.0
    >>> caught[0].category is ec.EpicontrolWarning
    True
    """


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` (a file, an entry) in front of any ProblemError raised inside."""
    try:
        yield
    except ProblemError as error:
        if not place or str(error).startswith(f"{place}: "):
            raise
        raise type(error)(f"{place}: {error}") from None


def unknown(kind: str, name: object, known: Iterable[str]) -> ProblemError:
    """The error for a name that does not exist, with the near miss if there is one."""
    names = list(known)
    folded = {option.casefold(): option for option in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        hint = f"did you mean '{folded[close[0]]}'?"
    elif names:
        hint = "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    else:
        hint = "there are none"
    return ProblemError(f"unknown {kind} '{name}'; {hint}")


def checked_range(pair: Any, argument: str) -> tuple[float, float]:
    """The two numbers of an argument such as `bounds`."""
    try:
        low, high = map(float, pair)
    except (TypeError, ValueError):
        raise ProblemError(f"{argument}: expected two numbers, (low, high), not {pair!r:.60}") from None
    return low, high

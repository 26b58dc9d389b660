"""The errors and the warning that epicontrol raises."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class ProblemError(ValueError):
    """Bad input. The message names the file, the entry and the cause."""


class SolveError(RuntimeError):
    """No verified result was reached. The message says what to change."""


class InfeasibleError(SolveError):
    """The constraints cannot be met. The message names one and the best value it can reach."""


class ModelError(ProblemError, SolveError):
    """The equations break down during a run: bad input, and the reason that there is no result."""


class EpicontrolWarning(UserWarning):
    """The result is correct as computed but may not mean what it seems to."""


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

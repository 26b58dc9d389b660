"""What the command line reads of a result, beyond its public attributes."""

# This is the interface to those methods, which have underscores only to stay out of the users' sight.
# ruff: noqa: SLF001

from typing import Any


def summary_of(result: Any) -> dict[str, Any]:
    """Its findings, for a JSON document."""
    return dict(result._summary())


def overview_of(trajectory: Any) -> Any:
    """A run's cost, terms and check, as a table of quantities and values."""
    return trajectory._overview()


def named_columns(result: Any) -> list[str]:
    """The titles in its table that are names of its problem."""
    return list(getattr(result, "_named", ()))


def captioned_tables(reproduction: Any) -> dict[str, Any]:
    return {reproduction._captions[name]: table for name, table in reproduction.tables.items()}

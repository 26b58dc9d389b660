"""The warnings of a study's solves, of which a thousand could have much the same."""

from collections.abc import Mapping, Sequence

_MOST_SHOWN = 4


def summarised(warnings: Mapping[str, Sequence[str]]) -> list[str]:
    """The first few, each after the name of its solve, and then which solves have the others."""
    found = [(name, text) for name, texts in warnings.items() for text in texts]
    messages = [f"{name}: {text}" for name, text in found[:_MOST_SHOWN]]
    if others := list(dict.fromkeys(name for name, _ in found[_MOST_SHOWN:])):
        more = f" and {len(others) - _MOST_SHOWN} more" * (len(others) > _MOST_SHOWN)
        messages.append(f"there are further warnings for {', '.join(others[:_MOST_SHOWN])}{more}")
    return messages

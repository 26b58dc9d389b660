"""Telling an exception that a caller's signal handler raised from one of the code that it interrupted."""

import traceback
from types import FrameType


def is_from_signal_handler(error: BaseException) -> bool:
    return any(_is_handler(frame) for frame, _ in traceback.walk_tb(error.__traceback__))


def _is_handler(frame: FrameType) -> bool:
    """Python calls a handler from the interrupted frame, and passes it that same frame, by name or in *args."""
    if frame.f_back is None:
        return False
    values = list(frame.f_locals.values())
    values += [value[-1] for value in values if type(value) is tuple and value]
    return any(value is frame.f_back for value in values)

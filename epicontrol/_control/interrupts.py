"""Ctrl-C. CasADi catches it in places, prints a warning, and carries on or reports a cost of 0."""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

_interrupted = threading.Event()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def raise_if_interrupted() -> None:
    if _interrupted.is_set() and _is_main_thread():
        raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """Note each Ctrl-C, so that one which is swallowed is raised at the next check, or at the end."""
    if not _is_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handler(*_: Any) -> None:
        _interrupted.set()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if _interrupted.is_set():
            _interrupted.clear()
            raise KeyboardInterrupt from None


@contextmanager
def silenced() -> Iterator[None]:
    """Drop CasADi's warnings. Standard error belongs to the whole process, so only the main thread may."""
    if not _is_main_thread():
        yield
        return
    with redirect_stderr(io.StringIO()):
        yield

"""Exceptions from signal handlers: Ctrl-C, or a caller's alarm.

CasADi catches them in places, prints a warning, and carries on or reports a cost of 0. So while a solve runs, each
handler is wrapped to keep its exception, which is raised again at the next check. Handlers run in the main thread only.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class _Watch(threading.local):
    raised: BaseException | None = None
    is_deferring = False
    is_active = False


_watch = _Watch()


def is_interrupted() -> bool:
    return _watch.raised is not None


def raise_if_interrupted() -> None:
    if _watch.raised is not None:
        raise _watch.raised


@contextmanager
def interruptible() -> Iterator[None]:
    """Whatever a signal handler raises inside comes out, even if something swallows it."""
    if _watch.is_active or threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {number: own for number in signal.valid_signals() if callable(own := signal.getsignal(number))}
    wrappers = {number: _keeping(handler) for number, handler in handlers.items()}
    try:
        _watch.is_active = True
        for number, wrapper in wrappers.items():
            signal.signal(number, wrapper)
        yield
    finally:
        _watch.is_deferring = True
        for number, wrapper in wrappers.items():
            if signal.getsignal(number) is wrapper:  # unless the handler has put another in its place
                signal.signal(number, handlers[number])
        raised, _watch.raised, _watch.is_deferring, _watch.is_active = _watch.raised, None, False, False
        if raised is not None:
            raise raised from None


@contextmanager
def deferred() -> Iterator[None]:
    """For a call that must not see the exception. It should poll `is_interrupted`, and return."""
    _watch.is_deferring = True
    try:
        yield
    finally:
        _watch.is_deferring = False
    raised, _watch.raised = _watch.raised, _watch.raised if _watch.is_active else None
    if raised is not None:
        raise raised


@contextmanager
def kept() -> Iterator[None]:
    """For Python code that CasADi calls while `deferred`: its exception, too, is raised afterwards."""
    try:
        yield
    except Exception as error:
        _watch.raised = _watch.raised or error


def _keeping(handler: Callable[..., Any]) -> Callable[..., None]:
    def wrapper(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            _watch.raised = error
            if not _watch.is_deferring:
                raise

    return wrapper

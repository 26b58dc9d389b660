"""Worker processes on this machine. Processes, because IPOPT's linear solver sits behind a lock."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any, TypeVar

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

T = TypeVar("T")

_TRIES = 2  # a job that loses a second worker is probably what kills them
_AHEAD = 8  # results per worker that may wait for an earlier, slower job
_WATCH_SECONDS = 0.2  # between a worker's looks at whether its parent lives
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def in_processes(function: Callable[..., T], jobs: Iterator[tuple[Any, ...]], processes: int, lost: T) -> Iterator[T]:
    """`function(*job)` for each job, in order; `lost` for a job whose every worker died."""
    workers = [_Worker(function, threads=max(cpu_count() // processes, 1)) for _ in range(processes)]
    finished: dict[int, T] = {}
    started = given = 0
    try:
        while True:
            for worker in workers:
                if not worker.future and started < given + _AHEAD * processes and (job := next(jobs, None)) is not None:
                    worker.start(started, job)
                    started += 1
            if given == started:
                return
            if given in finished:
                yield finished.pop(given)
                given += 1
                continue
            busy = {worker.future: worker for worker in workers if worker.future}
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                finished |= busy[future].collect(lost)
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    """One process in an executor of its own. A death breaks a whole executor; this way it costs only one job."""

    def __init__(self, function: Callable[..., Any], threads: int) -> None:
        self._function = function
        self._environment = {name: os.environ.get(name, str(threads)) for name in _THREAD_SETTINGS}
        self._executor: Any = None
        self.future: Future[Any] | None = None

    def start(self, place: int, job: tuple[Any, ...]) -> None:
        self._place, self._job, self._tries = place, job, 0
        self._submit()

    def collect(self, lost: Any) -> dict[int, Any]:
        """The finished job's result under its place, or nothing if the job is being tried again."""
        assert self.future
        future, self.future = self.future, None
        if not isinstance(future.exception(), BrokenExecutor):
            return {self._place: future.result()}
        self.stop()
        if self._tries == _TRIES:
            return {self._place: lost}
        self._submit()
        return {}

    def stop(self) -> None:
        if self._executor:
            self._executor.shutdown(kill_workers=True)
            self._executor = None

    def _submit(self) -> None:
        self._tries += 1
        self._executor = self._executor or ProcessPoolExecutor(
            1, initializer=_follow_parent, initargs=(os.getpid(),), env=self._environment
        )
        try:
            self.future = self._executor.submit(self._function, *self._job)
        except BrokenExecutor as error:  # it died while idle
            self.future = Future()
            self.future.set_exception(error)


def _follow_parent(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and end when the parent is gone."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere a process keeps the number of a dead parent
        threading.Thread(target=watch, daemon=True).start()

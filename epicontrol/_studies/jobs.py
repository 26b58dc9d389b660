"""Running many independent jobs: in this process, on all cores, or on a Dask cluster."""

import itertools
import multiprocessing
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from epicontrol._arguments import whole_number
from epicontrol._errors import InfeasibleError, ProblemError, SolveError
from epicontrol._handlers import is_from_signal_handler

T = TypeVar("T")

_WORTH_WORKERS = 3.0  # seconds of work left; starting worker processes takes about one
_LOG_INTERVAL = 3.0  # seconds; a shorter job needs no sign of life
_QUEUED_PER_THREAD = 8  # jobs on a cluster: enough that no worker waits, without holding a whole sweep in memory


class Status(StrEnum):
    """How a job ended. Tables and journals hold the values."""

    OPTIMAL = "optimal"
    BASELINE = "baseline"
    INFEASIBLE = "infeasible"
    INVALID = "invalid"
    FAILED = "failed"


# In this order, since an error may be of several of these kinds.
_ERRORS = {Status.INFEASIBLE: InfeasibleError, Status.INVALID: ProblemError, Status.FAILED: SolveError}


class Outcome(NamedTuple, Generic[T]):
    """A job's result, or why there is none."""

    status: Status
    value: T | None = None
    reason: str = ""


def attempt(function: Callable[..., T], *arguments: Any) -> Outcome[T]:
    try:
        return Outcome(Status.OPTIMAL, function(*arguments))
    except Exception as error:  # one job's surprise must not cost the others' results
        if is_from_signal_handler(error):  # the caller's own timeout, say, is meant for the whole study
            raise
        return _failure(error)


def _failure(error: Exception) -> Outcome[Any]:
    for status, kind in _ERRORS.items():
        if isinstance(error, kind):
            return Outcome(status, reason=str(error))
    return Outcome(Status.FAILED, reason=f"unexpected {type(error).__name__}: {error}")


_LOST: Outcome[Any] = Outcome(Status.FAILED, reason="every worker that tried this job died")


@dataclass(frozen=True)
class Pool:
    """`workers` processes (None: all cores, once that pays), or the workers of a Dask `client`."""

    workers: int | None = None
    client: Any = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole_number(self.workers, "workers", 1)

    def map(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]], count: int) -> Generator[Outcome[T]]:
        """The outcome of `function(*job)` for each job, in order. Only a few jobs are held at a time."""
        run = self._on_cluster if self.client is not None else self._on_this_machine
        with progress_bar(count, self.progress, "solving") as advance:
            for outcome in run(function, iter(jobs), count):
                advance()
                yield outcome

    def _on_this_machine(
        self, function: Callable[..., T], jobs: Iterator[tuple[Any, ...]], count: int
    ) -> Iterator[Outcome[T]]:
        start, done = time.monotonic(), 0
        workers = 1 if multiprocessing.current_process().daemon else self.workers  # a daemon may have no children
        while done < count and workers in (None, 1):
            yield attempt(function, *next(jobs))
            done += 1
            if (
                workers is None
                and count - done > 1
                and (time.monotonic() - start) / done * (count - done) > _WORTH_WORKERS
            ):
                break
        if done < count:
            from joblib import cpu_count

            from epicontrol._studies.workers import in_processes

            processes = min(int(workers or cpu_count()), count - done)
            yield from in_processes(partial(attempt, function), jobs, processes, _LOST)

    def _on_cluster(
        self, function: Callable[..., T], jobs: Iterator[tuple[Any, ...]], count: int
    ) -> Iterator[Outcome[T]]:
        from distributed import KilledWorker

        futures = (self.client.submit(attempt, function, *job, pure=False) for job in jobs)
        window = list(itertools.islice(futures, _QUEUED_PER_THREAD * max(sum(self.client.nthreads().values()), 1)))
        while window:
            try:
                # The scheduler gives a lost worker's jobs to the others.
                yield window.pop(0).result()
            except KilledWorker:
                yield _LOST
            window.extend(itertools.islice(futures, 1))


@contextmanager
def progress_bar(count: int, shown: bool, activity: str) -> Iterator[Callable[[], None]]:
    if not shown:
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(file=sys.stderr)
    if not (console.is_terminal or console.is_jupyter):
        yield _logged_progress(count, activity)
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(activity, total=count)
        yield lambda: bar.advance(task)


def _logged_progress(count: int, activity: str) -> Callable[[], None]:
    """A bar cannot be redrawn in a log, so there a line is added from time to time."""
    done, last = itertools.count(1), time.monotonic()

    def advance() -> None:
        nonlocal last
        if (place := next(done)) < count and time.monotonic() - last > _LOG_INTERVAL:
            print(f"{activity}: {place:,} of {count:,}", file=sys.stderr, flush=True)
            last = time.monotonic()

    return advance


def required(outcome: Outcome[T], label: str) -> T:
    """The value of a job that must not fail."""
    if outcome.value is None:
        raise _ERRORS[outcome.status](f"{label}: {outcome.reason}")
    return outcome.value

"""Running many independent jobs: in this process, on all cores, or on a Dask cluster."""

import itertools
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from epicontrol._errors import InfeasibleError, ProblemError, SolveError

T = TypeVar("T")

_WORTH_WORKERS = 3.0  # seconds of work left; starting worker processes takes about one


class Outcome(NamedTuple, Generic[T]):
    """A job's result, or why there is none."""

    status: str
    value: T | None = None
    reason: str = ""


def attempt(function: Callable[..., T], *arguments: Any) -> Outcome[T]:
    try:
        return Outcome("optimal", function(*arguments))
    except InfeasibleError as error:
        return Outcome("infeasible", reason=str(error))
    except ProblemError as error:
        return Outcome("invalid", reason=str(error))
    except SolveError as error:
        return Outcome("failed", reason=str(error))
    except Exception as error:  # one job's surprise must not cost the others' results
        return Outcome("failed", reason=f"unexpected {type(error).__name__}: {error}")


@dataclass(frozen=True)
class Pool:
    """`workers` processes (None: all cores, once that pays), or the workers of a Dask `client`."""

    workers: int | None = None
    client: Any = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None and not (isinstance(self.workers, int) and self.workers >= 1):
            raise ProblemError(f"workers must be a whole number from 1 up, not {self.workers!r}")

    def map(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]], count: int) -> Iterator[Outcome[T]]:
        """The outcome of `function(*job)` for each job, in order. Only a few jobs are held at a time."""
        run = self._on_cluster if self.client is not None else self._on_this_machine
        with _progress_bar(count, self.progress) as advance:
            for outcome in run(function, iter(jobs), count):
                advance()
                yield outcome

    def _on_this_machine(
        self, function: Callable[..., T], jobs: Iterator[tuple[Any, ...]], count: int
    ) -> Iterator[Outcome[T]]:
        start, done = time.monotonic(), 0
        while done < count and self.workers in (None, 1):
            yield attempt(function, *next(jobs))
            done += 1
            if (
                self.workers is None
                and count - done > 1
                and (time.monotonic() - start) / done * (count - done) > _WORTH_WORKERS
            ):
                break
        if done < count:
            from joblib import Parallel, delayed

            # Processes, because IPOPT's linear solver sits behind a lock.
            parallel = Parallel(n_jobs=self.workers or -1, backend="loky", return_as="generator", batch_size=1)
            yield from parallel(delayed(attempt)(function, *job) for job in jobs)

    def _on_cluster(
        self, function: Callable[..., T], jobs: Iterator[tuple[Any, ...]], count: int
    ) -> Iterator[Outcome[T]]:
        from distributed import KilledWorker

        futures = (self.client.submit(attempt, function, *job, pure=False) for job in jobs)
        window = list(itertools.islice(futures, 8 * max(sum(self.client.nthreads().values()), 1)))
        while window:
            try:
                # The scheduler gives a lost worker's jobs to the others.
                yield window.pop(0).result()
            except KilledWorker:
                yield Outcome("failed", reason="every worker that tried this job died")
            window.extend(itertools.islice(futures, 1))


@contextmanager
def _progress_bar(count: int, shown: bool) -> Iterator[Callable[[], None]]:
    if not shown:
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(file=sys.stderr)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("solving", total=count)
        yield lambda: bar.advance(task)


def required(outcome: Outcome[T], label: str) -> T:
    """The value of a job that must not fail."""
    if outcome.value is None:
        kind = {"infeasible": InfeasibleError, "invalid": ProblemError}.get(outcome.status, SolveError)
        raise kind(f"{label}: {outcome.reason}")
    return outcome.value

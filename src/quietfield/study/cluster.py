"""A study's tasks on Dask."""

import logging
import os
import queue
import shutil
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from quietfield.base.atomic import stoppable
from quietfield.base.compute import limit_threads
from quietfield.base.errors import InputError, log
from quietfield.base.version import __version__
from quietfield.core.doubts import warn
from quietfield.study.task import Task

if TYPE_CHECKING:
    from distributed import Client, Future

MOST_IN_FLIGHT = 1000
PATIENCE = 10.0  # seconds without a finished job, before the workers are counted
_ONE_THREAD = dict.fromkeys(
    ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


def perform_all(
    tasks: Sequence[Task], out: Path, scheduler: str | None, workers: int | None
) -> tuple[dict[str, str], int]:
    """Do what is not done. Returns each failure's cause, and how many were done before."""
    pending = [task for task in tasks if not task.is_done(out)]
    outcomes: Iterator[tuple[Task, str | None]] = ((task, task.perform(out)) for task in pending)
    errors = {}
    with ExitStack() as stack:
        stack.enter_context(stoppable())
        for home in {task.home for task in tasks}:
            stack.callback(_remove_drafts, out / home)
        if pending and (scheduler or workers != 0):
            outcomes = stack.enter_context(closing(on_dask(pending, out, scheduler, workers)))
        for count, (task, error) in enumerate(outcomes, 1):
            log.info("%d of %d jobs", count, len(pending))
            if error is None and not task.is_done(out):
                error = _not_done(task.made_by(out))
            if error is not None:
                errors[task.name] = error
    return errors, len(tasks) - len(pending)


def _not_done(version: str | None) -> str:
    if version is None:
        return (
            "Its result is not here. Workers must share this file system, and inputs must not "
            "change meanwhile."
        )
    return (
        f"Its folder was written by quietfield {version}, and this is version {__version__}. "
        "Install the same on every worker, and have them share this file system."
    )


def _remove_drafts(home: Path) -> None:
    """Workers that were killed leave theirs."""
    for leftover in home.glob(".draft-*"):
        shutil.rmtree(leftover, ignore_errors=True)


def on_dask(
    tasks: Sequence[Task], out: Path, scheduler: str | None, workers: int | None
) -> Generator[tuple[Task, str | None], None, None]:
    """Each task as it ends, with the cause if it failed.

    Dask blames every task of a worker that dies, so those are tried again, one at a time.
    """
    with _connected(scheduler, workers, len(tasks)) as client:
        suspects = []
        for task, outcome in _outcomes(client, tasks, out, MOST_IN_FLIGHT):
            if isinstance(outcome, BaseException):
                suspects.append(task)
            else:
                yield task, outcome
        for task, outcome in _outcomes(client, suspects, out, 1):
            if isinstance(outcome, BaseException):
                cause = f"The cluster could not run it: {type(outcome).__name__}: {outcome}"
                if scheduler and isinstance(outcome, ImportError | RuntimeError):
                    cause += " The scheduler and the workers need this version of quietfield."
                yield task, cause
            else:
                yield task, outcome


def _work(task: Task, out: Path) -> str | None:
    """On a worker, a task takes one of its threads and starts no more."""
    limit_threads(1)
    return task.perform(out)


def _outcomes(
    client: "Client", tasks: Sequence[Task], out: Path, at_once: int
) -> Iterator[tuple[Task, str | BaseException | None]]:
    waiting = iter(tasks)
    sent: dict[Future, Task] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    log.info("Waiting for the workers")
    while True:
        for task in islice(waiting, at_once - len(sent)):
            _require_scheduler(client)
            future = client.submit(_work, task, out, pure=False)
            sent[future] = task
            future.add_done_callback(ended.put)
        if not sent:
            return
        future = _next_ended(client, ended)
        try:
            outcome = future.result()
        except Exception as failure:  # such as a job that killed worker after worker
            outcome = failure
        yield sent.pop(future), outcome
        future.release()


def _next_ended(client: "Client", ended: "queue.SimpleQueue[Future]") -> "Future":
    """A cluster may get its workers late, from a queue of its own. The user is told meanwhile."""
    empty_since = None
    while True:
        try:
            return ended.get(timeout=PATIENCE)
        except queue.Empty:
            _require_scheduler(client)
        if client.nthreads():
            empty_since = None
        elif empty_since is None:
            empty_since = time.monotonic()
        elif client.cluster is None:
            warn("scheduler_without_workers", address=client.scheduler.address)
        elif time.monotonic() - empty_since > 12 * PATIENCE:
            raise InputError("The local workers have died and do not start. Pass --workers 0.")


def _require_scheduler(client: "Client") -> None:
    if client.status != "running":
        raise InputError(
            "The connection to the Dask scheduler was lost. Run the same command again: the jobs "
            "that are done are kept."
        )


@contextmanager
def _connected(scheduler: str | None, workers: int | None, n_tasks: int) -> Iterator["Client"]:
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            "A study needs Dask. Install quietfield with its extra [study], or pass --workers 0."
        ) from None

    with ExitStack() as stack:
        cluster = scheduler
        if scheduler is None:
            settings = {
                "distributed.nanny.pre-spawn-environ": _ONE_THREAD,
                "distributed.worker.profile.enabled": False,
            }
            stack.enter_context(dask.config.set(settings))
            stack.callback(_restore, dict(os.environ))
            cluster = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=min(n_tasks, workers or dask.system.CPU_COUNT),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(
                distributed.Client(cluster, timeout=15, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler}: {error}. Check the address."
            ) from None
        yield client


def _restore(environment: dict[str, str]) -> None:
    """Dask sets its workers' variables in this process too."""
    for name in _ONE_THREAD:
        os.environ.pop(name, None)
    os.environ.update(environment)

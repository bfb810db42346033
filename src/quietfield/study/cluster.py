"""A study's tasks on Dask."""

import logging
import math
import os
import pickle
import queue
import shutil
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from quietfield.base.atomic import stoppable
from quietfield.base.compute import limit_threads
from quietfield.base.errors import InputError, log
from quietfield.core.warning import warn
from quietfield.study.task import Outcome, Task

if TYPE_CHECKING:
    from distributed import Client, Future

MOST_IN_FLIGHT = 1000  # batches, or two for each thread
BATCH_SECONDS = 4.0
GATHERING = 0.1  # seconds for which results gather, to be fetched together
PATIENCE = 10.0  # seconds without a finished job, before the workers are counted
_ONE_THREAD = dict.fromkeys(
    ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


def perform_all(
    tasks: Sequence[Task],
    out: Path,
    scheduler: str | None,
    workers: int | None,
    done: Callable[[Task], None] = lambda _: None,
) -> tuple[dict[str, str], int]:
    """Run the unfinished tasks. Returns each failure's cause, and how many were done before.

    `done` is called with each task that succeeds, while the others run. Only workers read inputs.
    """
    pending = [task for task in tasks if not task.is_done(out, hashing=False)]
    outcomes: Iterator[tuple[Task, Outcome]] = ((task, task.perform(out)) for task in pending)
    errors, skipped = {}, len(tasks) - len(pending)
    with ExitStack() as stack:
        stack.enter_context(stoppable())
        for home in {task.home for task in tasks}:
            stack.callback(_remove_drafts, out / home)
        if pending and (scheduler or workers != 0):
            outcomes = stack.enter_context(closing(on_dask(pending, out, scheduler, workers)))
        for count, (task, outcome) in enumerate(outcomes, 1):
            log.info("%d of %d jobs", count, len(pending))
            if (error := outcome.error or task.problem_with(out, outcome.seal)) is not None:
                errors[task.name] = error
            else:
                skipped += outcome.was_done
                done(task)
    return errors, skipped


def _remove_drafts(home: Path) -> None:
    """Remove the drafts that killed workers have left."""
    for leftover in home.glob(".draft-*"):
        shutil.rmtree(leftover, ignore_errors=True)


def on_dask(
    tasks: Sequence[Task], out: Path, scheduler: str | None, workers: int | None
) -> Generator[tuple[Task, Outcome], None, None]:
    """Yield each task as it ends.

    Dask blames every task of a worker that dies, so those are tried again, one at a time.
    """
    with _connected(scheduler, workers, len(tasks)) as client:
        suspects = []
        for task, outcome in _outcomes(client, tasks, out, alone=False):
            if isinstance(outcome, BaseException):
                suspects.append(task)
            else:
                yield task, outcome
        for task, outcome in _outcomes(client, suspects, out, alone=True):
            if isinstance(outcome, BaseException):
                cause = f"The cluster could not run it: {type(outcome).__name__}: {outcome}"
                if scheduler and isinstance(outcome, ImportError | RuntimeError | AttributeError):
                    cause += " The scheduler and the workers need this version of quietfield."
                yield task, Outcome(cause)
            else:
                yield task, outcome._replace(was_done=False)


def _work_through(batch: bytes, out: Path) -> bytes:
    """On a worker, a batch takes one thread and starts no more. Also gives the seconds taken."""
    limit_threads(1)
    start = time.perf_counter()
    outcomes = [task.perform(out) for task in pickle.loads(batch)]
    return pickle.dumps((outcomes, time.perf_counter() - start))


def batch_size(each: float, left: int, threads: int) -> int:
    """The batch size for jobs of `each` seconds. It shrinks at the end, so all finish together."""
    return max(1, min(int(BATCH_SECONDS / max(each, 0.01)), left // max(threads, 1)))


def with_same_file(waiting: Sequence[Task], size: int, threads: int) -> int:
    """A batch grows to the last job of its last recording, as far as its fair share allows.

    One worker then reads that recording, and fits its noise and its head, for all of those jobs.
    """
    while (
        size < len(waiting) // max(threads, 1)
        and waiting[size].job.file == waiting[size - 1].job.file
    ):
        size += 1
    return size


def _outcomes(
    client: "Client", tasks: Sequence[Task], out: Path, alone: bool
) -> Iterator[tuple[Task, Outcome | BaseException]]:
    waiting = deque(tasks)
    sent: dict[Future, list[Task]] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    timed, seconds, threads, counted = 0, 0.0, 0, -math.inf
    log.info("Waiting for the workers")
    while waiting or sent:
        _require_scheduler(client)
        if time.monotonic() > counted + PATIENCE / 5:
            threads, counted = sum(client.nthreads().values()), time.monotonic()
        # An adaptive cluster grows only if it sees the load, so many batches are sent, but only
        # once the first jobs have been timed.
        most = 1 if alone else max(2 * threads, MOST_IN_FLIGHT if timed or not threads else 0)
        batches: list[list[Task]] = []
        while waiting and len(sent) + len(batches) < most:
            size = batch_size(seconds / timed, len(waiting), threads) if timed and not alone else 1
            if timed and not alone:
                size = with_same_file(waiting, size, threads)
            batches.append([waiting.popleft() for _ in range(size)])
        # Send bytes both ways, since Dask would inspect every item of a list.
        packed = [pickle.dumps(batch) for batch in batches]
        futures = client.map(_work_through, packed, out=out, pure=False) if batches else []
        for future, batch in zip(futures, batches, strict=True):
            sent[future] = batch
            future.add_done_callback(ended.put)
        ready = [_next_ended(client, ended)]
        time.sleep(GATHERING)
        ready += [ended.get() for _ in range(ended.qsize())]
        for future, found in zip(ready, _results(client, ready), strict=True):
            batch = sent.pop(future)
            if isinstance(found, BaseException):
                yield from ((task, found) for task in batch)
                continue
            # A job that failed or was done says nothing of how long the others take.
            if any(each.error is None and not each.was_done for each in found[0]):
                timed, seconds = timed + len(batch), seconds + found[1]
            yield from zip(batch, found[0], strict=True)


def _results(
    client: "Client", futures: Sequence["Future"]
) -> list[tuple[list[Outcome], float] | BaseException]:
    """Fetch the results in one exchange with the scheduler, unless one has failed."""
    try:
        return [pickle.loads(each) for each in client.gather(futures)]
    except Exception as failure:  # such as a job that killed worker after worker
        if len(futures) == 1:
            return [failure]
    return [_results(client, [future])[0] for future in futures]


def _next_ended(client: "Client", ended: "queue.SimpleQueue[Future]") -> "Future":
    """Wait for a batch to end, and warn if the cluster has no workers yet, as with a job queue."""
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
        import cryptography  # noqa: F401  # Dask makes its key with it
        import dask
        import distributed
    except ImportError:
        raise InputError(
            "A study needs Dask and cryptography. Install quietfield with its extra [study], or "
            "pass --workers 0."
        ) from None

    with ExitStack() as stack:
        cluster = scheduler
        if scheduler is None:
            from quietfield.study.without_http import WithoutHttp, stop_http

            settings = {
                "distributed.nanny.pre-spawn-environ": _ONE_THREAD,
                "distributed.worker.profile.enabled": False,
                "distributed.scheduler.http.routes": [],
                "distributed.worker.http.routes": [],
                # Dask gives up a worker that it finds missing this long after a death.
                "distributed.deploy.lost-worker-timeout": "24h",
            }
            stack.enter_context(dask.config.set(settings))
            stack.callback(_restore, dict(os.environ))
            cluster = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=min(n_tasks, workers or dask.system.CPU_COUNT),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    security=True,  # TLS, with a key that only this run's processes have
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    plugins=[WithoutHttp()],
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
            )
            cluster.sync(stop_http, cluster.scheduler)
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
    """Restore the environment, since Dask sets its workers' variables in this process too."""
    for name in _ONE_THREAD:
        os.environ.pop(name, None)
    os.environ.update(environment)
